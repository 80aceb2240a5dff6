"""`key rotate --all`: an op that names the keys in use, and so needs no clock."""

from collections.abc import Callable

from crypto.statements import MAX_LIST_IDS, RotationOrdered
from replica.api import membership as api
from replica.node.last_heard import LastHeard
from replica.node.node import Node
from replica.node.peers import Peers
from replica.node.when_to_retire_or_purge import ORDER_ROTATION, RETIRE_KEY_BY_HAND
from replica.printable import name_some
from replica.store.database import chunks
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.messages import Feature


async def rotate_all(
    node: Node, heard: LastHeard, request: api.RotateAllRequest
) -> api.RotationOrdered:
    node.signer.admin_key(node.trust)
    await ORDER_ROTATION.consult(node)
    keys = await node.store.write(_order, node.signer)
    too_old = await heard.lacking(Feature.ORDERED_ROTATION)

    def names(fits: Callable[[bytes], object]) -> set[str]:
        labels = node.trust.members.labels
        return {labels[key] for key in keys if key in labels and fits(key)}

    def awaited(peers: Peers) -> set[str]:
        return {node.name, *(peer.name for peer in peers.present if peer.member)} - {*too_old}

    def is_done() -> bool:
        members, peers = node.trust.members, node.peers()
        left = awaited(peers) & names(members.is_active)
        # While a member that was never consulted is away, no old key will be retired.
        if not awaited(peers).issuperset(peers.unconsulted.values()):
            left -= names(members.successors.get)
        return not left

    await node.wait_until(is_done, request.timeout)
    peers, pending, warnings = node.peers(), names(node.trust.members.is_active), []
    if too_old:
        warnings.append(f"{name_some(too_old)} will rotate only once upgraded")
    if pending & awaited(peers):
        warnings += [
            f"old keys stay valid until every member has been heard: {doubt}. To retire one "
            "sooner, run `replica key rotate` on its host"
            for doubt in RETIRE_KEY_BY_HAND.cautions(peers)
        ]
    rotated = names(lambda key: True) - pending
    return api.RotationOrdered(tuple(sorted(rotated)), tuple(sorted(pending)), tuple(warnings))


def _order(tx: Transaction, signer: Signer) -> list[bytes]:
    keys = sorted(standing.key for standing in tx.trust.members.active)
    for some in chunks(keys, MAX_LIST_IDS):
        signer.control(tx, "RotationOrdered", RotationOrdered(b"".join(some)))
    return keys
