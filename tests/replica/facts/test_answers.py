"""What a writer is told, and what goes with its claim."""

import asyncio

import pytest

from replica.api import endpoints
from replica.client.methods import make
from replica.store.bodies import ClaimRetracted
from tests.simulation.world import simulated
from tests.support.tools import KEY, refusal

ABOUT = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True))


async def test_corrections_at_once_are_answered_as_if_they_had_come_in_turn(memory):
    first, second = await asyncio.gather(*(memory.correct(*KEY, v, "seen") for v in "ab"))
    assert (first.status, second.status) == ("active", "active")
    assert second.retracted == (first.claim_id,)


async def test_a_claim_that_no_view_shows_does_not_pass_for_an_ordinary_one(memory):
    past = await memory.claim(*KEY, "was", valid_until="2001-01-01T00:00:00Z")
    assert (past.status, past.expired, "expired" in past.warnings[0]) == ("suppressed", True, True)
    future = await memory.claim(*KEY, "will be", valid_from="2999-01-01T00:00:00Z")
    assert (future.expired, "not valid yet" in future.warnings[0]) == (False, True)


async def test_sources_are_stored_with_their_claim_or_not_at_all(memory):
    await memory.claim(*KEY, "a", sources=["plan.md:3", "plan.md:3", "https://example.org"])
    (entry,) = (await memory.history(*KEY)).items
    assert [e.pointer for e in entry.evidence] == ["plan.md:3", "https://example.org"]
    before = (await memory.status()).ops
    with refusal("too_large"):
        await memory.correct(*KEY, "x" * 300_000, "r", sources=["plan.md:4"])
    assert (await memory.status()).ops == before


async def test_an_import_with_sources_adds_nothing_the_second_time(memory):
    rows = [ABOUT | {"value": "a", "sources": [name]} for name in ("a.md", "a.md", "b.md")]
    runs = [await memory._send(make(endpoints.IMPORT, claims=rows)) for _ in range(2)]
    assert [(run.added, run.duplicates) for run in runs] == [(2, 1), (0, 3)]
    assert [len(entry.evidence) for entry in (await memory.history(*KEY)).items] == [1, 1]


async def test_rivals_come_with_the_answer_only_if_asked_for(memory):
    await memory.claim(*KEY, "a")
    assert (await memory.claim(*KEY, "b")).conflict is None
    done = await memory.claim(*KEY, "c", with_rivals=True)
    assert done.conflict.distinct_values == ("a", "b", "c")


@pytest.mark.parametrize("provenance", ["text", {"deep": float("nan")}, {1: 2}])
@simulated
async def test_a_bad_provenance_does_not_void_a_retraction_that_older_hosts_obey(world, provenance):
    (host,) = await world.cluster(1)
    await host.claim(*KEY, "a")
    target = max(host.disk.ids())
    await host.offer(
        host.sign("ClaimRetracted", KEY[0], ClaimRetracted("r", target, provenance=provenance))
    )
    assert (await host.values(*KEY), await host.reasons()) == ([], [])
