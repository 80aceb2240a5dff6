"""One replica's parts, wired together, and the work that it does unasked."""

import shutil
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from crypto.keyfile import write_private
from replica.briefing.brief import Briefing
from replica.briefing.sharing import Agreements
from replica.brokers.changing import Changes
from replica.brokers.following import Following
from replica.daemon import config as config_file
from replica.daemon import environment, homes
from replica.daemon.config import Config
from replica.daemon.homes import locked
from replica.daemon.lone_join import move
from replica.daemon.shared_broker import SharedBroker, settings_of
from replica.errors import ReplicaError
from replica.facts.chat import Model
from replica.facts.index import KeyIndex
from replica.facts.llm import ModelResolver
from replica.facts.plugins import installed_functions
from replica.facts.reads import Reader
from replica.facts.watching import Watchers
from replica.facts.writing import receipts
from replica.home import Home
from replica.membership import audit, release
from replica.membership.entry import invitations, leaving, welcoming
from replica.membership.entry.retiring import Retiring
from replica.membership.keyring import Keyring, admit_grants, key_path
from replica.membership.rotation import Rotation
from replica.membership.tokens import Tokens
from replica.memory.contracts import Functions
from replica.node.jobs import IDLE, Job, every
from replica.node.last_heard import LastHeard
from replica.node.node import SCRATCH_PREFIX, Node
from replica.node.notices import Notices
from replica.node.peers import Peer
from replica.node.verifier import Verifier, default_workers
from replica.retention import backups, compaction
from replica.retention.erasure_requests import ErasureRequests
from replica.retention.scrubbing import Scrubber
from replica.retention.traces import Traces
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.search.rivals.comparing import Comparing
from replica.search.rivals.model_judge import ModelJudge, Terms
from replica.search.rivals.review import Review
from replica.store.database import Connect, Connection, get_meta, open_threaded, set_meta
from replica.store.disk.file_guard import RESCUED
from replica.store.ledger import Ledger
from replica.store.local import trust_file
from replica.store.signer import Signer
from replica.store.store import Store
from replica.times import parse_duration, wall_clock_us
from sync.link import OpenLink
from sync.messages import AskBrokers, Brokers, Leaving, Note
from sync.mqtt import MqttLink

INDEX = KeyIndex()

_TICK_S = 1.0
_NOW_AND_THEN_S = 5.0
_EXPIRE_RECEIPTS_S = 300.0


@dataclass(frozen=True)
class Parts:
    """What a replica is made of. Without a path, its database lives in memory."""

    keyring: Keyring
    config: Config = field(default_factory=Config)
    database: Path | None = None
    open_link: OpenLink | None = None
    functions: Functions = field(default_factory=Functions)
    clock_us: Callable[[], int] = wall_clock_us
    connect: Connect = open_threaded
    workers: int = 0
    model: Model | None = None
    open_trust_file: trust_file.Open = trust_file.open_file
    connect_search: Connect = open_threaded
    move_in: Callable[[Node], Awaitable[tuple[int, list[str]]]] | None = None
    """Finishes a move into this home, if one is under way."""
    project: str | None = None
    """The one that this home is for, if it is a team's."""


