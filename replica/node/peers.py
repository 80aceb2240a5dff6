"""What a replica knows of its peers at one instant. All questions about them are put to this."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from crypto.trust import Trust
from replica.api.status import PeerState
from replica.node.clock import NOTICEABLE_S, Clock
from replica.node.links import Route
from sync import limits, peers
from sync.messages import Aside, Feature, Lane
from sync.peers import FOREVER, NEVER, Path
from sync.protocol import Protocol

DISCOVERY_S = 1.0
"""How long after connecting peers are given to make themselves known."""
_DOUBT_S = 8.0
"""How long after connecting a peer is waited for that answers nothing, or has no grant here."""


class Peer(Struct, frozen=True, kw_only=True):
    """One run of another replica. Times are on the event loop's clock."""

    run: bytes
    key: bytes
    name: str
    member: bytes | None
    """Its first key, if it has a grant here."""
    state: PeerState
    is_present: bool
    is_member: bool
    is_admin: bool
    is_complete: bool
    """Whether it says that it has caught up itself."""
    has_left: bool
    may_hold_more: bool
    has_excluded_ops: bool
    pull_failure: str | None
    features: int
    pin: bytes
    ops: int
    clock_offset_s: float
    """How far its clock is ahead of ours."""
    aside: Aside | None
    brokers: bytes
    """A digest of what it can tell of brokers."""
    paths: tuple[Path, ...]
    """The brokers that it is heard on or, if it is away, was."""
    first_heard: float
    heard_at: float
    contact_at: float

    @property
    def has_answered(self) -> bool:
        return self.contact_at != NEVER

    @property
    def disputes_our_clock(self) -> bool:
        return abs(self.clock_offset_s) > NOTICEABLE_S


class Pulled(Struct, frozen=True):
    """How an act's own pull went."""

    unfinished: tuple[str, ...]
    """The members in reach that it could not finish with."""
    missed: tuple[str, ...]
    """The other active members that it did not hear, for whatever reason."""
    was_online: bool = True


class Peers(Struct, frozen=True, kw_only=True):
    now: float
    runs: tuple[Peer, ...]
    others: Mapping[bytes, str]
    """The name of every other active member, by its first key."""
    unconsulted: Mapping[bytes, str]
    """Those that have not been pulled from since the daemon started, or a purge was undone."""
    ephemeral: frozenset[bytes]
    has_link: bool
    is_online: bool
    """With any broker."""
    unreached: frozenset[Path]
    """The brokers that should be connected, and are not."""
    silent: frozenset[Path]
    """Those that take what we publish, and do not deliver it."""
    online_for_s: float
    first_online_ago_s: float
    hears_newer_protocol: bool
    is_member: bool
    is_complete: bool
    """Whether this database is a cluster's first, or has caught up since it was made."""
    clock: Clock
    pulled: Pulled | None = None

    @property
    def present(self) -> list[Peer]:
        return [peer for peer in self.runs if peer.is_present]

    @property
    def members(self) -> list[Peer]:
        """Those in reach."""
        return [peer for peer in self.runs if peer.is_present and peer.is_member]

    @property
    def admins(self) -> list[Peer]:
        return [peer for peer in self.members if peer.is_admin]

    @property
    def worth_waiting_for(self) -> list[Peer]:
        """The members in reach and, for a while, those that may turn out to be such."""
        in_doubt = self.online_for_s < _DOUBT_S
        return [
            peer
            for peer in self.runs
            if (peer.is_present and peer.is_member)
            or (in_doubt and peer.state != "revoked" and peer.may_hold_more)
        ]

    @property
    def hears_every_broker(self) -> bool:
        return self.is_online and not (self.unreached or self.silent)

    @property
    def has_looked_around(self) -> bool:
        return self.online_for_s >= DISCOVERY_S

    @property
    def has_caught_up(self) -> bool:
        """With every peer in reach, one of which is complete itself."""
        awaited = self.worth_waiting_for
        return (
            self.has_looked_around
            and not any(peer.may_hold_more for peer in awaited)
            and any(peer.is_complete and self.has_all_of(peer) for peer in awaited)
        )

    def has_all_of(self, peer: Peer) -> bool:
        """Whether, at some moment of this run, nothing was left to fetch from an active member."""
        return self.is_member and peer.is_present and peer.is_member and not peer.may_hold_more

    def lacking(self, feature: Feature) -> list[str]:
        """The members in reach whose version lacks a feature."""
        return sorted({peer.name for peer in self.members if not peer.features & feature})


