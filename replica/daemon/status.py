"""A replica's account of itself and its peers."""

from contextlib import suppress
from pathlib import Path

from crypto.ids import to_text
from replica import version
from replica.api.fields import Empty
from replica.api.reads import ConflictsQuery
from replica.api.status import Health, ReadyQuery, SearchStatus, Status
from replica.daemon.service import Service
from replica.errors import ReplicaError
from replica.facts import conflicts as listed
from replica.facts import events
from replica.membership import warnings as membership
from replica.membership.members import members
from replica.node import peers, warnings
from replica.node.node import Node
from replica.search import documents
from replica.store import quarantine
from replica.store.signer import Signer
from replica.store.transaction import Snapshot
from sync.messages import Lane


def _installation() -> tuple[int, int] | None:
    """An installer writes every file anew, whether or not the version has changed."""
    try:
        found = Path(version.__file__).stat()
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns


_RUNNING = _installation()
_OUTDATED = "statefuse-replica was upgraded after this daemon started; restart the daemon"


async def health(_: Empty) -> Health:
    return Health("ok")


async def ready(node: Node, query: ReadyQuery) -> Health:
    """Anyone may ask, so the reasons name nothing."""
    is_alone = node.signer.admin is not None and not node.completeness.others()
    has_all = node.completeness.reached or is_alone or node.replication.link is None
    with suppress(ReplicaError):
        await node.store.check_files()
    for is_so, why in (
        (node.closing, "is shutting down"),
        (not has_all, "has not caught up with its peers yet"),
        (not node.trust.members.is_active(node.signer.member.public), "has no valid key"),
        (not await node.store.can_write(), "can't store writes"),
        (query.connected and not node.replication.protocol.online, "has no broker in reach"),
    ):
        if is_so:
            raise ReplicaError("not_ready", f"the replica {why}")
    return Health("ok")


def _stored(snapshot: Snapshot, signer: Signer) -> tuple[int, int, str, list[str]]:
    return (
        listed.count(snapshot, ConflictsQuery()),
        quarantine.page(snapshot.db, None, (), 0, 0)[1],
        events.head(snapshot),
        [*warnings.held_warnings(snapshot), *membership.quarantine_warnings(snapshot, signer)],
    )


async def _search(service: Service) -> SearchStatus:
    meaning = service.meaning
    try:
        # In this order, a claim that moves from one stage to the next meanwhile is not missed.
        pending = await service.search.backlog() + await meaning.pending()
        to_compare = await service.search.file.read(documents.count_after, documents.COMPARED)
    except ReplicaError:
        pending = to_compare = 1  # the warnings say why
    return SearchStatus(meaning.name, pending, meaning.progress, to_compare)


async def status(service: Service, _: Empty) -> Status:
    node = service.node
    try:
        conflicts, quarantined, cursor, held = await node.store.read(_stored, node.signer)
    except ReplicaError as error:
        if error.code != "database_replaced":
            raise
        conflicts, quarantined, cursor, held = 0, 0, "", []  # the warning matters more
    outdated = _installation() != _RUNNING
    found = dict.fromkeys(
        [
            *membership.key_warnings(node, service.rotation),
            *warnings.store_warnings(node.store),
            *warnings.link_warnings(node),
            *warnings.peer_warnings(node),
            *warnings.twin_warnings(node),
            *membership.admin_warnings(node, service.keyring),
            *membership.trust_warnings(node.trust),
            *held,
            *service.search.warnings(),
            *service.meaning.warnings(),
            *service.sharing.warnings(),
            *service.tokens.warnings(),
            *[_OUTDATED] * outdated,
        ]
    )
    opset = node.store.tries[Lane.OPS]
    return Status(
        name=node.name,
        cluster=to_text(node.trust.cluster),
        key=to_text(node.signer.member.public),
        digest=to_text(opset.root),
        ops=len(opset),
        conflicts=conflicts,
        quarantined=quarantined,
        broker=peers.broker(node),
        peers=peers.describe(node),
        warnings=tuple(found),
        healthy=not found,
        admin=node.signer.is_admin(node.trust),
        members=members(node),
        cursor=cursor,
        search=await _search(service),
        version=version.VERSION,
        outdated=outdated,
        root=to_text(node.trust.roots.pin.key),
        reads=node.replication.reads or ("*",),
    )
