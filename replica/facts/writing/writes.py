"""One write, from its request to its answer: stored once, and confirmed by peers if asked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar, cast

from msgspec.structs import asdict

from replica.api import writes as api
from replica.api.branches import BranchMerged, Discarded, DiscardRequest, MergeRequest
from replica.errors import ReplicaError
from replica.facts.reading import Reading
from replica.facts.writing import answers, forgetting, keeping, merging, verdicts
from replica.facts.writing.receipts import Receipt
from replica.facts.writing.writer import Owner, StagedClaim, Writer, located
from replica.node import waiting
from replica.node.node import Node
from replica.store.store import Priority
from replica.store.transaction import Later, Transaction

R = TypeVar("R")
_Whole = (
    MergeRequest
    | DiscardRequest
    | api.Write
    | api.BatchRequest
    | api.KeepRequest
    | api.VerdictsRequest
)
Request = _Whole | api.ForgetRequest
_Answer = api.Written | BranchMerged | Discarded
_Staged = list[StagedClaim | _Answer]


async def write(
    node: Node,
    request: Request,
    response: type[R],
    options: api.WriteOptions,
    only_own: Owner | None = None,
) -> R:
    # A member that returns from retirement gets a new key within moments.
    await node.wait_until(lambda: not node.is_retired, options.timeout)
    if isinstance(request, api.ForgetRequest):
        chosen = await forgetting.choose(node, request)
        if request.dry_run:
            return cast(R, forgetting.preview(request, chosen))
        stage = partial(_stage_forgetting, request, chosen)
    else:
        stage = partial(_stage, request)
    key = None if getattr(request, "dry_run", False) else options.idempotency_key
    writer = partial(Writer, signer=node.signer, only_own=only_own, branch=request.branch)
    job = _Job(writer, request, stage, response, Receipt.of(key, request) if key else None)
    answer, op_ids = (await node.store.write(job.run, priority=Priority.SHARED)).value
    if options.wait_for and op_ids:
        await waiting.replicated(node, op_ids, options.wait_for, options.timeout)
    return answer


def _stage(request: _Whole, writer: Writer) -> _Staged:
    if isinstance(request, MergeRequest):
        return [merging.merge(writer, request)]
    if isinstance(request, DiscardRequest):
        return [merging.discard(writer, request)]
    if isinstance(request, api.KeepRequest):
        return [keeping.keep(writer, request)]
    if isinstance(request, api.VerdictsRequest):
        return [verdicts.judge(writer, request)]
    if not isinstance(request, api.BatchRequest):
        return [writer.stage(request)]
    staged: _Staged = []
    for position, item in enumerate(request.writes):
        try:
            staged.append(writer.stage(item))
        except ReplicaError as error:
            raise located(f"writes[{position}]", error) from None
    return staged


def _stage_forgetting(
    request: api.ForgetRequest, chosen: forgetting.Chosen, writer: Writer
) -> _Staged:
    return [forgetting.forget(writer, request, chosen)]


@dataclass
class _Job(Generic[R]):
    writer: Callable[[Transaction], Writer]
    request: Request
    stage: Callable[[Writer], _Staged]
    response: type[R]
    receipt: Receipt | None

    def run(self, tx: Transaction) -> Later[tuple[R, list[bytes]]]:
        self._writer = self.writer(tx)
        self._earlier = self.receipt.find(tx, self.response) if self.receipt else None
        if self._earlier is None:
            self._staged = self.stage(self._writer)
        return tx.later(partial(self._answer, tx))

    def _answer(self, tx: Transaction) -> tuple[R, list[bytes]]:
        reading = self._writer.reading()
        response, op_ids = self._earlier or self._first_answer(tx, reading)
        return answers.with_near(reading, self.request, response), op_ids

    def _first_answer(self, tx: Transaction, reading: Reading) -> tuple[R, list[bytes]]:
        each = [_answer(reading, staged) for staged in self._staged]
        response: Any = (
            api.BatchWritten(tuple(map(_in_a_batch, each)))
            if isinstance(self.request, api.BatchRequest)
            else each[0]
        )
        if self.receipt:
            self.receipt.keep(tx, response, self._writer.op_ids)
        return response, self._writer.op_ids


def _in_a_batch(answer: _Answer) -> api.BatchResult:
    fields = api.BatchResult.__struct_fields__
    return api.BatchResult(**{name: v for name, v in asdict(answer).items() if name in fields})


def _answer(reading: Reading, staged: StagedClaim | _Answer) -> _Answer:
    if not isinstance(staged, StagedClaim):
        return staged
    if isinstance(staged.request, api.AddLinkRequest):
        return answers.linked(reading, staged.request, staged.op_id)
    claimed = answers.claimed(reading, staged.request, staged.op_id)
    if staged.retracted is None:
        return claimed
    said: dict[str, Any] = asdict(claimed) | {"warnings": claimed.warnings + staged.warnings}
    return api.Corrected(**said, retracted=staged.retracted)
