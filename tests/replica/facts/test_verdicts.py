"""Verdicts, and the `same_value` link that one of them makes."""

import random
from contextlib import suppress

import pytest

from replica import ReplicaError
from tests.simulation import model, readings
from tests.simulation.world import simulate, simulated
from tests.support.tools import refusal

NS = "ops"
TIMEOUT = NS, "api", "timeout"


async def said(memory, *facts):
    keyed = (fact if isinstance(fact, tuple) else (*TIMEOUT[1:], fact) for fact in facts)
    return [(await memory.claim(NS, *fact)).claim_id for fact in keyed]


async def judge(memory, a, verdict, b):
    return (await memory.judge(NS, [{"a": a, "b": b, "verdict": verdict}])).results[0]


async def test_one_call_makes_two_wordings_one_value_until_its_link_is_retracted(memory):
    short, long = await said(memory, "30s", "30 seconds")
    before = (await memory.get(*TIMEOUT)).read.valid_at
    made = await judge(memory, short, "same_value", long)
    assert ((await memory.get(*TIMEOUT)).status, (await memory.status()).conflicts) == ("agreed", 0)
    assert (await memory.search("timeout")).total == (await memory.recent()).total == 1
    assert (await memory.get(*TIMEOUT, as_of=before)).conflict
    assert (
        await memory.claim(*TIMEOUT, "30 seconds", provenance={"agent": "x"})
    ).status == "active"
    await said(memory, "60s")
    conflict = (await memory.get(*TIMEOUT)).conflict
    assert (conflict.distinct_values, conflict.support) == (("30s", "60s"), (2, 1))
    assert {hit.conflict == conflict for hit in (await memory.search("timeout")).items} == {True}
    await memory.retract(made.link_id, reason="no")
    assert len((await memory.get(*TIMEOUT)).conflict.distinct_values) == 3


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (0, 2, 1)])
async def test_contradicts_wins_in_any_order_and_through_a_third_value(memory, order):
    a, b, c = await said(memory, "30s", "30 seconds", "half a minute")
    verdicts = [(a, "same_value", b), (b, "same_value", c), (a, "contradicts", c)]
    rulings = [await judge(memory, *verdicts[n]) for n in order]
    assert len((await memory.get(*TIMEOUT)).conflict.distinct_values) == 3
    assert bool(rulings[-1].warnings) == (order[-1] != 2)
    await memory.retract(rulings[order.index(2)].link_id, reason="they agree")
    assert ((await memory.conflicts()).total, (await memory.verify()).ok) == (0, True)


async def test_one_fact_under_two_keys_takes_one_line_unless_it_is_in_doubt(memory):
    ids = await said(memory, *((name, "limit", f"64 KiB for {name}") for name in "abcd"))
    await judge(memory, ids[0], "same_value", ids[3])
    for read in (lambda **o: memory.search("limit", **o), memory.recent):
        seen, cursor = [], None
        while not seen or cursor:
            page = await read(limit=1, cursor=cursor)
            seen, cursor = [*seen, *page.items], page.next
        assert len(seen) == 3
    assert len((await memory.brief()).items) == 3
    assert (await memory.get(NS, "a", "limit")).values == ("64 KiB for a",)
    await judge(memory, ids[0], "contradicts", ids[1])
    assert len((await memory.recent()).items) == 4


async def test_replaces_takes_every_claim_and_wording_of_the_old_value_and_bans_nothing(memory):
    old = await said(memory, "30s", "30s", ("client", "waits", "half a minute"))
    await judge(memory, old[0], "same_value", old[2])
    (new,) = await said(memory, ("gateway", "gives up after", "60s"))
    assert sorted((await judge(memory, new, "replaces", old[1])).retracted) == old
    last = (await memory.history(*TIMEOUT)).items[-1].retraction
    assert (last.supersedes_claim_id, last.target_claim_ref) == (new, None)


async def test_opposite_verdicts_leave_one_side_and_say_so(memory):
    a, b = await said(memory, ("x", "is", 1), ("y", "is", 2))
    verdicts = [
        {"a": one, "b": other, "verdict": "replaces"} for one, other in ((a, b), (b, a), (a, b))
    ]
    results = (await memory.judge(NS, verdicts)).results
    assert [(r.retracted, bool(r.warnings)) for r in results] == [((b,), False), *[((), True)] * 2]
    assert (await memory.get(NS, "x", "is")).values == (1,)


async def test_a_bad_verdict_is_named_and_its_batch_stores_nothing(memory):
    a, again, b, c = await said(memory, "30s", "30s", "60s", "90s")
    link = (await judge(memory, b, "same_value", c)).link_id
    elsewhere = (await memory.claim("other", "a", "is", 1)).claim_id
    before = (await memory.status()).ops
    for code, cause, wrong in [
        ("invalid_request", r"verdicts\[1\].verdict", {"b": b, "verdict": "maybe"}),
        ("invalid_request", r"verdicts\[1\].*same value", {"b": again}),
        ("invalid_request", "another namespace", {"b": elsewhere}),
        ("invalid_request", "is a link", {"b": link}),
        ("not_found", "no claim", {"b": "0" * 52}),
    ]:
        good = {"a": a, "b": b, "verdict": "replaces"}
        with refusal(code, cause):
            await memory.judge(NS, [good, good | wrong])
    assert (await memory.status()).ops == before


@simulated
async def test_a_conclusion_is_fresh_again_once_its_input_has_no_rival(world):
    a, b = await world.cluster(2)
    ids = await said(a, "30s", "30 seconds")
    await a.claim(NS, "retry", "after", "31s", derived_from=ids[:1])
    await world.settle()
    assert (await b.stale()).total == 1
    await judge(b, ids[0], "same_value", ids[1])
    await world.settle()
    assert (await a.stale()).total == (await b.stale()).total == 0


@pytest.mark.parametrize("seed", range(6))
def test_random_verdicts_made_apart_end_as_an_independent_model_says(seed):
    async def work(host, rng, ids):
        for _ in range(12):
            context = rng.choice([{}, {}, {}, {"env": "a"}])
            key = NS, rng.choice("xy"), "is"
            ids.append((await host.claim(*key, rng.choice("abcd"), context=context)).claim_id)
            verdict = rng.choice(["same_value"] * 6 + ["replaces", "replaces", "contradicts"])
            with suppress(ReplicaError):  # the same value, or a link
                ruling = await judge(host, ids[-1], verdict, rng.choice(ids))
                if ruling.link_id and rng.random() < 0.2:
                    await host.retract(ruling.link_id, reason="no")

    async def scenario(world):
        hosts = await world.cluster(2)
        await world.cut(hosts[1])
        for host in hosts:
            await work(host, random.Random(world.rng.random()), [])
        await world.heal()
        for host in hosts:
            rows = host.disk.db.execute("SELECT id, content FROM ops WHERE NOT control")
            expected = readings.Readings(
                [model.read(*row) for row in rows], (), world.now_us
            ).conflicts()
            assert readings.conflicts_in(await host.conflicts()) == expected
            assert (await host.status()).conflicts == len(expected)
            assert (await host.verify()).ok

    simulate(scenario, seed)
