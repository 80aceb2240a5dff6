"""Chooses whom to pull from, one peer at a time, trust before data."""

import logging
from collections.abc import Callable, Mapping
from itertools import count

from crypto.statements import Scope
from sync import limits
from sync.digest import IdTrie
from sync.messages import UNKNOWN, Lane
from sync.pacing import FrameSize
from sync.peers import FOREVER, NEVER, Peer, Settled
from sync.pull import Pull
from sync.session import Session

log = logging.getLogger(__name__)

_FEW_OPS = 200
_FIRST_GAP_S = 0.05


class Puller:
    def __init__(
        self,
        session: Session,
        tries: Mapping[Lane, IdTrie],
        size: FrameSize,
        wants_excluded: Callable[[Peer], bool],
        shares: Mapping[Scope, IdTrie],
    ) -> None:
        self.current: Pull | None = None
        self.pulled_from: set[bytes] = set()
        """The keys of peers whose whole op-set has been here at some moment."""
        self._wants_excluded = wants_excluded
        self._session = session
        self._tries, self._shares = tries, shares
        self._size = size
        self._partial: dict[bytes, bytes] = {}
        self._numbers = count()
        self._recent_roots: dict[tuple[Lane, bytes], None] = {}
        self._announced: bytes | None = None
        self._was_complete = False
        self._look_at = FOREVER
        self._rest_until = self._evicting_until = self._outsider_pulled_at = NEVER
        self._gap_s = _FIRST_GAP_S
        self._removed, self._void_until = 0, NEVER

    @property
    def deadline(self) -> float:
        return self.current.deadline if self.current else self._look_at

    def trie(self, lane: Lane, peer: Peer | None) -> IdTrie | None:
        """Our ids of the kind that both we and that peer may hold. Every answer comes from it."""
        if peer is None or lane is Lane.TRUST or not self._session.is_restricted(peer):
            return self._tries[lane]
        if lane is Lane.EXCLUDED:  # only admins need it, and they are never scoped
            return self._tries[lane] if peer.reads is None else None
        return self._shares.get(peer.reads) if self._session.is_member(peer) else None

    def root(self, lane: Lane, peer: Peer | None = None) -> bytes:
        """Our root, remembered: a peer that shows an earlier one has nothing that we lack."""
        if (trie := self.trie(lane, peer)) is None:
            return UNKNOWN
        root = trie.root
        self._recent_roots[lane, root] = None
        if len(self._recent_roots) > limits.MAX_RECENT_ROOTS:
            del self._recent_roots[next(iter(self._recent_roots))]
        return root

    def forget_roots(self) -> None:
        """Ops were removed, so earlier op-sets are no longer subsets of this one."""
        self._recent_roots.clear()
        for peer in self._session.peers.values():
            peer.settled.clear()

    def forget_pulls(self, now: float) -> None:
        """A purge was undone, so any peer may hold ops that were destroyed or turned away here."""
        self.pulled_from.clear()
        self._void_until = now

    def removed(self, count: int, now: float) -> None:
        """Peers are about to remove those ops too. Until then, a pull would bring them all back."""
        self.forget_roots()
        self._removed = count + (self._removed if now < self._evicting_until else 0)
        wait_s = min(limits.MAX_EVICTION_WAIT_S, self._removed * limits.EVICTION_S_PER_OP)
        self._evicting_until = max(self._evicting_until, now + wait_s)

    def look(self, now: float) -> None:
        """Our roots, or our trust in any peer, may have changed."""
        self._look_at = min(self._look_at, max(now, self._rest_until))

    def heard(self, peer: Peer, now: float) -> None:
        """A peer told its roots. Checking it alone keeps a hello cheap in a large cluster."""
        if peer.is_present(now) and (Lane.OPS, peer.state.roots[Lane.OPS]) in self._recent_roots:
            self.pulled_from.add(peer.key)
        if self.current is not None:
            return
        if self.lane_to_pull(peer, now) is None:
            peer.pull_failure = None  # what that pull was after came by another way
        else:
            self.look(now)

    def hurry(self, now: float) -> None:
        self._rest_until, self._gap_s = NEVER, _FIRST_GAP_S
        self.look(now)

    def stop_waiting_for_evictions(self) -> None:
        self._evicting_until = NEVER

    def lane_to_pull(self, peer: Peer, now: float) -> Lane | None:
        session = self._session
        if self._differs(peer, Lane.TRUST, now):
            return Lane.TRUST
        if not session.trust.members.is_active(session.identity.key.public):
            return None
        lanes = [Lane.OPS] if session.is_member(peer) and self._differs(peer, Lane.OPS, now) else []
        if self._offers_excluded(peer):
            lanes.append(Lane.EXCLUDED)
        # In turns, since either may differ for as long as someone keeps writing.
        began = {lane: settled.began for lane, settled in peer.settled.items()}
        return min(lanes, key=lambda lane: began.get(lane, NEVER), default=None)

    def has_nothing_new(self, peer: Peer, now: float) -> bool:
        roots = self.root(Lane.OPS, peer), peer.state.roots[Lane.OPS]
        is_undecided = UNKNOWN in roots and self._session.is_member(peer)
        return not is_undecided and self.lane_to_pull(peer, now) is None

    def _differs(self, peer: Peer, lane: Lane, now: float) -> bool:
        ours, theirs = self.root(lane, peer), peer.state.roots[lane]
        if UNKNOWN in (ours, theirs):
            return False
        known = lane in peer.settled and peer.settled[lane].covers(ours, theirs, now)
        return not known and (lane, theirs) not in self._recent_roots

    def _offers_excluded(self, peer: Peer) -> bool:
        """These sets need never be equal, so each of the peer's is pulled once."""
        theirs, settled = peer.state.excluded, peer.settled.get(Lane.EXCLUDED)
        if theirs is None or (settled and theirs in settled.theirs):
            return False
        return self._wants_excluded(peer) and theirs != self._tries[Lane.EXCLUDED].root

    def advance(self, now: float, *, may_ask: bool) -> None:
        if self.current:
            peer = self._session.peers.get(self.current.run)
            if self.current.expire(now) and peer:
                peer.path_to_ask(now, another=True)
            if peer is None or not peer.is_present(now):
                self.current.abandon("it went away")
            elif self.current.lane is Lane.EXCLUDED and not self._wants_excluded(peer):
                self.current.cut_short()
            elif not self._session.is_member(peer):
                self.current.demand_progress(now)
            if self.current.finished:
                self._finish(self.current, peer, now)
        if self.current is None and now >= self._look_at:
            self._start(now)
        if self.current and may_ask:
            peer = self._session.peers[self.current.run]
            for request in self.current.requests(now):
                self._session.send(peer, request, peer.path_to_ask(now))
            if self.current.finished:  # its last tasks turned out to need no request
                self._finish(self.current, peer, now)

    def _start(self, now: float) -> None:
        self._look_at = FOREVER
        due: list[tuple[tuple[float, float], bytes, Lane]] = []
        for peer in self._session.peers.values():
            if peer.is_present(now) and (lane := self.lane_to_pull(peer, now)) is not None:
                if now >= (ready_at := self._ready_at(peer, lane)):
                    due.append((self._place_in_line(peer), peer.run, lane))
                else:
                    self._look_at = min(self._look_at, ready_at)
        if due:
            _, run, lane = min(due)
            # What a scoped peer holds as excluded is compared with all of ours.
            trie, state = self.trie(lane, peer := self._session.peers[run]), peer.state
            trie = self._tries[lane] if trie is None else trie
            self._announced, self._was_complete = state.root(lane), state.complete
            self.current = Pull(run, lane, trie, self._size, self._partial, self._numbers, now)

    def _place_in_line(self, peer: Peer) -> tuple[float, float]:
        """Runs of keys that are not members share one turn, since a thief can start any number."""
        if self._session.is_member(peer):
            return peer.pulled_at, NEVER
        return self._outsider_pulled_at, max(peer.pulled_at, peer.first_heard)

    def _ready_at(self, peer: Peer, lane: Lane) -> float:
        # The wait has an end, since trust can differ for good, as with a peer whose disk is full.
        surplus = peer.state.ops - len(self.trie(Lane.OPS, peer) or ())  # a purge is no trust op
        differs = peer.state.roots[Lane.TRUST] != self._tries[Lane.TRUST].root
        lags = lane is Lane.OPS and (differs or surplus > min(self._removed // 2, _FEW_OPS))
        return max(peer.pulled_at + peer.penalty_s, self._evicting_until if lags else NEVER)

    def _finish(self, pull: Pull, peer: Peer | None, now: float) -> None:
        self.current = None
        if peer is None or not self._session.is_member(peer):
            self._outsider_pulled_at = now
        if peer is not None:
            peer.pulled_at, peer.pull_failure = now, pull.failure
            is_void = pull.began <= self._void_until
            if pull.failure is None and pull.their_root is not None and not is_void:
                peer.penalty_s = 0.0
                ours, theirs = self.root(pull.lane, peer), (self._announced, pull.their_root)
                peer.settled[pull.lane] = Settled(ours, theirs, pull.began, self._was_complete)
                if pull.lane is Lane.OPS:
                    self.pulled_from.add(peer.key)
            elif pull.failure and peer.is_present(now):
                peer.penalty_s = min(limits.MAX_PEER_PENALTY_S, max(0.5, 2 * peer.penalty_s))
                log.warning("gave up a pull from %r: %s", peer.name, pull.failure)
            if pull.added:
                log.info("pulled %d ops from %r", pull.added, peer.name)
        # Under steady writes roots always differ, if only by pushes still on their way.
        self._gap_s = _FIRST_GAP_S if pull.added else min(limits.MAX_PULL_GAP_S, 2 * self._gap_s)
        self._rest_until = now if pull.added else now + self._gap_s
        self._look_at = self._rest_until
