"""Replacing the root, and pinning one. These only draft and apply: a root key signs elsewhere."""

from collections.abc import Collection, Iterable
from itertools import chain

from msgspec.structs import replace

from crypto.envelope import Op, Signed, check, read_header
from crypto.ids import from_text, to_text
from crypto.keys import KEY_BYTES
from crypto.statements import (
    MAX_LIST_IDS,
    Revocation,
    RootReplaced,
    Statement,
    Succession,
    read_statement,
)
from crypto.trust import Pin, Roots, Trust
from replica.api import membership as api
from replica.api import plans
from replica.api.fields import Empty
from replica.errors import invalid, refused
from replica.membership import review, revocation
from replica.membership.entry import invitations
from replica.membership.problems import WITHOUT_ADMINS
from replica.node.last_heard import LastHeard
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import PIN_ROOT, REPLACE_ROOT
from replica.printable import name_some
from replica.store import admission, ops, quarantine
from replica.store.local import log as local_log
from replica.store.local import trust_file
from replica.store.transaction import Transaction
from replica.times import MAX_US, to_us
from sync.frames import op_from_wire
from sync.messages import Feature

_Held = dict[Signed, int]
"""Each with the time that it was received."""

_WAY_BACK = "`replica member readmit` lets those that are yours back in, with all their writes"
_SOME_NEW_KEY = bytes(KEY_BYTES)
_MAX_KEPT = MAX_LIST_IDS - 100


async def show(node: Node, _: Empty) -> api.Root:
    roots = node.trust.roots
    pins = {
        node.trust.label(peer.key) or f"{peer.name}?{to_text(peer.key)[:6]}": peer.pin
        for peer in node.peers().present
    }
    others = {name: to_text(key) for name, key in sorted(pins.items()) if key != roots.pin.key}
    return api.Root(
        to_text(roots.pin.key), to_text(roots.cluster), tuple(map(to_text, roots.line[:-1])), others
    )


async def draft(node: Node, heard: LastHeard, request: api.ReplaceRootRequest) -> api.RootChange:
    revocation.check_since(node, request.since)
    why = "that would go on obeying the old root"
    await heard.require(Feature.NEW_ROOTS, why, force=request.force)
    verdict = await REPLACE_ROOT.consult(node)
    risk = "An act of root that is missing here, such as a revocation, would be undone"
    if verdict.objection and not request.force:
        raise refused(f"{verdict.objection}. {risk}. Reconnect, or go ahead with --force")
    planned = plans.checked(request.plan, await node.store.write(_draft, request))
    warnings = [f"{caution}. {risk}" for caution in verdict.cautions]
    return replace(planned, warnings=(*planned.warnings, *warnings))


def _held(tx: Transaction, authors: Collection[bytes], *, ever_counted: bool) -> _Held:
    """Their control ops, in the op-set or in quarantine."""
    stored = chain.from_iterable(ops.scan(tx.db, "control"))
    found = {s.signed: s.received_us for s in stored if s.signed.header.author in authors}
    for item in quarantine.having(tx.db, "author", authors):
        if item.control_kind and item.reason in quarantine.TRUST_REASONS:
            (op,) = quarantine.ops_of(tx.db, [item])
            if (item.standing == "evicted" or not ever_counted) and (
                head := read_header(op.content)
            ):
                found[Signed(op, head)] = item.received
    return found


def _statements(signed: Iterable[Signed]) -> list[Statement]:
    return [said for op in signed if (said := read_statement(op))]


def _draft(tx: Transaction, request: api.ReplaceRootRequest) -> api.RootChange:
    """A thief may have moved the pin since, and thrown out what counted. So it goes by then."""
    cluster, since_us = tx.trust.cluster, to_us(request.since) if request.since else MAX_US
    revocation.late_ops(tx, (), request.since)  # which refuses if this database can't tell
    if not trust_file.knows_pin_before(tx.trust_file, cluster, since_us):
        raise refused(
            "trust.db is newer than `since`, so this replica can't tell which root it pinned "
            "then; use another replica, or a later time"
        )
    pin = trust_file.pinned(tx.trust_file, cluster, since_us)
    own = _held(tx, [pin.key], ever_counted=True)
    then = Roots(cluster, pin, _statements(op for op, at in own.items() if at < since_us))
    if not then.is_known:
        raise refused("this replica lacks the statement of the root that it pins; use another")
    held = _held(tx, {*then.line, *tx.trust.roots.line}, ever_counted=True)
    acts = {op.op.op_id: op for op in held}
    kept = {i for i, op in acts.items() if held[op] < since_us and then.counts(op.header.author, i)}
    for text in request.keep:
        low, high = ops.id_range(text, "keep")
        if len(found := [op_id for op_id in acts if low <= op_id <= high]) != 1:
            raise invalid(f"`keep`: {text} must start the id of exactly one act in the preview")
        said = read_statement(acts[found[0]])
        kept.update(
            found, acts.keys() & set(said.body.keep if isinstance(said, Revocation) else ())
        )
    if len(kept) > _MAX_KEPT:
        raise refused(f"a new root can keep {_MAX_KEPT:,} acts, and there are more; give --since")
    authors = {acts[op_id].header.author for op_id in kept}
    earlier = tuple(dict.fromkeys((*then.line, *filter(authors.__contains__, tx.trust.roots.line))))
    body = RootReplaced(b"".join(sorted(kept)), earlier)
    statement = Succession(Op(_SOME_NEW_KEY, b"", b""), _SOME_NEW_KEY, body)
    preview = _preview(tx, Pin(_SOME_NEW_KEY), [statement])
    return replace(preview, root=None, earlier=tuple(map(to_text, earlier)), ids=body.ids)