def look(
    protocol: Protocol,
    now: float,
    clock_us: int,
    *,
    routes: Mapping[Path, Route],
    is_complete: bool,
    first_online_at: float,
    clock: Clock,
) -> Peers:
    session = protocol.session
    trust, own = session.trust, session.identity.key.public
    names = other_members(trust, own)
    consulted = _first_keys(trust, protocol.puller.pulled_from)
    return Peers(
        now=now,
        runs=tuple(look_at(protocol, peer, now, clock_us) for peer in session.peers.values()),
        others=names,
        unconsulted={key: name for key, name in names.items() if key not in consulted},
        ephemeral=frozenset(filter(trust.members.is_ephemeral, names)),
        has_link=bool(routes),
        is_online=protocol.online,
        unreached=frozenset(p for p in routes if routes[p].is_expected and p not in session.paths),
        silent=frozenset(
            path
            for path, connection in session.connections.items()
            if now - connection.unechoed_since > limits.ECHO_TIMEOUT_S
        ),
        online_for_s=now - protocol.online_since,
        first_online_ago_s=now - first_online_at,
        hears_newer_protocol=now - protocol.newer_version_at < limits.PRESENCE_S,
        is_member=trust.members.is_active(own),
        is_complete=is_complete,
        clock=clock,
    )


def look_at(protocol: Protocol, peer: peers.Peer, now: float, clock_us: int) -> Peer:
    trust = protocol.session.trust
    standing = trust.members.keys.get(peer.key)
    return Peer(
        run=peer.run,
        key=peer.key,
        name=trust.label(peer.key) or peer.name,
        member=standing.first_key if standing else None,
        state=state_of(protocol, peer, now),
        is_present=peer.is_present(now),
        is_member=protocol.session.is_member(peer),
        is_admin=peer.state.admin,
        is_complete=peer.state.complete,
        has_left=peer.has_left,
        may_hold_more=_may_hold_more(protocol, peer, now),
        has_excluded_ops=peer.state.excluded is not None,
        pull_failure=peer.pull_failure,
        features=peer.state.features,
        pin=peer.state.pin or trust.cluster,
        ops=peer.state.ops,
        clock_offset_s=peer.clock_minus_now_s + now - clock_us / 1e6,
        aside=peer.aside,
        brokers=peer.brokers,
        paths=tuple(peer.paths(now) if peer.is_present(now) else peer.trails),
        first_heard=peer.first_heard,
        heard_at=peer.heard_at,
        contact_at=peer.contact_at,
    )


def state_of(protocol: Protocol, peer: peers.Peer, now: float) -> PeerState:
    members = protocol.session.trust.members
    if peer.key in members.keys and not members.is_active(peer.key):
        return "revoked"
    if not peer.is_present(now):
        return "away"
    if peer.key not in members.keys:
        return "untrusted"
    shared = protocol.puller.trie(Lane.OPS, peer)
    if shared is not None and peer.state.roots[Lane.OPS] == shared.root:
        return "in_sync"
    return "failing" if peer.pull_failure else "syncing"


def other_members(trust: Trust, own: bytes) -> dict[bytes, str]:
    members, ours = trust.members, _first_keys(trust, [own])
    return {s.first_key: members.labels[s.key] for s in members.active if s.first_key not in ours}


def _first_keys(trust: Trust, keys: Iterable[bytes]) -> set[bytes]:
    known = trust.members.keys
    return {known[key].first_key for key in keys if key in known}


def _may_hold_more(protocol: Protocol, peer: peers.Peer, now: float) -> bool:
    if not peer.is_present(now):
        return peer.challenge_at != FOREVER  # it was heard, and its answer may be on the way
    pulled = peer.settled.get(Lane.OPS)
    if pulled and pulled.complete == peer.state.complete:
        return False
    return not protocol.puller.has_nothing_new(peer, now)
