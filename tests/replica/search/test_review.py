"""The nearest facts, and the queue of pairs that nobody saw together."""

import asyncio
import random

import pytest

from replica import Replica
from tests.simulation.world import simulated
from tests.support.models import configure, indexed, need_model
from tests.support.tools import bytes_in

NS = "ops"
OLD = "tests", "run with", "go test ./..."
NEW = "test suite", "gotcha", "don't call plain go test"


def ids_of(page):
    return [(pair.a.claim_id, pair.b.claim_id) for pair in page.items]


async def totals(*hosts, **options):
    found = [(await host.review(**options)).total for host in hosts]
    if not options:
        assert found == [(await host.status()).search.to_review for host in hosts]
    return found


async def test_the_nearest_are_shown_whatever_they_say_but_only_where_they_could_disagree(memory):
    await memory.claim("other", *OLD)
    await memory.claim(NS, *OLD[:2], "go test -race", context={"env": "ci"})
    await memory.claim(NS, *NEW[:2], "a rival under the same key, on go test")
    await memory.claim(NS, "lunch", "time", "noon")
    old = await memory.claim(NS, *OLD, context={"env": "dev"})
    new = await memory.claim(NS, *NEW, context={"env": "dev"})
    assert [hit.claim.claim_id for hit in (await memory.nearby(new.claim_id)).items] == [
        old.claim_id
    ]


async def test_a_model_brings_facts_together_that_share_no_word(tmp_path):
    need_model()
    async with Replica.open(tmp_path, name="alpha"):
        configure(tmp_path)
    async with Replica.open(tmp_path) as memory:
        await indexed(memory)
        old = await memory.claim(NS, "pet", "is", "a puppy")
        for other in ("invoices", "kernel", "ocean", "algebra"):
            await memory.claim(NS, other, "ranks", other)
        new = await memory.claim(NS, "household", "note", "they own no dog")
        assert (await memory.nearby(new.claim_id)).items[0].claim.claim_id == old.claim_id
        assert (new.claim_id, old.claim_id) in ids_of(await memory.review())


@pytest.mark.parametrize("verdict", ["replaces", "contradicts", "same_value", "neither"])
@simulated
async def test_a_pair_written_apart_waits_where_its_later_claim_was_written(world, verdict):
    a, b, c = await world.cluster(3)
    await world.cut(b)
    old = await a.claim(NS, *OLD, with_nearby=True)
    await asyncio.sleep(1)
    new = await b.claim(NS, *NEW, with_nearby=True)
    await world.heal()
    assert (await totals(a, b, c), await totals(a, c, all=True)) == ([0, 1, 0], [1, 1])
    assert ids_of(await b.review()) == [(new.claim_id, old.claim_id)]
    ops = (await b.status()).ops
    said = {"a": new.claim_id, "b": old.claim_id, "verdict": verdict}
    (ruling,) = (await b.judge(NS, [said])).results
    await world.settle()
    is_local = verdict == "neither"
    assert (await totals(b), await totals(c, all=True)) == ([0], [is_local])
    assert (await b.status()).ops == ops + (not is_local)
    if ruling.link_id:
        await c.retract(ruling.link_id, reason="look again")
        await world.settle()
        assert await totals(b) == [1]


@simulated
async def test_a_pair_follows_its_latest_writer_and_goes_to_an_admin_when_that_one_has_gone(world):
    a, b, c = await world.cluster(3)
    for host, fact, expected in ((c, OLD, 0), (b, NEW, 1), (c, OLD, 2)):
        await asyncio.sleep(1)
        await host.claim(NS, *fact)
        await world.settle()
        assert await totals(a, b, c) == [0, expected == 1, expected == 2]
    await a.revoke(c.name)
    await world.settle(a, b)
    assert await totals(a, b) == [1, 0]


async def test_what_a_writer_was_shown_is_not_queued_and_what_a_program_wrote_is(memory):
    for namespace, is_shown in (("seen", True), ("unseen", False)):
        await memory.claim(namespace, *OLD)
        assert len((await memory.claim(namespace, *NEW, with_nearby=is_shown)).nearby) == is_shown
    assert [pair.a.key.namespace for pair in (await memory.review()).items] == ["unseen"]


async def test_the_queue_has_at_most_two_pairs_for_each_claim_and_pages_through_them(memory):
    rng, words = random.Random(0), [f"word{letter}" for letter in "abcdefghijkl"]
    for number in range(120):
        await memory.claim(NS, f"s{number}", "is", " ".join(rng.sample(words, 4)))
        if number % 10 == 0:
            await memory.review()
    seen, cursor = [], None
    while not seen or cursor:
        page = await memory.review(limit=50, cursor=cursor)
        seen, cursor = [*seen, *ids_of(page)], page.next
    assert 120 <= len(set(seen)) == len(seen) == page.total <= 240
    await memory.judge(NS, [{"a": a, "b": b, "verdict": "neither"} for a, b in seen])
    assert await totals(memory) == [0]


async def test_a_verdict_outlasts_a_restart_and_an_erasure_but_not_its_file(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        a, b = [(await memory.claim(NS, s, "port", len(s))).claim_id for s in ("API", "api ")]
        await memory.judge(NS, [{"a": a, "b": b, "verdict": "neither"}])
        secret = await memory.claim(NS, "api", "key", "zqxjkv")
        assert await totals(memory) == [2]
        await memory.erase([secret.claim_id], "a secret")
    assert b"zqxjkv" not in bytes_in(tmp_path)
    for expected in (0, 1):
        async with Replica.open(tmp_path) as memory:
            assert (await memory.review()).total == (await memory.suspects()).total == expected
        (tmp_path / "search.db").unlink()


async def test_suspects_reach_whoever_searches_reads_or_is_briefed(memory):
    ids = [(await memory.claim(NS, s, "port", p)).claim_id for s, p in (("API", 80), ("api", 81))]
    assert [hit.suspects for hit in (await memory.search("81")).items] == [(ids[0],)]
    (suspect,) = (await memory.suspects()).items
    assert (await memory.get(NS, "API", "port", with_suspects=True)).suspects == (suspect,)
    assert (await memory.view(NS, with_suspects=True)).suspects == (suspect,)
    for about in (None, "port"):
        (item,) = (await memory.brief(NS, about)).items
        assert (item.kind, item.claim_ids) == ("suspect", tuple(ids))


async def test_suspects_cannot_crowd_facts_out_of_a_brief(memory):
    for number in range(40):
        for subject, port in ((f"Host {number}", 1), (f"host-{number}", 2)):
            await memory.claim(NS, subject, "port", port)
    await memory.suspects()
    await memory.claim(NS, "lunch", "time", "noon")
    text = (await memory.brief(budget=600)).text
    assert ("May disagree" in text, "noon" in text) == (True, True)
