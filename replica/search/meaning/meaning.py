"""Keeps a model running and the documents embedded. Whatever goes wrong, words still work."""

import asyncio
import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from replica.errors import ReplicaError
from replica.facts import changes
from replica.facts.changes import Handle
from replica.node.jobs import AT_ONCE, DONE, IDLE, Job
from replica.node.signal import Signal
from replica.problems import Code, Problem
from replica.search import documents, texts
from replica.search.file import EMBEDDED, NUMBER
from replica.search.index import SearchIndex
from replica.search.meaning.embedder import Embedder, ModelError
from replica.search.meaning.messages import Ready
from replica.search.ranking import Sense
from replica.store.bodies import ClaimAdded
from replica.store.database import get_meta, set_meta
from replica.store.transaction import Snapshot

if TYPE_CHECKING:
    from replica.search.meaning.vectors import Signs

log = logging.getLogger(__name__)

REST_AFTER_S = 120.0
_STEP = 16
_WORTH_WAITING_FOR = 64
"""A search waits for this many new documents to be embedded, and goes ahead of any more."""
_RETRY_S = 2.0, 600.0
_REPORT_EVERY_S = 10.0
_LOADING_S = 8.0
"""For this long after a start, the model is worth waiting for."""
_REMEMBERED, _SHORT_CHARS = 4096, 1000
_CHANGED = "the search model changed, so claims are found by words until it has read them"


