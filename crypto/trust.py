"""Every trust decision, as a pure function of the statements seen and the pinned root.

The rules, from the top down. docs/architecture.md gives their reasons.

1. A home pins one root. Its ops count, and so do those of earlier roots that it lists (`Roots`).
2. The pin moves unasked only to a root that the pinned one endorsed: once, and never back.
3. Root grants and revokes admins, and admins grant and revoke members (`Rank`). No rank has a say
   over its own, so one pass decides everything, and the order of arrival can't matter.
4. A grant that names a predecessor continues that holder, with its name and its scope.
5. A revocation covers a key and all its successors, but for the one line that it spares.
6. An op of a covered key counts only if every revocation keeps it, by id (`Standing.excludes`).
   One whose keep lists are not all here yet ends the key, and excludes nothing.
7. A release replaces a revocation with one that keeps more. Releases of one revocation add up.
8. Only admins purge, set contracts and brokers, and order rotations. Only members sign data ops,
   and only in the namespaces that they may both write and read (`Trust.judge`).
9. No rule reads a clock: a thief chooses the time on the ops that it signs.
"""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from crypto.envelope import Header, Op, Reason, Signed, check
from crypto.ids import IdList, split_ids, to_text
from crypto.patterns import fits
from crypto.statements import (
    BrokerOrder,
    Grant,
    Handover,
    Listing,
    Order,
    Revocation,
    Scope,
    Statement,
    Succession,
    read_statement,
)

_ADMIN_ONLY_KINDS = frozenset({"Purged", "ContractSet", "RotationOrdered"})
_SUFFIX_CHARS = 8


@dataclass(frozen=True)
class Cover:
    """A revocation that covers a key. `lists` is None until all its keep lists are here."""

    revocation: Revocation
    lists: tuple[IdList, ...] | None

    def excludes(self, op_id: bytes) -> bool:
        return self.lists is not None and not any(op_id in kept for kept in self.lists)


@dataclass
class Standing:
    """What is known of one granted key."""

    key: bytes
    first_key: bytes
    name: str
    grants: list[Grant] = field(default_factory=list)
    covers: list[Cover] = field(default_factory=list)

    @property
    def revoked(self) -> bool:
        return bool(self.covers)

    @property
    def is_retired(self) -> bool:
        """Revoked for having been away, and for nothing else."""
        said = [cover.revocation.body for cover in self.covers]
        return bool(said) and all(body.retired and body.spare is None for body in said)

    @property
    def predecessor(self) -> bytes | None:
        return self.grants[0].body.succeeds

    @cached_property
    def namespaces(self) -> tuple[str, ...]:
        """The patterns that it may write, over all its grants."""
        writable = (g.body.namespaces for g in self.grants if g.body.role == "writer")
        return tuple(dict.fromkeys(pattern for patterns in writable for pattern in patterns))

    @property
    def reads(self) -> Scope:
        return self.grants[0].body.reads

    def may_write(self, namespace: str) -> bool:
        return fits(self.namespaces, namespace) and fits(self.reads, namespace)

    @cached_property
    def families(self) -> list[list[Cover]]:
        """The whole covers. Releases of one revocation are together, and any other is alone."""
        grouped: defaultdict[object, list[Cover]] = defaultdict(list)
        for cover in self.covers:
            said = cover.revocation
            # Only marked releases add up, since the first release lets unmarked ones cancel out.
            family = (said.body.key, said.body.spare, said.origin) if said.body.release else said
            if cover.lists is not None:
                grouped[family].append(cover)
        return list(grouped.values())

    def objections(self, op_id: bytes) -> list[list[Cover]]:
        """The families that exclude an op. Within one, any release may keep it."""
        return [f for f in self.families if all(cover.excludes(op_id) for cover in f)]

    def excludes(self, op_id: bytes) -> bool:
        # Every family must keep the op, so a thief's own generous list saves nothing.
        return bool(self.covers) and len(self.objections(op_id)) > 0

    def _basis(self) -> tuple[list[bytes], list[bytes]]:
        in_force = [c.revocation.op_id for c in self.covers if c.lists is not None]
        return [grant.op_id for grant in self.grants], in_force