class Service:
    def __init__(self, parts: Parts, store: Store, name: str) -> None:
        keyring = self.keyring = parts.keyring
        config, admin = parts.config, keyring.admin.key if keyring.admin else None
        signer = Signer(keyring.member.key, admin)
        verifier = Verifier(keyring.cluster, parts.workers)
        node = self.node = Node(name, store, signer, verifier, keyring.identity, keyring.directory)
        after_s = parse_duration(config.rotate_after) if config.rotate_after else None
        self.rotation = Rotation(node, keyring, after_s)
        self.reader = Reader(node, ModelResolver(parts.model, store) if parts.model else None)
        self.search = SearchIndex(node)
        self.meaning = Meaning(
            self.search, config.search.locate(keyring.directory), rests=bool(parts.project)
        )
        self.comparing = Comparing(self.search, self.meaning)
        self.heard, self.notices = LastHeard(node), Notices(node)
        llm, self.judge = config.llm, None
        self.review = Review(self.comparing, self.heard, takes_all=bool(llm and llm.judge_all))
        if parts.model and llm and llm.judge != "off":
            terms = Terms(llm.judge == "link", llm.max_calls_per_hour)
            self.judge = ModelJudge(self.review, parts.model, terms)
        self.tokens = Tokens(node, self.notices)
        self.scrubber = Scrubber(node, self.search, self.tokens.patterns)
        self.traces = Traces(node, self.scrubber, self.heard, self.notices)
        self.secrets = config.secrets
        self.erasure_requests = ErasureRequests(node, self.scrubber, self.traces)
        self.briefing = Briefing(self.comparing, masks=config.secrets.policy != "allow")
        self.agreements = Agreements(node)
        self._connect_search, self._move_in = parts.connect_search, parts.move_in
        self._retention = config.retention
        self.project = parts.project
        settings = settings_of(config.broker, keyring.directory)
        self.following = Following(node, self.heard, keyring.identity, settings, parts.open_link)
        self.shared_broker = SharedBroker(self.following, self.heard, config)
        self.brokers = Changes(self.following, self.heard, self.shared_broker.unshare)
        self.retiring = Retiring(node)
        self.watchers = Watchers(node)
        self.moved_in: tuple[int, list[str]] = 0, []
        node.on_control = partial(audit.log_acts, node)
        node.replication.aside_for = self.traces.aside_for
        node.replication.on_note = self._receive
        node.replication.on_join = partial(welcoming.answer_join, node)

    def _receive(self, peer: Peer, note: Note) -> None:
        match note:
            case AskBrokers() | Brokers():
                self.following.receive(peer, note)
            case Leaving():
                self.node.spawn(leaving.let_go(self.node, peer))
            case _:
                self.rotation.receive(peer, note)

    async def start(self) -> None:
        node = self.node
        await self.search.open(self._connect_search)
        await self._recall()
        await admit_grants(node, self.keyring)
        await node.store.write(invitations.move_out_of_database)
        await backups.merge_rescued(node)
        for part in (node.completeness, self.heard, self.notices, self.scrubber, self.following):
            await part.load()
        await self.briefing.conversations.load()
        await self.agreements.load()
        await self.tokens.open()
        await self.traces.refresh()
        if self.keyring.is_first_start:
            await node.completeness.declare()
            self.keyring.end_first_start()
        await self.rotation.promote_granted()
        if self._move_in:
            self.moved_in = await self._move_in(node)
        await self.shared_broker.job.attempt()  # the link is about to connect to it
        await self.following.apply()
        node.start(*self._jobs())

    async def _recall(self) -> None:
        """The database has the project too, for a restore, and in case its file is lost."""
        node, names = self.node, (backups.PROJECT, leaving.ASKED)
        stored, asked_with = await node.store.read(lambda s: [get_meta(s.db, n) for n in names])
        node.signer.is_leaving = asked_with == node.signer.member.public
        if self.project and self.project != stored:
            await node.store.write(lambda tx: set_meta(tx.db, backups.PROJECT, self.project))
        elif stored and not self.project and node.directory:
            write_private(Home.at(node.directory).project_file, stored.encode())
            self.project = stored

    def _jobs(self) -> Iterator[Job]:
        node, store = self.node, self.node.store
        yield node.replication.scopes.job
        yield node.completeness.job
        yield self.rotation.job
        yield self.retiring.job
        yield self.search.job
        yield self.meaning.job
        yield self.comparing.job
        if self.judge:
            yield self.judge.job
        yield self.briefing.conversations.job
        if self.secrets.erase_on_request:
            yield self.erasure_requests.job
        yield self.scrubber.job
        yield self.traces.job
        yield self.heard.job
        yield self.notices.job
        yield self.tokens.job
        yield self.shared_broker.job
        yield self.following.job
        yield Job("applying a revocation", every(IDLE, store.finish_evicting), node.evicting)
        yield Job("letting claims lapse", every(_TICK_S, store.apply_clock))
        merging = partial(release.merge_for_old_hosts, node)
        yield Job("merging releases for older hosts", merging, node.trust_changed)
        expiring = partial(receipts.expire, node)
        yield Job("forgetting idempotency keys", every(_EXPIRE_RECEIPTS_S, expiring))
        yield Job("trying the disk again", every(_NOW_AND_THEN_S, store.can_write))
        yield Job("ending idle workers", every(_NOW_AND_THEN_S, node.verifier.release_if_idle))
        if store.path:
            yield Job("keeping room on the disk", every(_NOW_AND_THEN_S, store.keep_room))
            yield Job("checking the database's files", every(_TICK_S, store.check_files))
        if self._retention:
            due = self._retention.request()
            compacting = partial(compaction.compact_on_schedule, node, self.scrubber, due)
            yield Job("the scheduled compaction", compacting)


def _ledger(parts: Parts, db: Connection) -> Ledger:
    return Ledger(
        db,
        parts.keyring.cluster,
        parts.clock_us,
        parts.functions,
        INDEX,
        parts.open_trust_file(),
        parts.keyring.identity().reads,
    )


@asynccontextmanager
async def running(parts: Parts) -> AsyncIterator[Service]:
    keyring = parts.keyring
    name = keyring.chain()[1].body.name  # a damaged key file is found before anything is opened
    store = await Store.open(parts.database, partial(_ledger, parts), parts.connect)
    service = Service(parts, store, name)
    try:
        await service.start()
        yield service
    finally:
        with suppress(ReplicaError):  # its job has reported that
            await service.briefing.conversations.save()
        await service.node.close()
        await service.meaning.close()
        await service.shared_broker.close()  # after the link has said farewell
        await service.search.file.close()


def _sweep(home: Home) -> None:
    """What a crash left may hold a copy of the database, and so what is later erased."""
    for folder in (*home.path.glob(f"{SCRATCH_PREFIX}*"), *home.path.glob("restoring-*")):
        shutil.rmtree(folder)
    for file in home.path.glob(f"{RESCUED}.partial*"):
        file.unlink()


@contextmanager
def parts_of(home: Home, environ: Mapping[str, str] | None = None) -> Iterator[Parts]:
    """Lock a home, and read its config and keys."""
    has_keys = key_path(home.path, "member").exists
    if not (has_keys() or home.move.exists()):
        raise homes.without_keys(home)
    with locked(home):
        if home.move.exists():
            move.swap_files(home)
        if not has_keys():
            raise homes.without_keys(home)
        config = environment.overlay(config_file.of_home(home), environ or {})
        keyring = Keyring.load(home.path)
        settings_of(config.broker, home.path)  # a mistake is found before anything is opened
        _sweep(home)
        yield Parts(
            keyring,
            config,
            home.database,
            MqttLink,
            installed_functions(),
            workers=default_workers(),
            model=config.llm.access(home.path) if config.llm else None,
            open_trust_file=partial(trust_file.open_file, home.trust_file),
            move_in=partial(move.bring_in, home=home) if home.move.exists() else None,
            project=home.project,
        )
