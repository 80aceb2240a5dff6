"""Quarantine as an operator sees it: who, why, from where, and what the op says."""

import sqlite3
from collections.abc import Sequence
from typing import Any

import msgpack

from crypto.envelope import Op, Reason, read_header
from crypto.ids import ID_BYTES, to_text
from crypto.trust import Trust
from replica.api import operations as api
from replica.api.reads import Page
from replica.errors import ReplicaError, invalid, refused
from replica.limits import MAX_VALUE_DEPTH
from replica.memory.values import Json
from replica.store.database import scalar
from replica.store.reads import from_cursor, take_page
from replica.store.rows import id_range
from replica.times import from_us

_ITEM = "n, id, op_id, reason, author, source, first_seen, count"

_EXPLANATIONS = {
    Reason.MALFORMED: "Its size, header or body breaks the op format.",
    Reason.OP_ID_COLLISION: "It has the id of an op in the op-set, and other content: a forgery.",
    Reason.BAD_SIGNATURE: "It was altered, forged, or signed for another cluster.",
    Reason.UNKNOWN_KEY: "Its author has no grant. It is admitted if one arrives.",
    Reason.NOT_PERMITTED: "Its author's grant does not cover this kind of op, or this namespace.",
    Reason.REVOKED_KEY: "A revocation of its author's key does not keep it. It can be released.",
    Reason.UNSUPPORTED: "It is from a newer version. It is relayed, and read after an upgrade.",
    Reason.FUTURE_TIMESTAMP: (
        "It is dated over 5 minutes ahead of this clock. It is relayed, and counts in due time."
    ),
}


def summarize(op: Op) -> api.OpSummary:
    header = read_header(op.content)
    if header is None:
        return api.OpSummary(to_text(op.op_id))
    try:
        body = msgpack.unpackb(op.content[header.body_offset :], unicode_errors="replace")
    except (ValueError, TypeError, msgpack.UnpackException):
        body = None
    time = from_us(header.time_us)
    return api.OpSummary(to_text(op.op_id), header.kind, header.namespace, time, _as_json(body, 0))


def _as_json(value: object, depth: int) -> Json:
    if depth > MAX_VALUE_DEPTH + 1:
        return "(nested too deep)"
    if isinstance(value, dict):
        return {str(_as_json(name, 0)): _as_json(item, depth + 1) for name, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item, depth + 1) for item in value]
    if isinstance(value, bytes):
        return to_text(value) if len(value) == ID_BYTES else f"({len(value):,} bytes)"
    return value if value is None or isinstance(value, str | int | float) else repr(value)


def _fields(trust: Trust, row: Sequence[Any]) -> tuple[Any, ...]:
    _, item_id, op_id, reason, author, source, first_seen, count = row[:8]
    label = author and (trust.label(author) or to_text(author))
    return to_text(item_id), to_text(op_id[:64]), reason, label, source, from_us(first_seen), count


def keys_named(trust: Trust, name: str) -> list[bytes]:
    """The keys with that label. A revoked holder's label gets a suffix once its name is reused."""
    labels = [*trust.members.labels.items(), *trust.admins.labels.items()]
    if not (keys := [key for key, label in labels if label == name]):
        raise ReplicaError("not_found", f"nobody is named {name!r}; see `replica member list`")
    return keys


def _namesakes(trust: Trust, name: str) -> list[bytes]:
    standings = [*trust.members.keys.values(), *trust.admins.keys.values()]
    return [standing.key for standing in standings if standing.name == name]


def items(
    db: sqlite3.Connection, trust: Trust, query: api.QuarantineQuery
) -> Page[api.QuarantineItem]:
    conditions: list[str] = ["1"]
    values: list[object] = []
    if query.reason is not None:
        if query.reason not in list(Reason):
            raise invalid(f"`reason` must be one of {', '.join(Reason)}")
        conditions.append("reason = ?")
        values.append(query.reason)
    if query.author is not None:
        keys = _namesakes(trust, query.author) or keys_named(trust, query.author)
        conditions.append(f"author IN ({', '.join('?' * len(keys))})")
        values += keys
    matching = f"FROM quarantine WHERE {' AND '.join(conditions)}"
    rows = db.execute(
        f"SELECT {_ITEM} {matching} AND n > ? ORDER BY n LIMIT ?",
        (*values, from_cursor(query.cursor, 0), query.limit + 1),
    )
    found = ((row[0], api.QuarantineItem(*_fields(trust, row))) for row in rows)
    page, cursor = take_page(found, query.limit)
    return Page(tuple(page), scalar(db, f"SELECT count(*) {matching}", values), cursor)


def find(db: sqlite3.Connection, text: str, columns: str) -> Any:
    """Columns of the one item whose own id, or whose op's id, starts with `text`."""
    rows = db.execute(
        f"SELECT {columns} FROM quarantine "
        "WHERE id BETWEEN ?1 AND ?2 OR op_id BETWEEN ?1 AND ?2 LIMIT 2",
        id_range(text, "id"),
    ).fetchall()
    if not rows:
        raise ReplicaError(
            "not_found",
            f"no quarantined op has an id starting {text}; it may have been released or dropped",
        )
    if len(rows) > 1:
        raise invalid(f"more than one quarantined op matches {text}; give the item's own id")
    return rows[0]


def detail(db: sqlite3.Connection, trust: Trust, text: str) -> api.QuarantineDetail:
    row = find(db, text, f"{_ITEM}, signature, content")
    content = summarize(Op(row[2][:64], *row[8:]))
    return api.QuarantineDetail(*_fields(trust, row), _EXPLANATIONS[Reason(row[3])], content)  # type: ignore[call-arg]


def drop(db: sqlite3.Connection, trust: Trust, request: api.DropRequest) -> api.Dropped:
    if request.author is not None:
        query = "DELETE FROM quarantine WHERE author = ? AND +standing != 'held'"
        return api.Dropped(db.executemany(query, zip(keys_named(trust, request.author))).rowcount)
    if not request.ids:
        return api.Dropped(db.execute("DELETE FROM quarantine WHERE standing = 'junk'").rowcount)
    found = dict(find(db, text, "n, standing") for text in request.ids)
    if "held" in found.values():
        raise refused(
            "a held op is part of the op-set, and peers would bring it back; "
            "an admin can remove it from every replica with `replica erase`"
        )
    db.executemany("DELETE FROM quarantine WHERE n = ?", ((n,) for n in found))
    return api.Dropped(len(found))