class Meaning:
    """Without a model's name, it does nothing."""

    def __init__(self, index: SearchIndex, name: str | None, *, rests: bool = False) -> None:
        """With `rests`, the model's process ends when it is idle, and starts again on demand."""
        self.name, self._rests = name, rests
        self.model: Ready | None = None
        self._index, self._embedder = index, Embedder(name or "")
        harm = f"search is by words alone: the model {name} can't be used"
        wake = Signal(index.changed)
        self.job = Job("the search model", self._run, wake, _RETRY_S, harm, Code.MODEL_UNUSABLE)
        self._report_at = 0.0
        self._was_replaced = False
        self._signs: tuple[object, Signs] | None = None
        self._recent: dict[str, bytes] = {}
        self._turn, self._tried = asyncio.Lock(), asyncio.Event()
        self._loading_until = asyncio.get_running_loop().time() + _LOADING_S

    @property
    def progress(self) -> str | None:
        return self._embedder.progress

    @property
    def is_expected(self) -> bool:
        """Whether vectors are on their way, and so are worth waiting for."""
        return self.name is not None and self.job.failure is None

    def problems(self) -> Iterator[Problem]:
        if self._was_replaced and not self.job.failure:
            yield Problem(Code.MODEL_CHANGED, _CHANGED)

    async def pending(self) -> int:
        """Documents without a vector, and 1 more while the model is not loaded."""
        if self.name is None:
            return 0
        waiting = await self._index.file.read(documents.count_after, EMBEDDED)
        return waiting if self.model else waiting + 1

    async def loading(self) -> None:
        """An agent that starts the daemon writes at once, and asks for look-alikes only then."""
        if self.name and not self._tried.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._loading_until):
                    await self._tried.wait()

    async def close(self) -> None:
        self.model = None
        await self._embedder.stop()

    async def _run(self) -> float | None:
        if self.name is None:
            return DONE
        try:
            return await self._fill(self.model) if self.model else await self._load()
        except ReplicaError:
            await self.close()
            raise
        finally:
            self._tried.set()

    async def _load(self) -> float:
        model = await self._embedder.start()
        from replica.search.meaning import vectors  # noqa: F401 - so that no search waits for numpy

        async with self._turn:
            self._was_replaced |= await self._index.file.write(_adopt, model.fingerprint)
        self.model = model
        self._recent.clear()
        self._index.node.spawn(self._wake_at_its_end())
        log.info("the search model %s is loaded", self.name)
        if self._was_replaced:
            log.warning("%s", _CHANGED)
        return AT_ONCE

    async def _wake_at_its_end(self) -> None:
        await self._embedder.ended()
        self.job.wake.fire()

    async def _fill(self, model: Ready) -> float:
        self._embedder.check()
        if not await self._index.in_the_background(lambda: self._step(model)):
            self._was_replaced, self._report_at = False, 0.0
            return await self._embedder.rest_after(REST_AFTER_S) if self._rests else IDLE
        now = asyncio.get_running_loop().time()
        if now > self._report_at:
            if self._report_at:
                log.info("embedding claims for search: %s to go", f"{await self.pending():,}")
            self._report_at = now + _REPORT_EVERY_S
        return AT_ONCE

    async def _step(self, model: Ready) -> bool:
        """Whether there was anything to do."""
        async with self._turn:
            index, generation = self._index, self._index.generation
            if not (waiting := await index.read_now(documents.after, EMBEDDED, _STEP)):
                return False
            is_last = len(waiting) < _STEP  # the newest claims are the ones that writers ask about
            said = await index.node.store.read(_texts, list(waiting.values()), reader="search")
            made = [await self._embed(text, remember=is_last) if text else None for text in said]
            await index.write(
                generation, _store, model.fingerprint, dict(zip(waiting, made, strict=True))
            )
            return True

    async def sense(self, text: str, *, remember: bool = True) -> Sense | None:
        """For comparing documents with a text. None if there is no model to do it with."""
        if (model := self.model) is None:
            return None
        with suppress(ModelError):
            await self.catch_up()
            return self.sense_of(model, await self._embed(text, remember=remember))
        return None

    async def catch_up(self) -> None:
        """Embed what was just written, unless that is a lot."""
        await self._index.refresh()
        with suppress(ReplicaError):  # such as a full disk
            if (model := self.model) and (waiting := await self.pending()) <= _WORTH_WAITING_FOR:
                for _ in range(0, waiting, _STEP):
                    await self._step(model)

    def sense_of(self, model: Ready, vector: bytes) -> Sense:
        from replica.search.meaning import vectors

        if self._signs is None or self._signs[0] != (model, self._index.generation):
            self._signs = (model, self._index.generation), vectors.Signs()
        return vectors.TextSense(model, self._signs[1], vector)

    async def compare(self, some: Sequence[str], others: Sequence[str]) -> list[list[float]] | None:
        """The likeness of each of some short texts to each of the others."""
        if (model := self.model) is None:
            return None
        from replica.search.meaning import vectors

        with suppress(ModelError):
            against = [await self._embed(text) for text in others]
            return [vectors.likeness(model, await self._embed(text), against) for text in some]
        return None

    async def likeness_of_some(self, text: str, others: Sequence[str]) -> dict[str, float]:
        """Of those that the model has read, and of a few more each time."""
        known = [other for other in others if other in self._recent]
        new = [o for o in others if o not in self._recent and len(o) < _SHORT_CHARS][-_STEP:]
        if (model := self.model) is None or not (text.strip() and (some := known + new)):
            return {}
        from replica.search.meaning import vectors

        with suppress(ModelError):
            against = [await self._embed(other) for other in some]
            asked = await self._embed(text, remember=False)
            return dict(zip(some, vectors.likeness(model, asked, against), strict=True))
        return {}

    async def _embed(self, text: str, *, remember: bool = True) -> bytes:
        vector = self._recent.pop(text, None) or await self._embedder.embed(text)
        if remember and len(text) < _SHORT_CHARS:
            self._recent[text] = vector
            if len(self._recent) > _REMEMBERED:
                del self._recent[next(iter(self._recent))]
        return vector


def _texts(snapshot: Snapshot, handles: Sequence[Handle]) -> list[str | None]:
    entries = (changes.now(snapshot.db, handle).entry for handle in handles)
    return [
        texts.parts(entry.body).sentence if entry and isinstance(entry.body, ClaimAdded) else None
        for entry in entries
    ]


def _adopt(db: sqlite3.Connection, fingerprint: str) -> bool:
    """Whether the vectors were another model's."""
    if (was := get_meta(db, "model")) == fingerprint:
        return False
    db.execute("DELETE FROM vectors")
    set_meta(db, "model", fingerprint)
    set_meta(db, EMBEDDED, 0)
    documents.compare_again(db)
    return was is not None


def _store(db: sqlite3.Connection, fingerprint: str, made: dict[int, bytes | None]) -> None:
    _adopt(db, fingerprint)
    db.executemany(
        "INSERT OR REPLACE INTO vectors SELECT ?, ? FROM documents WHERE n = ?",
        ((found, vector, found & NUMBER) for found, vector in made.items() if vector),
    )
    set_meta(db, EMBEDDED, max(found & NUMBER for found in made))
