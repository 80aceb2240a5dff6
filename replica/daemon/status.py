"""A replica's account of itself and its peers."""

from crypto.ids import to_text
from replica import version
from replica.api.brokers import Broker
from replica.api.fields import Empty
from replica.api.paging import whole
from replica.api.reads import ConflictsQuery, Page
from replica.api.status import HomeStatus, SearchStatus, Status, StatusProblem
from replica.client import processes
from replica.daemon import health
from replica.daemon.service import Service
from replica.errors import ReplicaError
from replica.facts import conflicts as listed
from replica.facts import events
from replica.home import Home
from replica.membership.members import members
from replica.node import peer_status
from replica.retention import left_behind
from replica.search import documents
from replica.search.file import COMPARED
from replica.search.rivals.pairs import State
from replica.store import quarantine
from replica.store.transaction import Snapshot
from sync.messages import Lane


def _counts(snapshot: Snapshot) -> tuple[int, int, str]:
    quarantined = quarantine.page(snapshot.db, None, (), 0, 0)[1]
    return listed.count(snapshot, ConflictsQuery()), quarantined, events.head(snapshot)


async def _search(service: Service) -> SearchStatus:
    meaning = service.meaning
    try:
        # In this order, a claim that moves from one stage to the next meanwhile is not missed.
        pending = await service.search.backlog() + await meaning.pending()
        to_compare = await service.search.file.read(documents.count_after, COMPARED)
        to_judge = await service.review.count(State.OPEN) if service.judge else 0
        to_review = await service.review.count()
    except ReplicaError:
        pending, to_compare, to_review, to_judge = 1, 1, 0, 0  # the problems say why
    return SearchStatus(meaning.name, pending, meaning.progress, to_compare, to_review, to_judge)


async def brokers(service: Service, _: Empty) -> Page[Broker]:
    return whole(service.following.listed())


def _homes(service: Service) -> tuple[HomeStatus, ...]:
    if (directory := service.node.directory) is None:
        return ()
    own = Home.at(directory)
    every = [own.owner, *teams] if (teams := own.owner.teams()) else []
    # Asking the lock about this very process would give the lock up.
    return tuple(
        HomeStatus(str(h.path), h.project, h == own or bool(processes.running(h))) for h in every
    )


async def status(service: Service, _: Empty) -> Status:
    node = service.node
    try:
        conflicts, quarantined, cursor = await node.store.read(_counts)
    except ReplicaError as error:
        if error.code != "database_replaced":
            raise
        conflicts, quarantined, cursor = 0, 0, ""  # the problem matters more
    homes, left = _homes(service), list[str]()
    if homes and cursor and node.directory:
        own = Home.at(node.directory)
        left = await node.store.read(lambda snapshot: [*left_behind.reminders(snapshot, own)])
    peers = node.peers()
    found = await health.problems(service, peers)
    opset = node.store.tries[Lane.OPS]
    return Status(
        name=node.name,
        cluster=to_text(node.trust.cluster),
        key=to_text(node.signer.member.public),
        digest=to_text(opset.root),
        ops=len(opset),
        conflicts=conflicts,
        quarantined=quarantined,
        broker=peer_status.broker(node),
        peers=peer_status.describe(node, peers),
        warnings=tuple(problem.message for problem in found),
        healthy=not found,
        admin=node.signer.is_admin(node.trust),
        members=members(node),
        cursor=cursor,
        search=await _search(service),
        version=version.VERSION,
        outdated=health.is_outdated(),
        root=to_text(node.trust.roots.pin.key),
        reads=node.replication.reads or ("*",),
        problems=tuple(StatusProblem(p.code.value, p.message, p.fix) for p in found),
        reminders=(*health.reminders(service, peers), *left),
        brokers=service.following.listed(),
        homes=homes,
    )
