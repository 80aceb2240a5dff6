"""For each scope in use, the ids of the ops that both this replica and such a member may read.

They are in memory, as the op-set's own trie is. One pass over the ops builds those that are
missing, behind other work. Until then, nothing is served to members of that scope.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

from crypto.patterns import fits
from crypto.statements import Scope
from replica.node.jobs import IDLE, Job
from replica.store import ops
from replica.store.store import Store
from replica.store.transaction import Changes, Snapshot
from sync.digest import IdTrie

_REMEMBERED_NAMESPACES = 4096

_Placed = tuple[bytes, str | None]


class _Sorter:
    def __init__(self, own: Scope, tries: dict[Scope, IdTrie]) -> None:
        self.tries, self._own = tries, own
        self._readers = lru_cache(_REMEMBERED_NAMESPACES)(self._find_readers)

    def _find_readers(self, namespace: str | None) -> list[Scope]:
        if namespace is None:  # a control op, which every member holds
            return [*self.tries]
        return [s for s in self.tries if fits(s, namespace)] if fits(self._own, namespace) else []

    def add(self, placed: Iterable[_Placed]) -> None:
        for scope, ids in self._grouped(placed).items():
            self.tries[scope].add(ids)

    def apply(self, changes: Changes) -> None:
        # One whose namespace is not known is leaving, and so may leave them all.
        placed = [(op_id, changes.namespaces.get(op_id)) for op_id in changes.ops]
        self.add(op for op in placed if changes.ops[op[0]])
        for scope, ids in self._grouped(op for op in placed if not changes.ops[op[0]]).items():
            self.tries[scope].remove(ids)

    def _grouped(self, placed: Iterable[_Placed]) -> dict[Scope, list[bytes]]:
        groups = defaultdict[Scope, list[bytes]](list)
        for op_id, namespace in placed:
            for scope in self._readers(namespace):
                groups[scope].append(op_id)
        return groups


class ScopeTries:
    def __init__(self, store: Store, own: Scope, on_ready: Callable[[], None]) -> None:
        self.tries: dict[Scope, IdTrie] = {}
        self._store, self._own, self._on_ready = store, own, on_ready
        self._sorter = _Sorter(own, {})
        self._missed: list[Changes] | None = None
        """Commits since the last step of a build."""
        self.job = Job("working out what scoped members may read", self._step)

    def _wanted(self) -> frozenset[Scope]:
        scopes = self._store.control.trust.scopes
        return scopes - {None} if self._own is None else scopes

    def committed(self, changes: Changes) -> None:
        if self.tries:
            self._sorter.apply(changes)
        if self._missed is not None:
            self._missed.append(changes)
        if self._wanted() != self.tries.keys():
            self.job.wake.fire()

    async def _step(self) -> float:
        wanted = self._wanted()
        for scope in self.tries.keys() - wanted:
            del self.tries[scope]
        self._sorter = _Sorter(self._own, {**self.tries})
        if missing := sorted(wanted - self.tries.keys(), key=lambda scope: scope or ()):
            await self._build(missing)
            self._sorter = _Sorter(self._own, {**self.tries})
            self._on_ready()
        return IDLE

    async def _build(self, scopes: Sequence[Scope]) -> None:
        new, after = _Sorter(self._own, {scope: IdTrie() for scope in scopes}), b""
        missed: list[Changes] = []
        self._missed = missed
        try:
            while some := await self._store.read(_next_ops, after, reader="peers"):
                new.add(some)
                after = some[-1][0]
                # After the read's, which may have been taken before any of these.
                while missed:
                    new.apply(missed.pop(0))
            for changes in missed:
                new.apply(changes)
        finally:
            self._missed = None
        self.tries.update(new.tries)


def _next_ops(snapshot: Snapshot, after: bytes) -> list[_Placed]:
    return ops.namespaces_after(snapshot.db, after)
