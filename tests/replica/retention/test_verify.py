import pytest

from tests.simulation.world import simulated
from tests.support.tools import KEY

LAST_OP = "WHERE seq = (SELECT max(seq) FROM ops)"
HARM = {
    "UPDATE claims SET state = 1": "claim index",
    "UPDATE keys SET disputed = NOT disputed": "key index",
    "DELETE FROM mentions": "retraction index",
    "DELETE FROM claim_handles": "ref index",
    "INSERT INTO postings (postings) VALUES ('delete-all')": "search index",
    "DELETE FROM documents": "search index",
    "UPDATE authors SET label = 'someone'": "op-set",
    f"UPDATE ops SET signature = zeroblob(64) {LAST_OP}": "fail their id or signature",
    f"UPDATE ops SET content = x'00' {LAST_OP}": "fail their id or signature",
    f"UPDATE ops SET id = zeroblob(32) {LAST_OP}": "fail their id or signature",
    f"DELETE FROM ops {LAST_OP}": "digests differ",
}


@pytest.mark.parametrize(("harm", "finding"), HARM.items())
@simulated
async def test_verify_finds_harm_and_a_repair_undoes_it(world, harm, finding):
    a, b = await world.cluster(2)
    await a.claim(*KEY, "old")
    await a.correct(*KEY, "new", "moved")
    await a.claim(*KEY, "rival")
    await world.settle()
    assert (await b.verify()).ok
    await b.search("rival")
    (b.search_disk if finding == "search index" else b.disk).db.execute(harm)
    verdict = await b.verify()
    assert not verdict.ok
    assert finding in " ".join(verdict.problems)
    assert (await b.verify(repair=True)).ok
    await world.settle()
    assert (await b.verify()).ok
    assert (await b.search("rival")).total == 1
    assert (await b.conflicts()).items == (await a.conflicts()).items


@simulated
async def test_ops_that_a_repair_took_out_are_a_problem_until_a_peer_replaces_them(world):
    a, b = await world.cluster(2)
    await a.claim(*KEY, "only a has it whole", wait_for=1)
    await a.crash()
    b.disk.db.execute(f"UPDATE ops SET content = x'00' {LAST_OP}")
    await b.verify(repair=True)
    await b.restart()
    assert "ops_missing" in await b.codes()
    await a.start()
    await world.settle()
    assert await b.codes() == []