def _preview(tx: Transaction, pin: Pin, said: list[Statement]) -> api.RootChange:
    now, roots = tx.trust, Roots(tx.trust.cluster, pin, said)
    held = _held(tx, {*roots.line, *now.roots.line}, ever_counted=False)
    said = [*{s.op_id: s for s in (*said, *_statements(held))}.values()]
    admins = Trust(now.cluster, said, pin).admins
    then = Trust(
        now.cluster, [*said, *_statements(_held(tx, admins.keys, ever_counted=False))], pin
    )
    kept, undone = list[api.OpSummary](), list[api.OpSummary]()
    for op in sorted(held, key=lambda op: op.op.op_id):
        if op.header.kind != "KeepList" and op.header.author != pin.key:
            if roots.counts(op.header.author, op.op.op_id):
                kept.append(review.summarize(then, op.op))
            elif now.roots.counts(op.header.author, op.op.op_id):
                undone.append(review.summarize(now, op.op))
    warnings = []
    if not roots.is_known:
        warnings.append(
            "no statement by that key has reached this replica. Until one does, nothing counts "
            "here and it takes no writes. Check the key; pinning the right one brings all back"
        )
    else:
        out = {
            now.members.labels[s.key] for s in now.members.active if s.key not in then.members.keys
        }
        if out:
            names = name_some(sorted(out))
            warnings.append(f"these members will be locked out: {names}. {_WAY_BACK}")
        if not admins.active:
            warnings.append(f"no admin stays, so {WITHOUT_ADMINS}")
        if now.purges.keys() - then.purges.keys():
            warnings.append("what an undone admin purged comes back only from a bundle or a peer")
    staying = tuple(sorted({admins.labels[standing.key] for standing in admins.active}))
    return api.RootChange(to_text(pin.key), tuple(kept), tuple(undone), staying, tuple(warnings))


async def pin(node: Node, request: api.PinRequest) -> api.RootChange:
    try:
        if len(key := from_text(request.root.strip().lower())) != KEY_BYTES:
            raise ValueError
    except ValueError:
        raise invalid(
            "`root` must be a whole public key, as `replica root show` prints it"
        ) from None
    offered = []
    if request.statement:
        signed = check(op_from_wire(request.statement), node.trust.cluster)
        if not (isinstance(signed, Signed) and signed.header.author == key):
            raise invalid("`statement` is not signed by that root, for this cluster")
        offered.append(signed)
    else:
        await PIN_ROOT.consult(node)
    return await node.store.write(_pin, key, offered, request)


def _pin(
    tx: Transaction, key: bytes, offered: list[Signed], request: api.PinRequest
) -> api.RootChange:
    roots = tx.trust.roots
    said = _statements([*offered, *_held(tx, [key], ever_counted=False)])
    handed_over = any(map(roots.hands_over_to, said))
    new = roots.pin if key == roots.pin.key else roots.pin.moved_to(key, handed_over=handed_over)
    preview = _preview(tx, new, said)
    if key != roots.pin.key and key in (roots.cluster, *roots.line):
        warning = "that root was replaced, and whoever holds it would control this replica again"
        preview = replace(preview, warnings=(warning, *preview.warnings))
    # Only a warning, or a thief could bar the new root by granting its key to someone.
    if tx.trust.rank_of(key) in ("admin", "member"):
        warning = f"that key is also granted to {tx.trust.label(key)}; check that it is your root"
        preview = replace(preview, warnings=(warning, *preview.warnings))
    preview = plans.checked(request.plan, preview)
    if not request.dry_run:
        if key != roots.pin.key and not handed_over:
            invitations.expire_all(tx)  # they carry the old pin, and nothing leads on from it
        # Before the commit, so that no crash leaves an operator's pin undone.
        if trust_file.pinned(tx.trust_file, roots.cluster).key != key:
            trust_file.add_pin(tx.trust_file, key, tx.now_us, handed_over)
            local_log.record(tx, "pin", to_text(key), "pinned a root")
            local_log.tell_database(tx)
        admission.repin(tx, new, offered, "operator")
    return replace(preview, pinned=not request.dry_run)
