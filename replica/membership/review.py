"""Quarantine as an operator sees it: who, why, from where, and what the op says."""

import sqlite3
from itertools import islice

import msgpack
import msgspec
from msgspec.structs import replace

from crypto.envelope import Op, Reason, Signed, read_header
from crypto.ids import ID_BYTES, to_text
from crypto.trust import Trust
from replica.api import membership as api
from replica.api import plans
from replica.api.paging import from_cursor, take_page
from replica.api.reads import Page
from replica.errors import ReplicaError, invalid, refused
from replica.limits import MAX_KEY_PART_BYTES, MAX_VALUE_DEPTH
from replica.membership import audit
from replica.membership.members import keys_named, namesakes
from replica.memory.values import Json
from replica.node.node import Node
from replica.store import quarantine
from replica.store.ops import id_range
from replica.store.quarantine import Item
from replica.store.transaction import Snapshot, Transaction
from replica.times import from_us

_EXPLANATIONS = {
    Reason.MALFORMED: "Its size, header or body breaks the op format.",
    Reason.OP_ID_COLLISION: "It has the id of an op in the op-set, and other content: a forgery.",
    Reason.BAD_SIGNATURE: "It was altered, forged, or signed for another cluster.",
    Reason.UNKNOWN_KEY: "Its author has no grant. It is admitted if one arrives.",
    Reason.NOT_PERMITTED: (
        "Its author's grant does not cover this kind of op or this namespace, "
        "or its author is a root that was replaced."
    ),
    Reason.REVOKED_KEY: "A revocation of its author's key does not keep it. It can be released.",
    Reason.UNSUPPORTED: "It is from a newer version. It is relayed, and read after an upgrade.",
    Reason.FUTURE_TIMESTAMP: (
        "It is dated over 5 minutes ahead of this clock. It is relayed, and counts in due time."
    ),
}


def summarize(trust: Trust, op: Op) -> api.OpSummary:
    header = read_header(op.content)
    if header is None:
        return api.OpSummary(to_text(op.op_id))
    try:
        body = msgpack.unpackb(op.content[header.body_offset :], unicode_errors="replace")
    except (ValueError, TypeError, msgpack.UnpackException):
        body = None
    act, about = (
        audit.describe(trust, Signed(op, header)),
        (header.kind, header.namespace, from_us(header.time_us)),
    )
    return api.OpSummary(to_text(op.op_id), *about, _as_json(body, 0), act.summary if act else None)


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


def _describe(snapshot: Snapshot, item: Item) -> api.QuarantineItem:
    trust, author = snapshot.trust, item.author
    header = read_header(quarantine.ops_of(snapshot.db, [item])[0].content)
    return api.QuarantineItem(
        id=to_text(item.id),
        op_id=to_text(item.op_id[:64]),
        reason=item.reason,
        author=(trust.label(author) or to_text(author)) if author else None,
        source=item.source,
        first_seen=from_us(item.first_seen),
        count=item.sightings,
        kind=header.kind[:64] if header else None,
        namespace=header.namespace[:MAX_KEY_PART_BYTES] if header and header.namespace else None,
        rank=trust.rank_of(author) if author else None,
    )


def list_items(snapshot: Snapshot, query: api.QuarantineQuery) -> Page[api.QuarantineItem]:
    if query.reason not in (None, *Reason):
        raise invalid(f"`reason` must be one of {', '.join(Reason)}")
    trust, name = snapshot.trust, query.author
    keys = [] if name is None else namesakes(trust, name) or keys_named(trust, name)
    after = from_cursor(query.cursor, 0)
    items, total = quarantine.page(snapshot.db, query.reason, keys, after, query.limit + 1)
    page, cursor = take_page(((item.n, _describe(snapshot, item)) for item in items), query.limit)
    return Page(page, total, cursor)


def find(db: sqlite3.Connection, text: str) -> Item:
    """The one item whose own id, or whose op's id, starts with `text`."""
    items = list(islice(quarantine.between(db, *id_range(text, "id")), 2))
    if not items:
        raise ReplicaError(
            "not_found",
            f"no quarantined op has an id starting {text}; it may have been released or dropped",
        )
    if len(items) > 1:
        raise invalid(f"more than one quarantined op matches {text}; give the item's own id")
    return items[0]


def show_item(snapshot: Snapshot, query: api.QuarantineItemQuery) -> api.QuarantineDetail:
    item = find(snapshot.db, query.id)
    (op,) = quarantine.ops_of(snapshot.db, [item])
    return api.QuarantineDetail(
        **msgspec.structs.asdict(_describe(snapshot, item)),
        explanation=_EXPLANATIONS[Reason(item.reason)],
        content=summarize(snapshot.trust, replace(op, op_id=op.op_id[:64])),
    )


async def drop(node: Node, request: api.DropRequest) -> api.Dropped:
    return await node.store.write(_drop, request)


def _drop(tx: Transaction, request: api.DropRequest) -> api.Dropped:
    keys = [] if request.author is None else keys_named(tx.trust, request.author)
    if keys:
        items = [i for i in quarantine.having(tx.db, "author", keys) if i.standing != "held"]
    elif request.ids:
        items = [find(tx.db, text) for text in request.ids]
    else:
        items = quarantine.having(tx.db, "standing", ["junk"])
    if any(item.standing == "held" for item in items):
        raise refused(
            "a held op is part of the op-set, and peers would bring it back; "
            "an admin can remove it from every replica with `replica erase`"
        )
    reach = plans.reach_of(request.plan)
    items = sorted({item for item in items if item.n <= reach})
    plan = plans.check(request.plan, [i.id for i in items], max((i.n for i in items), default=0))
    if not request.dry_run:
        quarantine.mute(tx.db, (key for key in keys if not tx.trust.members.is_active(key)))
        quarantine.delete(tx, (item.n for item in items), for_good=True)
    return api.Dropped(len(items), sum(item.reason == Reason.REVOKED_KEY for item in items), plan)
