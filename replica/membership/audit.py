"""What root and admins did, in words: for `audit`, the log, previews and quarantine."""

import logging
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec

from crypto.envelope import Signed, read_header
from crypto.ids import to_text
from crypto.statements import BrokerOrder, Grant, Listing, Order, Purged, Revocation, Succession
from crypto.trust import Trust
from replica.api import membership as api
from replica.api.paging import from_cursor, take_page
from replica.api.reads import Page
from replica.memory.contracts import Contract
from replica.node.node import Node
from replica.store import ops, opset, quarantine
from replica.store.local import log as local_log
from replica.store.store import Priority
from replica.store.transaction import Control, Snapshot, Transaction
from replica.times import MAX_US, MIN_US, from_us, to_us

log = logging.getLogger(__name__)

_KEY_CHARS = 12
_LOGGED_AT_ONCE = 20


class Act(NamedTuple):
    kind: api.AuditKind
    subject: str | None
    summary: str


def describe(trust: Trust, signed: Signed) -> Act | None:
    """None for a data op, a keep list, and anything that this version can't read."""
    said = opset.read_control(signed) if signed.header.namespace is None else None
    rank = "admin" if signed.header.author in trust.roots.line else "member"
    match said:
        case Grant(body=body):
            name, key = trust.label(body.key) or body.name, _short(body.key)
            if body.succeeds:
                return Act("grant", name, f"granted {name} the new {rank} key {key}")
            where = f" of {', '.join(body.namespaces)}" if body.namespaces else ""
            where += f" who reads only {', '.join(body.reads)}" if body.reads else ""
            return Act("grant", name, f"let {name} in as {body.role}{where}, with the key {key}")
        case Revocation(body=revoked):
            name = trust.label(revoked.key) or "a host without a grant"
            whose = f"the {rank} key {_short(revoked.key)} of {name}"
            if revoked.replaces:
                return Act("release", name, f"released ops by {whose}")
            return Act("revocation", name, f"{'retired' if revoked.spare else 'revoked'} {whose}")
        case Listing(purges=True):
            return Act("purge", None, f"purged {len(said.ids):,} ops: {_reason(signed)}")
        case Succession():
            return Act(
                "root",
                None,
                f"took over as root {_short(said.author)}, from {_short(said.body.earlier[-1])}",
            )
        case Order():
            return Act("rotation", None, f"ordered the rotation of {len(said.keys):,} keys")
        case BrokerOrder(body=setting):
            # Released clients know no kind for this, and it is a setting as a contract is.
            did = "removed" if setting.removed else "added"
            return Act("contract", setting.url, f"{did} the broker {setting.url}")
        case Contract():
            return Act("contract", said.predicate, f"set the contract of `{said.predicate}`")
    return None


def _short(key: bytes) -> str:
    return to_text(key)[:_KEY_CHARS]


def _reason(purge: Signed) -> str:
    try:
        return msgspec.msgpack.decode(purge.body, type=Purged).reason
    except ValueError:  # it purges all the same
        return "its reason can't be read"


def _author(trust: Trust, key: bytes) -> str:
    return trust.label(key) or to_text(key)


def log_acts(node: Node, entered: list[Signed]) -> None:
    acts = [(signed, act) for signed in entered if (act := describe(node.trust, signed))]
    if len(acts) > _LOGGED_AT_ONCE:
        skipped = len(acts) - _LOGGED_AT_ONCE
        log.info("%d earlier acts of admins arrived too; see `replica audit`", skipped)
    for signed, act in acts[-_LOGGED_AT_ONCE:]:
        by = _author(node.trust, signed.header.author)
        level = (
            logging.WARNING if act.summary.startswith(("revoked", "took over")) else logging.INFO
        )
        log.log(level, "%s %s", by if by == "root" else f"the admin {by}", act.summary)


async def audit(node: Node, query: api.AuditQuery) -> Page[api.AuditEntry]:
    local = {}
    if query.tokens:
        acts = await node.store.write(_tokens, priority=Priority.PROMPT)
        by = node.name, to_text(node.signer.member.public)
        for act in acts:
            times = (from_us(min(act.mark, MAX_US)),) * 2
            local[act.mark] = api.AuditEntry(
                "", "token", act.subject, act.summary, *by, *times, True
            )
    return await node.store.read(_audit, query, local)


def _tokens(tx: Transaction) -> list[local_log.Act]:
    return local_log.acts(tx.trust_file, "token")


def _audit(
    snapshot: Snapshot, query: api.AuditQuery, local: Mapping[int, api.AuditEntry]
) -> Page[api.AuditEntry]:
    db, since_us = snapshot.db, to_us(query.since) if query.since else MIN_US
    undone = {i.op_id: i for i in quarantine.undone(db) if i.received >= since_us}
    known = ops.control_ops(db, since_us) + [(i.received, i.op_id) for i in undone.values()]
    places = [place for place in known if _is_act(snapshot.control, place[1], undone)]
    places = sorted(places + [(mark, b"") for mark in local if mark >= since_us])

    def entries(after: tuple[int, bytes]) -> Iterator[tuple[object, api.AuditEntry]]:
        for received, op_id in (place for place in places if place > after):
            if not op_id:
                yield (received, op_id), local[received]
                continue
            op = quarantine.get_excluded(db, op_id) if op_id in undone else ops.get(db, op_id)
            header = read_header(op.content) if op else None
            if op and header and (act := describe(snapshot.trust, Signed(op, header))):
                by = _author(snapshot.trust, header.author), to_text(header.author)
                times = from_us(header.time_us), from_us(received)
                yield (
                    (received, op_id),
                    api.AuditEntry(to_text(op_id), *act, *by, *times, op_id not in undone),
                )

    after = from_cursor(query.cursor, (MIN_US, b""), tuple[int, bytes])
    page, cursor = take_page(entries(after), query.limit)
    return Page(page, len(places), cursor)


def _is_act(control: Control, op_id: bytes, undone: dict[bytes, quarantine.Item]) -> bool:
    if op_id in undone:
        return undone[op_id].control_kind != "KeepList"
    said = control.statements.get(op_id)
    return said.purges if isinstance(said, Listing) else bool(said or op_id in control.contracts)
