import asyncio

from replica import ReplicaError
from tests.support.tools import KEY, claims


async def test_refused_writes_leave_no_trace_and_the_rest_of_their_group_is_one_commit(memory):
    commits = []
    await memory.claim(KEY[0], "started", "is", True)
    await memory.forget(KEY[0], reason="the jobs of a start are done")
    await memory._node.store.run(lambda db: db.set_trace_callback(commits.append), None)
    # Its correction has the claim before it admitted, so there is something to undo.
    spoiled = [
        *claims(1, "spoiled"),
        *[claims(1, "spoiled")[0] | {"type": "correction", "reason": "r"}],
    ]
    spoiled.append({"type": "retraction", "target_claim_id": "0" * 52, "reason": "r"})
    writes = [memory.batch(spoiled) if n % 10 == 5 else memory.claim(*KEY, n) for n in range(100)]
    answers = await asyncio.gather(*writes, return_exceptions=True)
    assert commits.count("COMMIT") == 1
    assert [isinstance(a, ReplicaError) for a in answers] == [n % 10 == 5 for n in range(100)]
    assert ((await memory.namespaces()).items, len((await memory.get(*KEY)).claims)) == (
        (KEY[0],),
        90,
    )
    assert (await memory.verify()).ok


async def test_two_requests_with_one_key_in_one_group_are_stored_once(memory):
    twice = await asyncio.gather(*(memory.claim(*KEY, "a", idempotency_key="k") for _ in range(2)))
    assert [claim.claim_id for claim in (await memory.get(*KEY)).claims] * 2 == [
        answer.claim_id for answer in twice
    ]
