"""`key rotate --all`: an op that names the keys in use, and so needs no clock."""

from crypto.statements import MAX_LIST_IDS, RotationOrdered
from replica.api import membership as api
from replica.node import waiting
from replica.node.features import Features
from replica.node.node import Node
from replica.printable import name_some
from replica.store.database import chunks
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.messages import Feature

_POLL_S = 0.25


async def rotate_all(
    node: Node, features: Features, request: api.RotateAllRequest
) -> api.RotationOrdered:
    node.signer.admin_key(node.trust)
    await waiting.pull_trust(node)
    keys = await node.store.write(_order, node.signer)
    too_old = await features.lacking(Feature.ORDERED_ROTATION)
    deadline = node.replication.now() + request.timeout
    while True:
        members, now = node.trust.members, node.replication.now()
        names = {members.labels[key] for key in keys if key in members.keys}
        pending = {members.labels[key] for key in keys if members.is_active(key)}
        peers = (p for p in node.replication.protocol.session.peers.values() if p.is_present(now))
        awaited = {node.name, *(node.trust.label(peer.key) for peer in peers)} - {*too_old}
        # While a member that was never consulted is away, no old key will be retired.
        is_held_up = not awaited.issuperset(node.completeness.unconsulted())
        unchanged = {
            members.labels[k] for k in keys if k in members.keys.keys() - members.successors.keys()
        }
        if not awaited & pending & (unchanged if is_held_up else pending) or now >= deadline:
            break
        await node.changed.wait(min(_POLL_S, deadline - now))
    warnings = [f"{name_some(too_old)} will rotate only once upgraded"] * bool(too_old)
    if pending & awaited and (doubt := node.completeness.doubt()):
        warnings.append(
            f"old keys stay valid until every member has been heard: {doubt}. To retire one "
            "sooner, run `replica key rotate` on its host"
        )
    return api.RotationOrdered(
        tuple(sorted(names - pending)), tuple(sorted(pending)), tuple(warnings)
    )


def _order(tx: Transaction, signer: Signer) -> list[bytes]:
    keys = sorted(standing.key for standing in tx.trust.members.active)
    for some in chunks(keys, MAX_LIST_IDS):
        signer.control(tx, "RotationOrdered", RotationOrdered(b"".join(some)))
    return keys
