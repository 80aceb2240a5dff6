"""One replica's parts, wired together, and the work that it does unasked."""

import logging
import shutil
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from replica.daemon import config as config_file
from replica.daemon import environment, homes
from replica.daemon.config import Config
from replica.daemon.homes import locked
from replica.daemon.sharing import Sharing
from replica.errors import ReplicaError
from replica.facts.chat import Model
from replica.facts.events import Watchers
from replica.facts.index import KeyIndex
from replica.facts.llm import ModelResolver
from replica.facts.plugins import installed_functions
from replica.facts.reads import Reader
from replica.facts.writing import receipts
from replica.home import Home
from replica.membership import audit, release
from replica.membership.entry import invitations, welcoming
from replica.membership.entry.retiring import Retiring
from replica.membership.keyring import Keyring, admit_grants, key_path
from replica.membership.rotation import Rotation
from replica.membership.tokens import Tokens
from replica.memory.contracts import Functions
from replica.node.features import Features
from replica.node.node import SCRATCH_PREFIX, Node
from replica.node.verifier import Verifier, default_workers
from replica.retention import backups, compaction
from replica.retention.scrubbing import Scrubber
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.search.rivals.suspects import Suspects
from replica.store import trust_file
from replica.store.database import Connect, Connection, open_threaded
from replica.store.ledger import Ledger
from replica.store.signer import Signer
from replica.store.store import Store
from replica.times import parse_duration, wall_clock_us
from sync.link import Link
from sync.mqtt import MqttLink

log = logging.getLogger(__name__)

INDEX = KeyIndex()

_TICK_S = 1.0
_EXPIRE_RECEIPTS_EVERY = 300


@dataclass(frozen=True)
class Parts:
    """What a replica is made of. Without a path, its database lives in memory."""

    keyring: Keyring
    config: Config = field(default_factory=Config)
    database: Path | None = None
    link: Link | None = None
    functions: Functions = field(default_factory=Functions)
    clock_us: Callable[[], int] = wall_clock_us
    connect: Connect = open_threaded
    workers: int = 0
    model: Model | None = None
    open_trust_file: trust_file.Open = trust_file.open_file
    connect_search: Connect = open_threaded


class Service:
    def __init__(self, parts: Parts, store: Store, name: str) -> None:
        keyring = self.keyring = parts.keyring
        config, admin = parts.config, keyring.admin.key if keyring.admin else None
        signer = Signer(keyring.member.key, admin)
        verifier = Verifier(keyring.cluster, parts.workers)
        node = self.node = Node(
            name, store, signer, verifier, keyring.identity, parts.link, keyring.directory
        )
        after_s = parse_duration(config.rotate_after) if config.rotate_after else None
        self.rotation = Rotation(node, keyring, after_s)
        self.reader = Reader(node, ModelResolver(parts.model, store) if parts.model else None)
        self.search = SearchIndex(node)
        self.meaning = Meaning(self.search, config.search.locate(keyring.directory))
        self.suspects = Suspects(self.search, self.meaning)
        self.scrubber = Scrubber(node, self.search)
        self._connect_search = parts.connect_search
        self._retention = config.retention
        self.sharing = Sharing(node, config)
        self.features = Features(node)
        self.tokens = Tokens(node)
        self.retiring = Retiring(node)
        self.watchers = Watchers(node)
        node.on_trust_change = self._trust_changed
        node.on_control = partial(audit.log_acts, node)
        node.replication.on_note = self.rotation.receive
        node.replication.on_join = partial(welcoming.answer_join, node)

    def _trust_changed(self) -> None:
        self.rotation.wake.fire()
        self.retiring.wake.fire()

    async def start(self) -> None:
        node = self.node
        await self.search.open(self._connect_search)
        await admit_grants(node, self.keyring)
        await node.store.write(invitations.move_out_of_database)
        await backups.merge_rescued(node)
        await node.completeness.load()
        if self.keyring.is_first_start:
            await node.completeness.declare()
            self.keyring.end_first_start()
        await self.rotation.promote_granted()
        await self.sharing.start()
        await node.replication.relink()
        node.spawn(node.replication.shares.run())
        node.spawn(node.completeness.run())
        node.spawn(self.rotation.run())
        node.spawn(self.retiring.run())
        node.spawn(self._keep_house())
        node.spawn(self.search.run())
        node.spawn(self.meaning.run())
        node.spawn(self.suspects.run())
        node.spawn(self.scrubber.run())
        if self._retention:
            node.spawn(
                compaction.compact_on_schedule(node, self.scrubber, self._retention.request())
            )

    async def _keep_house(self) -> None:
        store, ticks, last_error = self.node.store, 0, None
        while True:
            try:
                await store.check_files()
                await store.finish_evicting()
                await store.apply_clock()
                await self.features.note()
                await release.merge_for_old_hosts(self.node)
                if ticks % _EXPIRE_RECEIPTS_EVERY == 0:
                    await store.write(receipts.expire)
                await self.node.verifier.release_if_idle()
            except ReplicaError as error:
                if error.message != last_error:
                    log.error("housekeeping failed, and will be tried again: %s", error)
                last_error = error.message
            ticks += 1
            await self.node.evicting.wait(_TICK_S)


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
        await service.node.close()
        await service.sharing.close()  # after the link has said farewell
        await service.search.file.close()


@contextmanager
def parts_of(home: Home, environ: Mapping[str, str] | None = None) -> Iterator[Parts]:
    """Lock a home, and read its config and keys."""
    if not key_path(home.path, "member").exists():
        raise homes.without_keys(home)
    with locked(home):
        config = environment.overlay(config_file.load(home.config), environ or {})
        keyring = Keyring.load(home.path)
        link = MqttLink(config.broker.access(home.path), keyring.cluster) if config.broker else None
        for left_by_a_crash in home.path.glob(SCRATCH_PREFIX + "*"):
            shutil.rmtree(left_by_a_crash)
        yield Parts(
            keyring,
            config,
            home.database,
            link,
            installed_functions(),
            workers=default_workers(),
            model=config.llm.access(home.path) if config.llm else None,
            open_trust_file=partial(trust_file.open_file, home.trust_file),
        )
