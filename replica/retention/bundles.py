"""Bundles: the op-set as JSON Lines, for a merge without a broker."""

import asyncio
from collections.abc import AsyncGenerator, Iterable, Iterator
from itertools import count, islice
from typing import IO, Literal, NamedTuple

import msgspec
from msgspec import Struct

from crypto.envelope import Forged, Header, Op, Signed, check, inspect, read_header
from crypto.ids import from_text, to_text
from crypto.patterns import fits
from crypto.statements import Scope
from replica.api import fields
from replica.api.writes import Merged
from replica.errors import ReplicaError
from replica.limits import MAX_REQUEST_BYTES
from replica.membership.members import find_holder
from replica.node.node import Node
from replica.store import admission, ops, quarantine
from replica.store.database import chunks
from replica.store.transaction import Snapshot, Transaction

_VERSION = 1
_CHUNK_OPS = 2000
_CHUNK_BYTES = 2 * 1024 * 1024


class _Heading(Struct):
    format: Literal["statefuse-bundle"]
    version: int
    cluster: str


class _Line(Struct):
    op_id: str
    signature: bytes
    content: bytes


class _Chunk(NamedTuple):
    numbers: list[int]
    ops: list[Op]


def heading(cluster: bytes) -> bytes:
    return msgspec.json.encode(_Heading("statefuse-bundle", _VERSION, to_text(cluster))) + b"\n"


def lines(found: Iterable[Op]) -> bytes:
    records = [_Line(to_text(op.op_id), op.signature, op.content) for op in found]
    return msgspec.json.Encoder().encode_lines(records)


async def export(node: Node, member: str | None = None) -> AsyncGenerator[bytes, None]:
    """The op-set, and this member's own writes that a revocation took out of it.

    For another `member`, only the ops that it may read.
    """
    members, key = node.trust.members, node.signer.member.public
    scope = None if member is None else find_holder(members, member, "member").reads
    yield heading(node.trust.cluster)
    own_keys = members.line(members.keys[key].first_key) if key in members.keys else [key]
    own = await node.store.read(_evicted, own_keys if member is None else [], reader="bulk")
    text, last = await node.store.read(_page, b"", scope, reader="bulk")
    while last:
        yield text
        text, last = await node.store.read(_page, last, scope, reader="bulk")
    for items in chunks(own, 64):
        yield await node.store.read(_quarantined, items, reader="bulk")


def _evicted(snapshot: Snapshot, keys: list[bytes]) -> list[quarantine.Item]:
    return [i for i in quarantine.having(snapshot.db, "author", keys) if i.standing == "evicted"]


def _quarantined(snapshot: Snapshot, items: list[quarantine.Item]) -> bytes:
    return lines(quarantine.ops_of(snapshot.db, items))


def _page(snapshot: Snapshot, after: bytes, scope: Scope) -> tuple[bytes, bytes]:
    found, size = [], 0
    for op in islice(ops.between(snapshot.db, after + b"\0"), _CHUNK_OPS):
        found.append(op)
        if (size := size + len(op.content)) > _CHUNK_BYTES:
            break
    shown = found if scope is None else [op for op in found if _is_within(scope, op)]
    return lines(shown), found[-1].op_id if found else b""


def _is_within(scope: Scope, op: Op) -> bool:
    header = read_header(op.content)
    return header is not None and (header.namespace is None or fits(scope, header.namespace))


def _bad_line(number: int, problem: object) -> ReplicaError:
    return ReplicaError("invalid_file", f"line {number}: {problem}. Nothing was added")


def read(file: IO[bytes], cluster: bytes) -> Iterator[tuple[int, Op]]:
    file.seek(0)
    first = None
    for number in count(1):
        line = file.readline(MAX_REQUEST_BYTES)
        if not line:
            break
        try:
            if line.strip() and first is None:
                first = fields.decode(line.removeprefix(b"\xef\xbb\xbf"), _Heading)
                if first.version != _VERSION:
                    raise ValueError(f"the bundle has version {first.version}; upgrade to read it")
                if first.cluster != to_text(cluster):
                    raise ValueError(f"the bundle is of another cluster, {first.cluster[:52]!r}")
            elif line.strip():
                parsed = fields.decode(line, _Line)
                yield number, Op(_op_id(parsed.op_id), parsed.signature, parsed.content)
        except (ReplicaError, ValueError) as error:
            raise _bad_line(number, error) from None
    if first is None:
        raise _bad_line(1, "the bundle is empty")


def _op_id(text: str) -> bytes:
    try:
        return from_text(text)
    except ValueError as error:
        raise ValueError(f"`op_id` is not an id: {error}") from None


def _chunks(file: IO[bytes], cluster: bytes, control: dict[int, Op]) -> Iterator[_Chunk]:
    """Control ops first and together, so that every op is judged with all the file's trust."""
    yield _Chunk(list(control), list(control.values()))
    chunk, size = _Chunk([], []), 0
    for number, op in read(file, cluster):
        if number not in control:
            chunk.numbers.append(number)
            chunk.ops.append(op)
            if len(chunk.ops) == _CHUNK_OPS or (size := size + len(op.content)) > _CHUNK_BYTES:
                yield chunk
                chunk, size = _Chunk([], []), 0
    yield chunk


def _find_control(file: IO[bytes], cluster: bytes) -> dict[int, Op]:
    """Reads the whole file, and so finds any bad line before anything is written."""
    return {
        number: op
        for number, op in read(file, cluster)
        if isinstance(header := inspect(op), Header)
        and header.namespace is None
        and isinstance(check(op, cluster), Signed)
    }


async def merge(node: Node, file: IO[bytes], *, strict: bool) -> Merged:
    cluster = node.trust.cluster
    control = await asyncio.to_thread(_find_control, file, cluster)
    pending = _chunks(file, cluster, control)
    merged, forged = Merged(), dict[int, Forged]()
    while (chunk := await asyncio.to_thread(next, pending, None)) is not None:
        checked = await node.verifier.check(chunk.ops)
        if not strict:
            merged += _merged(await node.store.write(admission.admit, checked, "bundle"))
            continue
        numbered = zip(chunk.numbers, checked, strict=True)
        if forged := {number: op for number, op in numbered if isinstance(op, Forged)}:
            break
    if strict:
        return await node.store.write(_admit_all_or_nothing, file, control, forged)
    return merged


def _merged(admitted: admission.Admitted) -> Merged:
    return Merged(admitted.added, admitted.duplicates, len(admitted.faults))


def _admit_all_or_nothing(
    tx: Transaction, file: IO[bytes], control: dict[int, Op], forged: dict[int, Forged]
) -> Merged:
    """Signatures were verified up to the first chunk with a forgery, and this stops there too."""
    merged = Merged()
    for chunk in _chunks(file, tx.trust.cluster, control):
        checked = [
            forged.get(number) or (Signed(op, h) if isinstance(h := inspect(op), Header) else h)
            for number, op in zip(*chunk, strict=True)
        ]
        admitted = admission.admit(tx, checked, "bundle")
        if admitted.faults:
            reasons = {suspect.op: suspect.reason for suspect in admitted.faults}
            number, op = next((n, op) for n, op in zip(*chunk, strict=True) if op in reasons)
            raise _bad_line(number, f"the op would be quarantined as `{reasons[op]}`")
        merged += _merged(admitted)
    return merged
