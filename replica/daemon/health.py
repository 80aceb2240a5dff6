"""Why a status is unhealthy, and why a replica is not ready. A healthy one has no problem."""

from contextlib import suppress
from pathlib import Path

from replica import version
from replica.api.fields import Empty
from replica.api.status import Health, ReadyQuery
from replica.daemon.service import Service
from replica.errors import ReplicaError
from replica.membership.problems import (
    admin_problems,
    key_problems,
    quarantine_problems,
    trust_problems,
)
from replica.node.node import Node
from replica.node.peers import Peers
from replica.node.problems import (
    held_problems,
    job_problems,
    link_problems,
    peer_problems,
    store_problems,
    twin_problems,
)
from replica.problems import Code, Problem
from replica.store.signer import Signer
from replica.store.transaction import Snapshot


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
    peers = node.peers()
    is_alone = node.signer.admin is not None and not peers.others
    has_all = peers.is_complete or is_alone or not peers.has_link
    with suppress(ReplicaError):
        await node.store.check_files()
    for is_so, why in (
        (node.closing, "is shutting down"),
        (not has_all, "has not caught up with its peers yet"),
        (not peers.is_member, "has no valid key"),
        (not await node.store.can_write(), "can't store writes"),
        (query.connected and not peers.is_online, "has no broker in reach"),
    ):
        if is_so:
            raise ReplicaError("not_ready", f"the replica {why}")
    return Health("ok")


def is_outdated() -> bool:
    return _installation() != _RUNNING


def _stored(snapshot: Snapshot, signer: Signer) -> list[Problem]:
    return [*held_problems(snapshot), *quarantine_problems(snapshot, signer)]


async def problems(service: Service, peers: Peers) -> list[Problem]:
    node = service.node
    try:
        stored = await node.store.read(_stored, node.signer)
    except ReplicaError as error:
        if error.code != "database_replaced":
            raise
        stored = []  # the store's own problem says so
    found = [
        *key_problems(node, service.rotation, peers),
        *store_problems(node.store),
        *link_problems(node, peers),
        *peer_problems(node, peers),
        *twin_problems(peers),
        *admin_problems(node, service.keyring, peers),
        *trust_problems(node.trust),
        *stored,
        *job_problems(node),
        *service.meaning.problems(),
        *service.tokens.problems(),
    ]
    if is_outdated():
        found.append(Problem(Code.OUTDATED, _OUTDATED, "replica start"))
    return list(dict.fromkeys(found))