class Rank:
    """The keys of one rank, from the statements of the rank above that count."""

    def __init__(self, statements: Sequence[Statement], *, admins: bool) -> None:
        self.keys: dict[bytes, Standing] = {}
        self.successors: dict[bytes, list[bytes]] = {}
        grants = [s for s in statements if isinstance(s, Grant)]
        self._grant([grant for grant in grants if (grant.body.role == "admin") == admins])
        self._revoke(statements)

    def _grant(self, grants: Sequence[Grant]) -> None:
        # Walking outward from first keys leaves out a rotation whose predecessor has no grant.
        following: defaultdict[bytes | None, list[Grant]] = defaultdict(list)
        for grant in grants:
            following[grant.body.succeeds].append(grant)
        queue = deque(following.pop(None, ()))
        while queue:
            grant = queue.popleft()
            key, earlier = grant.body.key, grant.body.succeeds
            # Neither a rotation nor a second grant changes a scope. That takes a new member.
            if any(
                k in self.keys and self.keys[k].reads != grant.body.reads
                for k in (key, earlier or key)
            ):
                continue
            if key not in self.keys:
                self.keys[key] = (
                    Standing(key, key, grant.body.name)
                    if earlier is None
                    else Standing(key, self.keys[earlier].first_key, self.keys[earlier].name)
                )
                queue.extend(following.pop(key, ()))
            self.keys[key].grants.append(grant)
            if earlier is not None and key not in self.successors.setdefault(earlier, []):
                self.successors[earlier].append(key)

    def _revoke(self, statements: Sequence[Statement]) -> None:
        lists = {s.op_id: s.ids for s in statements if isinstance(s, Listing) and not s.purges}
        covers = [
            Cover(s, tuple(lists[i] for i in s.body.keep))
            if all(i in lists for i in s.body.keep)
            else Cover(s, None)
            for s in statements
            if isinstance(s, Revocation)
        ]
        # A replacement without its lists replaces nothing yet, or excluded ops would flicker back.
        replaced = {
            (cover.revocation.body.key, earlier)
            for cover in covers
            if cover.lists is not None
            for earlier in cover.revocation.body.replaces
        }
        for cover in covers:
            body = cover.revocation.body
            if (body.key, cover.revocation.op_id) not in replaced:
                for key in self.line(body.key, spare=body.spare):
                    self.keys[key].covers.append(cover)

    def line(self, key: bytes, *, spare: bytes | None = None) -> list[bytes]:
        """A key and all its successors, less the line that starts at `spare`."""
        found = [key] if key in self.keys else []
        seen = {key, spare}
        for earlier in found:
            later = [k for k in self.successors.get(earlier, ()) if k not in seen]
            seen.update(later)
            found.extend(later)
        return found

    def ancestry(self, key: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Each key before this one, newest first, with the one that took its place."""
        while (earlier := self.keys[key].predecessor) is not None:
            yield earlier, key
            key = earlier

    def is_ephemeral(self, key: bytes) -> bool:
        return key in self.keys and self.keys[self.keys[key].first_key].grants[0].body.ephemeral

    def is_active(self, key: bytes) -> bool:
        return key in self.keys and not self.keys[key].revoked

    @property
    def active(self) -> list[Standing]:
        return [standing for standing in self.keys.values() if not standing.revoked]

    @cached_property
    def labels(self) -> Mapping[bytes, str]:
        """Each key's name. Holders of one name get a key suffix, unless one alone is active."""
        holders = [s for s in self.keys.values() if s.key == s.first_key]
        active = {s.first_key for s in self.active}
        named = Counter(s.name for s in holders)
        named_active = Counter(s.name for s in holders if s.key in active)

        def label(s: Standing) -> str:
            if named[s.name] == 1 or (s.first_key in active and named_active[s.name] == 1):
                return s.name
            return f"{s.name}~{to_text(s.first_key)[:_SUFFIX_CHARS]}"

        return {key: label(standing) for key, standing in self.keys.items()}

    @cached_property
    def unmerged_releases(self) -> list[list[Revocation]]:
        """Releases of one revocation that keep different ops. The first release keeps neither's."""
        grouped: defaultdict[object, dict[Revocation, None]] = defaultdict(dict)
        for standing in self.keys.values():
            for said in (c.revocation for c in standing.covers if c.lists is not None):
                if said.body.replaces:
                    grouped[said.body.key, said.body.spare, said.origin][said] = None
        return [[*g] for g in grouped.values() if len({frozenset(r.body.keep) for r in g}) > 1]

    def judged_otherwise(self, before: "Rank") -> list[bytes]:
        """The keys whose ops may get another verdict than they got under `before`."""
        return [
            key
            for key in {**before.keys, **self.keys}
            if key not in before.keys
            or key not in self.keys
            or before.keys[key]._basis() != self.keys[key]._basis()
        ]


class Pin(NamedTuple):
    """The root that one home trusts. No op can settle a duel between its owner and its thief."""

    key: bytes
    former: frozenset[bytes] = frozenset()
    spent: frozenset[bytes] = frozenset()
    """Those that have handed over here already."""

    def moved_to(self, key: bytes, *, handed_over: bool) -> "Pin":
        return Pin(
            key, self.former | {self.key}, self.spent | {self.key} if handed_over else self.spent
        )


class Roots:
    """The pinned root, and what it has let stand of those before it."""

    def __init__(self, cluster: bytes, pin: Pin, statements: Sequence[Statement]) -> None:
        self.cluster, self.pin = cluster, pin
        every = [s for s in statements if isinstance(s, Succession)]
        # Only the pinned root's own word counts, so the thief of an earlier one can add nothing.
        own = [said for said in every if said.author == pin.key]
        self.line = (*dict.fromkeys(key for said in own for key in said.body.earlier), pin.key)
        self.kept = frozenset(op_id for said in own for op_id in split_ids(said.body.ids))
        self.successions = [said for said in every if self.counts(said.author, said.op_id)]

    def counts(self, author: bytes, op_id: bytes) -> bool:
        return author == self.pin.key or (author in self.line and op_id in self.kept)

    @property
    def is_known(self) -> bool:
        """False until a pinned root's statement arrives. Nothing earlier counts meanwhile."""
        return self.pin.key == self.cluster or len(self.line) > 1

    def hands_over_to(self, said: Statement | None) -> bool:
        """Whether the pin moves to that statement's author unasked: once, and forward only."""
        return (
            isinstance(said, Succession)
            and said.body.earlier[-1] == self.pin.key
            and self.pin.key not in self.pin.spent
            and said.author not in (self.cluster, *self.line, *self.pin.spent)
            and said.body.handover(said.author).is_signed(self.cluster)
        )

    @cached_property
    def handovers(self) -> tuple[Handover, ...]:
        found = (said.body.handover(said.author) for said in self.successions)
        return tuple(
            sorted((h for h in found if h.signature), key=lambda h: self.line.index(h.new))
        )

    def anchors(self, handovers: Iterable[Handover]) -> set[bytes]:
        """The roots whose chains let a stranger fetch trust, and so learn where it stands."""
        known = {self.cluster, *self.line, *self.pin.former}
        for handover in handovers:
            if (
                handover.old in known
                and handover.new not in known
                and handover.is_signed(self.cluster)
            ):
                known.add(handover.new)
        return known


class Trust:
    """The standing of every key in a cluster. Frozen once built."""

    def __init__(
        self, cluster: bytes, statements: Iterable[Statement] = (), pin: Pin | None = None
    ) -> None:
        self.cluster = cluster
        ordered = sorted(statements, key=lambda statement: statement.op_id)
        self.roots = Roots(cluster, pin or Pin(cluster), ordered)
        self.admins = Rank(
            [s for s in ordered if self.roots.counts(s.author, s.op_id)], admins=True
        )
        by_admins = [s for s in ordered if self._judge_admin(s.author, s.op_id) is None]
        self.members = Rank(by_admins, admins=False)
        self.purges = {s.op_id: s.ids for s in by_admins if isinstance(s, Listing) and s.purges}
        self.erasures = tuple(s.op_id for s in by_admins if isinstance(s, Listing) and s.erases)
        self.to_rotate = frozenset(k for s in by_admins if isinstance(s, Order) for k in s.keys)
        self.brokers = tuple(s.body for s in by_admins if isinstance(s, BrokerOrder))

    @cached_property
    def scopes(self) -> frozenset[Scope]:
        """Those of the active members."""
        return frozenset(standing.reads for standing in self.members.active)

    def is_purged(self, op_id: bytes) -> bool:
        """Whether a purge names this id. Only data ops can be purged: the caller checks that."""
        lasts, lists = self._purges_by_last_id
        return any(op_id in ids for ids in lists[bisect_left(lasts, op_id) :])

    @cached_property
    def _purges_by_last_id(self) -> tuple[list[bytes], list[IdList]]:
        """Ids start with their time, so a new op is past the end of every list."""
        lists = sorted((ids for ids in self.purges.values() if ids), key=lambda ids: ids.last)
        return [ids.last for ids in lists], lists

    def judge(self, op_id: bytes, header: Header) -> Reason | None:
        """Why a correctly signed op does not count, or None if it does."""
        author = header.author
        if header.namespace is not None:
            member = self.members.keys.get(author)
            if member is None:
                return self._outside_rank(author)
            if not member.may_write(header.namespace):
                return Reason.NOT_PERMITTED
            return Reason.REVOKED_KEY if member.excludes(op_id) else None
        if author in self.roots.line:
            may = header.kind not in _ADMIN_ONLY_KINDS and self.roots.counts(author, op_id)
            return None if may else Reason.NOT_PERMITTED
        if author not in self.admins.keys:
            return self._outside_rank(author)
        return self._judge_admin(author, op_id)

    def _judge_admin(self, author: bytes, op_id: bytes) -> Reason | None:
        admin = self.admins.keys.get(author)
        if admin is None:
            return Reason.UNKNOWN_KEY
        return Reason.REVOKED_KEY if admin.excludes(op_id) else None

    def _outside_rank(self, author: bytes) -> Reason:
        return Reason.UNKNOWN_KEY if self.label(author) is None else Reason.NOT_PERMITTED

    def label(self, key: bytes) -> str | None:
        if key in self.roots.line:
            return "root"
        return self.members.labels.get(key) or self.admins.labels.get(key)

    def rank_of(self, key: bytes) -> Literal["root", "admin", "member"] | None:
        if key in self.roots.line:
            return "root"
        return (
            "member" if key in self.members.keys else "admin" if key in self.admins.keys else None
        )

    def lineage(self, key: bytes) -> list[Op]:
        """Every op needed to show that a member's or an admin's key counts, oldest first."""
        found = {said.op_id: said.op for said in self.roots.successions}
        pending = [(self.members if key in self.members.keys else self.admins, key)]
        while pending:
            rank, key = pending.pop()
            grant = rank.keys[key].grants[0]
            if grant.op_id not in found:
                found[grant.op_id] = grant.op
                if grant.body.succeeds is not None:
                    pending.append((rank, grant.body.succeeds))
                if rank is self.members:
                    pending.append((self.admins, grant.author))
        return [found[op_id] for op_id in sorted(found)]


def read_statements(cluster: bytes, ops: Iterable[Op]) -> list[Statement]:
    checked = (check(op, cluster) for op in ops)
    return [said for op in checked if isinstance(op, Signed) and (said := read_statement(op))]


def find_chain(
    cluster: bytes, key: bytes, ops: Iterable[Op], roots: Collection[bytes] | None = None
) -> tuple[Grant, Grant] | None:
    """Among `ops`, a root's grant to an admin and that admin's grant to the member `key`.

    A chain shows that the key was once let in. It says nothing about revocations. By default the
    roots are the first, and any whose statement is among the ops.
    """
    statements = read_statements(cluster, ops)
    if roots is None:
        later = [said for said in statements if isinstance(said, Succession)]
        roots = {cluster, *(key for said in later for key in (said.author, *said.body.earlier))}
    grants = [statement for statement in statements if isinstance(statement, Grant)]
    admins = {g.body.key: g for g in grants if g.author in roots and g.body.role == "admin"}
    for grant in grants:
        if grant.body.key == key and grant.body.role != "admin" and grant.author in admins:
            return admins[grant.author], grant
    return None


def follow_handovers(cluster: bytes, pin: Pin, statements: Sequence[Statement]) -> Pin:
    """Where a pin ends up by itself."""
    while True:
        roots = Roots(cluster, pin, statements)
        if (said := next(filter(roots.hands_over_to, statements), None)) is None:
            return pin
        pin = pin.moved_to(said.author, handed_over=True)
