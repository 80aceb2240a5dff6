import asyncio
from contextlib import aclosing, suppress

import pytest

from replica import ReplicaError
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, refusal

NS = KEY[0]


async def conclude(memory, name, *inputs, **options):
    ids = [getattr(found, "claim_id", found) for found in inputs]
    return await memory.claim(NS, name, "is", "so", derived_from=ids, **options)


async def whys(memory, name, **options):
    stale = (await memory.get(NS, name, "is", **options)).stale
    return [cause.why for found in stale for cause in found.because]


async def test_a_conclusion_is_flagged_while_anything_under_it_does_not_stand(memory):
    base = await memory.claim(*KEY, "monday")
    await conclude(memory, "top", await conclude(memory, "middle", base))
    cursor, before = (
        (status := await memory.status()).cursor,
        (await memory.get(*KEY)).read.valid_at,
    )
    assert (await whys(memory, "top"), status.conflicts) == ([], 0)
    await memory.claim(*KEY, "friday")
    assert await whys(memory, "top", resolver="latest") == ["disputed"]
    await memory.correct(*KEY, "friday", "checked")
    fact = await memory.get(NS, "top", "is")
    assert (fact.values, fact.stale[0].because[0].claim_id) == (("so",), base.claim_id)
    assert (await whys(memory, "top"), await whys(memory, "top", as_of=before)) == (
        ["retracted"],
        [],
    )
    assert (await memory.search("top")).items[0].stale == fact.stale
    first = await memory.stale(NS, limit=1)
    assert (first.total, (await memory.stale(cursor=first.next)).items) == (2, fact.stale)
    await memory.correct(*KEY, "monday", "moved back")
    assert await whys(memory, "top") == []
    async with aclosing(memory.watch(cursor=cursor)) as events:
        seen = []
        while len(seen) < 4:
            event = await anext(events)
            seen += [(event.type, event.key.subject)] * event.type.startswith("stale")
    assert seen == [
        (kind, name) for kind in ("stale_opened", "stale_closed") for name in ("middle", "top")
    ]


@simulated
async def test_an_input_may_expire_be_erased_or_not_have_come(world):
    a, b = await world.cluster(2)
    await conclude(a, "brief", await a.claim(NS, "lease", "is", "held", ttl=5))
    await asyncio.sleep(5.001)
    assert await whys(a, "brief") == ["expired"]

    secret, twin = [await a.claim(*KEY, "secret") for _ in range(2)]
    await conclude(a, "hidden", secret)
    assert "a conclusion" in " ".join((await a.erase([secret.claim_id], "private")).warnings)
    assert await whys(a, "hidden") == []
    await a.retract(twin.claim_id, reason="no")
    assert await whys(a, "hidden") == ["purged"]

    await world.cut(b)
    early = await conclude(a, "early", await b.claim(NS, "far", "is", "away"))
    assert ("unknown" in early.warnings[0], await whys(a, "early")) == (True, ["unknown"])
    await world.heal()
    assert await whys(a, "early") == []
    assert (await a.stale()).items == (await b.stale()).items


async def test_correcting_a_stale_conclusion_to_the_same_value_makes_it_fresh(memory):
    old = await conclude(memory, "plan", await memory.claim(*KEY, "monday"))
    new = await memory.correct(*KEY, "friday", "moved")
    again = await memory.correct(NS, "plan", "is", "so", "still so", derived_from=[new.claim_id])
    assert (again.retracted, await whys(memory, "plan")) == ((old.claim_id,), [])


async def test_a_chain_may_be_deeper_than_the_stack(memory):
    base = last = await memory.claim(*KEY, "monday")
    for number in range(1100):
        last = await conclude(memory, f"c{number}", last)
    await memory.retract(base.claim_id, reason="no")
    assert (await whys(memory, "c1099"), (await memory.stale()).total) == (["retracted"], 1100)


async def test_a_bad_input_names_its_cause(memory):
    elsewhere, evidence = (
        await memory.claim("other", "a", "is", 1),
        await memory.evidence(NS, "page"),
    )
    for cause, inputs in [
        ("another namespace", [elsewhere]),
        ("another kind of op", [evidence.evidence_id]),
        ("not an id", ["no such!"]),
        ("length <= 64", ["0" * 52] * 65),
    ]:
        with refusal("invalid_request", cause):
            await conclude(memory, "bad", *inputs)


@pytest.mark.parametrize("seed", range(12))
def test_compaction_changes_no_view_and_no_flag_now_or_later(seed):
    async def work(host, rng, ids):
        for _ in range(30):
            said = NS, rng.choice("abc"), rng.choice(["is", "was"]), rng.choice("xy")
            options = {"context": rng.choice([{}, {}, {"env": "a"}])}
            options["derived_from"] = rng.sample(ids, min(len(ids), rng.choice([0, 0, 0, 1, 2])))
            with suppress(ReplicaError, ValueError, IndexError):
                match rng.choice(["claim", "correct", "correct", "retract", "same", "contradicts"]):
                    case "claim":
                        ids.append((await host.claim(*said, **options)).claim_id)
                    case "correct":
                        ids.append((await host.correct(*said, "seen", **options)).claim_id)
                    case "retract":
                        await host.retract(rng.choice(ids), reason="no")
                    case "same":
                        ids.append(
                            (
                                await host.link(
                                    NS, "same_subject", *rng.sample("abc", 2), reason="r"
                                )
                            ).claim_id
                        )
                    case "contradicts":
                        ids.append(
                            (
                                await host.link(NS, "contradicts", *rng.sample(ids, 2), reason="r")
                            ).claim_id
                        )

    async def shown(host):
        view = await host.view()
        return (
            view.selected,
            view.explanations,
            (await host.conflicts()).items,
            (await host.stale()).items,
        )

    async def scenario(world):
        admin, witness = await world.cluster(2)
        await work(admin, world.rng, [])
        await world.settle()
        await world.cut(witness)
        before = await shown(admin)
        assert (await admin.compact(grace_s=0)).ops
        assert await shown(admin) == before == await shown(witness)
        assert (await admin.verify()).ok
        await work(witness, world.rng, [claim.claim_id for claim in before[0]])
        expected = await shown(witness)
        await world.heal()
        assert await shown(admin) == await shown(witness) == expected

    simulate(scenario, seed)


async def test_a_correction_for_later_leaves_a_stale_conclusion_that_holds_now(memory):
    await conclude(memory, "plan", "0" * 52, valid_until="2998-01-01T00:00:00Z")
    await memory.correct(NS, "plan", "is", "so", "later", valid_from="2999-01-01T00:00:00Z")
    assert await whys(memory, "plan") == ["unknown"]


def test_observing_again_costs_no_more_for_the_conclusions_that_rest_on_earlier_observations():
    async def steps(world, size):
        (host,), counted = await world.cluster(1), []
        for number in range(size):
            await conclude(host, f"c{number}", await host.claim(*KEY, "up"))
        host.disk.db.set_progress_handler(lambda: counted.append(1), 10)
        await host.claim(*KEY, "up")
        return len(counted)

    few, many = (simulate(lambda world, n=n: steps(world, n)) for n in (5, 50))
    assert many < 1.5 * few
