"""Finds the ops that repeat what is being erased, such as a correction whose reason quotes it."""

import re
from collections.abc import Iterable, Iterator, Sequence

import msgpack

from crypto.envelope import Op, read_header
from replica.memory.values import Json
from replica.store import ops, quarantine
from replica.store.bodies import ClaimAdded, ClaimRetracted, DecisionAdded, read_body, unwrapped
from replica.store.transaction import Snapshot

_SHORTEST = 4
_MAX_TEXTS = 64
"""Each is looked for in every op."""
_LIKE_A_SECRET = re.compile(r"(?=\S*\d)(?=\S*[^\W\d])\S{6,}")


def texts_of(snapshot: Snapshot, ids: Sequence[bytes]) -> list[str]:
    """What the ops say: each text of a value, and each word in it that mixes letters and digits."""
    found = [stored.signed.op for stored in ops.by_id(snapshot.db, ids)]
    found += quarantine.ops_of(snapshot.db, quarantine.having(snapshot.db, "op_id", ids))
    whole = [text.strip() for op in found for text in _leaves(_said(op))]
    words = (word.strip("\"'`.,;:()[]{}") for text in whole for word in text.split())
    texts = dict.fromkeys([*whole, *filter(_LIKE_A_SECRET.fullmatch, words)])
    return [text for text in texts if len(text) >= _SHORTEST][:_MAX_TEXTS]


def _said(op: Op) -> Json:
    body = unwrapped(read_body(header, op.content)) if (header := read_header(op.content)) else None
    if isinstance(body, ClaimAdded):
        return body.value
    if isinstance(body, ClaimRetracted):
        return None  # a reason is seldom the secret, and often the same for many
    return body.payload if isinstance(body, DecisionAdded) else getattr(body, "pointer", None)


def _leaves(value: object) -> Iterator[str]:
    pending = [value]
    while pending:
        if isinstance(item := pending.pop(), dict):
            pending += item.values()
        elif isinstance(item, list):
            pending += item
        elif isinstance(item, str) or type(item) is int:
            yield str(item)


def holding(snapshot: Snapshot, texts: Sequence[str]) -> Iterator[Op]:
    """In the op-set or in quarantine. It reads them all."""
    if not texts:
        return
    needles = [text.encode() for text in texts]
    condition = f"({' OR '.join(['instr(content, ?)'] * len(needles))})"
    stored = (s.signed.op for some in ops.scan(snapshot.db, condition, *needles) for s in some)
    for found in (stored, quarantine.scan_where(snapshot.db, condition, needles)):
        yield from (op for op in found if _repeats(op, texts))


def _repeats(op: Op, texts: Iterable[str]) -> bool:
    """The names of kinds and fields are in every op's bytes, and repeat nothing."""
    if (header := read_header(op.content)) is None:
        return True
    try:
        body = msgpack.unpackb(op.content[header.body_offset :], strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        return True
    said = [header.namespace or "", *_leaves(body)]
    return any(text in leaf for leaf in said for text in texts)


def without(text: str, secrets: Iterable[str]) -> str:
    for secret in secrets:
        if _LIKE_A_SECRET.search(secret):
            text = text.replace(secret, "…")
    return text
