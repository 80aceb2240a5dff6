"""Why a status is unhealthy, and why a replica is not ready. A healthy one has no problem."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from replica import version
from replica.api.fields import Empty
from replica.api.status import DismissRequest, Health, ReadyQuery
from replica.daemon.service import Service
from replica.errors import ReplicaError, invalid
from replica.home import Home
from replica.membership.entry import leaving
from replica.membership.problems import (
    admin_problems,
    key_problems,
    quarantine_problems,
    trust_problems,
)
from replica.node.node import Node
from replica.node.peers import Peers
from replica.node.problems import (
    catch_up_problems,
    held_problems,
    job_problems,
    link_problems,
    needs_peers,
    peer_problems,
    root_problems,
    store_problems,
    twin_problems,
)
from replica.problems import Code, Problem
from replica.retention import erasure_requests, verify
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
    with suppress(ReplicaError):
        await node.store.check_files()
    for is_so, why in (
        (node.closing, "is shutting down"),
        (needs_peers(node, peers), "has not caught up with its peers yet"),
        (not peers.is_member, "has no valid key"),
        (not await node.store.can_write(), "can't store writes"),
        (query.connected and not peers.is_online, "has no broker in reach"),
    ):
        if is_so:
            raise ReplicaError("not_ready", f"the replica {why}")
    return Health("ok")


def is_outdated() -> bool:
    return _installation() != _RUNNING


def _stored(snapshot: Snapshot, service: Service) -> list[Problem]:
    declined = service.notices.dismissed.get(Code.ERASURE_REQUESTED, "")
    return [
        *held_problems(snapshot),
        *quarantine_problems(snapshot, service.node.signer),
        *service.erasure_requests.problems(snapshot, declined),
        *verify.problems(snapshot),
    ]


def _lost_broker(service: Service, peers: Peers) -> Iterator[Problem]:
    """A cluster that has only ever exchanged bundles needs none."""
    has_heard_some = not peers.others.keys().isdisjoint(service.heard.members)
    if has_heard_some and not peers.has_link and Code.NO_BROKER not in service.notices.dismissed:
        yield Problem(
            Code.NO_BROKER,
            "this replica has had peers, but has no broker now. Put `[broker]` back in its config "
            "and restart it, or run `replica share` or `replica broker add URL`. If that is meant, "
            f"run `replica dismiss {Code.NO_BROKER}`",
        )


async def problems(service: Service, peers: Peers) -> list[Problem]:
    node = service.node
    try:
        stored = await node.store.read(_stored, service)
    except ReplicaError as error:
        if error.code != "database_replaced":
            raise
        stored = []  # the store's own problem says so
    found = [
        *key_problems(node, service.rotation, peers),
        *store_problems(node.store),
        *leaving.problems(node),
        *_lost_broker(service, peers),
        *link_problems(node, peers),
        *service.following.problems(peers),
        *catch_up_problems(node, peers),
        *service.notices.problems(),
        *peer_problems(node, peers),
        *root_problems(node, peers, {key: h.pin for key, h in service.heard.members.items()}),
        *twin_problems(peers),
        *service.traces.problems(peers),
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


def reminders(service: Service, peers: Peers) -> Iterator[str]:
    yield from service.traces.reminders()
    yield from service.following.reminders(peers)
    yield from service.shared_broker.reminders()
    home = service.node.directory
    if home and (peers.has_link or peers.others) and (key := Home.at(home).root_key).exists():
        yield (
            f"the root key is still in {key}. Whoever holds it controls memory on every host, "
            "so move it off this machine, and keep it"
        )


async def dismiss(service: Service, request: DismissRequest) -> DismissRequest:
    """These end on an operator's word. Any other ends with its cause."""
    node, notices = service.node, service.notices

    async def decline_erasures() -> None:
        await notices.dismiss(
            Code.ERASURE_REQUESTED, await node.store.read(erasure_requests.dismissal)
        )

    ends: dict[str, Callable[[], Awaitable[None]]] = {
        Code.NOT_CAUGHT_UP: node.completeness.declare,
        Code.OPS_MISSING: partial(node.store.write, verify.give_up),
        Code.NO_BROKER: partial(notices.dismiss, Code.NO_BROKER),
        Code.PUT_BACK: partial(notices.dismiss, Code.PUT_BACK),
        Code.TRUST_FILE_LOST: partial(notices.dismiss, Code.TRUST_FILE_LOST),
        Code.ERASED_COPIES: service.traces.dismiss,
        Code.ERASURE_REQUESTED: decline_erasures,
    }
    if request.code not in ends:
        raise invalid(f"`code` must be one of {', '.join(ends)}; the others end with their cause")
    await ends[request.code]()
    return request
