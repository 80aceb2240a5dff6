"""What each conversation was told. It is ids and counts alone, local, bounded and short-lived.

It is kept in `search.db` a moment after each change. Losing it only makes a fact be told again.
"""

import asyncio
import copy
import sqlite3
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from hashlib import sha256
from weakref import WeakValueDictionary

import msgspec
from msgspec import Struct

from replica.errors import ReplicaError
from replica.limits import MAX_CONVERSATIONS, MAX_TOLD
from replica.node.jobs import IDLE, Job
from replica.search.index import SearchIndex

_KEPT_US = 7 * 86400 * 1_000_000


def digest(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:24]


class Conversation(Struct, omit_defaults=True):
    caller: str
    """A digest of its token's name, if it has one."""
    place: str
    """A digest of its namespace."""
    began_at: int
    looked_at: int
    """Both are seqs: of the newest claim when it began, and when its writes were last sought."""
    used_us: int = 0
    told: dict[str, None] = {}
    watched: dict[str, str] = {}
    """The claims that it was told or wrote, each with how it stood as far as it knows."""
    heard_upto: tuple[int, int, str] | None = None
    """The daemon's run, its count of commits and the branch, when no news was last left."""
    asked_about: list[str] = []
    """The claims that it was asked to correct or confirm."""
    is_briefed: bool = False
    work: int = 0
    has_stored: bool = False
    was_asked: bool = False


class Conversations:
    def __init__(self, index: SearchIndex) -> None:
        self._index, self._node = index, index.node
        self._known: dict[str, Conversation] = {}
        self._unsaved = set[str]()
        self._turns = WeakValueDictionary[str, asyncio.Lock]()
        self.job = Job("keeping conversations", self.save)

    async def load(self) -> None:
        with suppress(ReplicaError):  # the index's own job reports that
            self._known = await self._index.read_now(_load)

    def last_began(self, conversation: Conversation) -> int | None:
        """When the latest other conversation in the same place did."""
        others = (c for c in self._known.values() if c.is_briefed and c.place == conversation.place)
        return max((c.began_at for c in others), default=None)

    @asynccontextmanager
    async def turn(
        self, name: str, namespace: str | None, newest: int, until: float | None = None
    ) -> AsyncIterator[Conversation]:
        """Changes count only if the answer is in time, since a late one is never read.

        Without a name, nothing is kept.
        """
        key, caller = digest(name), digest(name.rpartition("\n")[0])
        async with self._turns.setdefault(key, asyncio.Lock()):
            known = self._known.get(key)
            state = copy.deepcopy(known) or Conversation(
                caller, digest(namespace or ""), newest, newest
            )
            yield state
            if name and (until is None or time.monotonic() < until):
                state.told = dict([*state.told.items()][-MAX_TOLD:])
                state.watched = dict([*state.watched.items()][-MAX_TOLD:])
                state.used_us = self._node.clock_us()
                self._known.pop(key, None)
                self._known[key] = state
                self._unsaved.add(key)
                self._trim()
                self.job.wake.fire()

    def _trim(self) -> None:
        """The oldest of whoever has the most goes first, so one token can't crowd out the rest."""
        now_us = self._node.clock_us()
        going = [key for key, c in self._known.items() if abs(now_us - c.used_us) > _KEPT_US]
        if len(self._known) - len(going) > MAX_CONVERSATIONS:
            ((most, _),) = Counter(c.caller for c in self._known.values()).most_common(1)
            going.append(next(key for key, c in self._known.items() if c.caller == most))
        for key in going:
            self._known.pop(key, None)
            self._unsaved.add(key)

    async def save(self) -> float:
        self._trim()
        if changed := {key: self._known.get(key) for key in self._unsaved}:
            self._unsaved = set()
            try:
                await self._index.write(self._index.generation, _store, changed)
            except BaseException:
                self._unsaved.update(changed)
                raise
        return IDLE


def _load(db: sqlite3.Connection) -> dict[str, Conversation]:
    found = {}
    for key, state in db.execute("SELECT id, state FROM conversations"):
        with suppress(ValueError):
            found[key] = msgspec.msgpack.decode(state, type=Conversation)
    return dict(sorted(found.items(), key=lambda pair: pair[1].used_us))


def _store(db: sqlite3.Connection, changed: dict[str, Conversation | None]) -> None:
    db.executemany("DELETE FROM conversations WHERE id = ?", zip(changed))
    rows = ((key, msgspec.msgpack.encode(state)) for key, state in changed.items() if state)
    db.executemany("INSERT INTO conversations VALUES (?, ?)", rows)
