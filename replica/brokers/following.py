"""Keeps a replica's links in line with `known.choose`, and trades news of brokers with members.

A hello has a digest of what its sender can tell. A member that lacks that asks for it, in a direct
frame, until it has the answer. So a cluster with nothing to tell spends nothing on this.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace as with_fields
from functools import partial

import msgspec
from msgspec.structs import replace

from replica.addresses import Address
from replica.api.brokers import Broker
from replica.brokers import known as rules
from replica.brokers import passes
from replica.brokers.known import Choice, Known, Own, Remembered, Settings
from replica.errors import ReplicaError, refused
from replica.membership.entry.invitations import Entrance
from replica.node.jobs import IDLE, UNFINISHED, Job
from replica.node.last_heard import LastHeard
from replica.node.links import Route
from replica.node.node import Node
from replica.node.peers import Peer, Peers
from replica.node.problems import ABOUT_SHARED, WITH_A_LOGIN
from replica.node.signal import Signal
from replica.problems import Code, Problem
from replica.store.database import scalar
from replica.store.store import Priority
from replica.store.transaction import Transaction
from sync.endpoint import Access, EndpointError
from sync.limits import MAX_BROKERS
from sync.link import OpenLink
from sync.messages import AskBrokers, Brokers, Feature, Offer
from sync.peers import Path
from sync.session import Identity

_ASK_AGAIN_S = 0.5, 5.0
_LINGER_S = 5.0
"""A link that is dropped may be the only way by which some members can learn why."""
_MOST_OFFERS = 8 * MAX_BROKERS


class Following:
    def __init__(
        self,
        node: Node,
        heard: LastHeard,
        identity: Callable[[], Identity],
        settings: Settings,
        open_link: OpenLink | None,
    ) -> None:
        """After a change to `settings`, `own` or `known`, call `apply`."""
        self.node, self.settings, self.open_link = node, settings, open_link
        self.own: Own | None = None
        self.known = self._saved = Known()
        self.chosen: dict[Path, Choice] = {}
        self._identity, self._last_heard = identity, heard
        self._told = Brokers((), ())
        self._heard: dict[bytes, Brokers] = {}
        """By run."""
        self._asked_at = 0.0
        self._lingering: dict[Path, float] = {}
        wake = Signal(node.replication.told, node.trust_changed)
        self.job = Job("following the brokers", self._step, wake, _ASK_AGAIN_S)

    async def load(self) -> None:
        self.known = self._saved = await self.node.store.write(_load, priority=Priority.PROMPT)

    async def save(self) -> None:
        if (known := self.known) != self._saved:
            await self.node.store.write(_store, known, priority=Priority.PROMPT)
            self._saved = known

    @property
    def member(self) -> bytes:
        """This replica's first key."""
        key = self.node.signer.member.public
        standing = self.node.trust.members.keys.get(key)
        return standing.first_key if standing else key

    async def apply(self) -> None:
        node, replication = self.node, self.node.replication
        is_sure = replication.complete and node.trust.members.is_active(node.signer.member.public)
        self._take_orders(is_sure)
        offers = rules.live_offers(self.known, node.trust, is_sure=is_sure)
        self.chosen = rules.choose(self.settings, self.own, self.known, offers)
        self._told = rules.to_tell(self.known, offers, self.own)
        replication.tell_of_brokers(self._told.digest)
        routes = dict[Path, Route]()
        for path, choice in self.chosen.items():
            about = choice.is_shared, choice.is_expected, choice.source
            if was := replication.routes.get(path):
                routes[path] = Route(was.link, *about)
            elif self.open_link:
                link = self.open_link(partial(self._ways, path, choice), node.trust.cluster)
                routes[path] = Route(link, *about)
        now, until = replication.now(), self._lingering
        ended = (
            p
            for p, was in replication.routes.items()
            if p not in routes and was.link.state.is_connected
        )
        self._lingering = {p: at for p in ended if (at := until.get(p, now + _LINGER_S)) > now}
        if self._lingering.keys() - until.keys():
            self.job.wake.fire()
        going = {p: replication.routes[p]._replace(is_expected=False) for p in self._lingering}
        replication.routes = routes | going
        await replication.relink()

    def _take_orders(self, is_sure: bool) -> None:
        known = self.known
        orders = rules.in_force((*(() if is_sure else known.orders), *self.node.trust.brokers))
        wanted = {order.login for order in orders.values() if order.login}
        at_hand = (
            *known.logins,
            *(login for said in self._heard.values() for login in said.logins),
        )
        logins = {login.digest: login for login in at_hand}
        kept = tuple(logins[digest] for digest in sorted(wanted & logins.keys()))
        self.known = replace(known, orders=tuple(orders.values()), logins=kept)

    def _ways(self, path: Path, at_first: Choice) -> Sequence[Access]:
        choice = self.chosen.get(path, at_first)
        if not choice.is_shared or choice.source == "own":
            return choice.ways
        return *choice.ways, self.by_pass(choice.ways[0])

    def by_pass(self, access: Access) -> Access:
        first = access.endpoints[0]
        address = str(Address(first.host, first.port))
        return with_fields(
            access,
            endpoints=(first,),
            username=rules.SHARED_USER,
            read_password=lambda: passes.make(self._identity(), address, self.node.clock_us()),
        )

    def receive(self, peer: Peer, note: AskBrokers | Brokers) -> None:
        if peer.is_member and isinstance(note, AskBrokers):
            self.node.replication.send(peer.run, self._told)
        elif peer.is_member and isinstance(note, Brokers):
            self._heard[peer.run] = note
            self.job.wake.fire()

    async def _step(self) -> float:
        peers = self.node.peers()
        by_age = sorted(peers.runs, key=lambda peer: peer.first_heard)
        latest = {peer.member: peer for peer in by_age if peer.is_member and peer.has_answered}
        self._heard = {p.run: self._heard[p.run] for p in by_age if p.run in self._heard}
        unheard = []
        for member, peer in latest.items():
            said = self._heard.get(peer.run) if peer.brokers else Brokers((), ())
            if said and said.digest == peer.brokers:
                if member and member != self.member:
                    self._learn(member, said.offers)
            elif peer.brokers != self._told.digest and peers.is_member and not peer.has_left:
                unheard.append(peer)
        is_moving = self._end_moves()
        await self.apply()
        if unheard and peers.now - self._asked_at >= _ASK_AGAIN_S[0] / 2:
            self._asked_at = peers.now
            for peer in (peer for peer in unheard if peer.is_present):
                self.node.replication.send(peer.run, AskBrokers())
        await self.save()
        return UNFINISHED if unheard or is_moving or self._lingering else IDLE

    def _learn(self, teller: bytes, offers: Sequence[Offer]) -> None:
        known, trust = self.known, self.node.trust
        if not (offers or known.offers) or not rules.may_offer(trust, teller, is_sure=True):
            return
        held = {one.offer.member: one for one in known.offers}
        was = held.pop(teller, None)
        for offer in filter(rules.offered_place, offers):
            if offer.member == teller:
                has_moved = was and was.offer.address != offer.address and was.told_by == teller
                former = (was.former or (was.offer if has_moved else None)) if was else None
                held[teller] = Remembered(offer, teller, former)
                known = self._with_its_owner(known, offer)
            elif offer.member not in (*held, self.member) and not self._is_heard(offer.member):
                held[offer.member] = Remembered(offer, teller)
        if len(held) > _MOST_OFFERS:
            every = replace(known, offers=tuple(held.values()))
            live = rules.live_offers(every, trust, is_sure=True)[:_MOST_OFFERS]
            held = {one.offer.member: one for one in live}
        self.known = replace(known, offers=tuple(held[member] for member in sorted(held)))

    def _is_heard(self, member: bytes) -> bool:
        return any(peer.member == member and peer.has_answered for peer in self.node.peers().runs)

    def _with_its_owner(self, known: Known, offer: Offer) -> Known:
        """An address that was typed in, or came in an invitation, turns out to be a member's."""
        place, (access, is_shared, _) = rules.offered_place(offer), self.settings
        added = (a for a in known.added if not rules.is_shared(a) or rules.place_of(a.url) != place)
        is_inviter = access and is_shared and place == rules.path_of(access)
        # An older host offers nothing, so a member could claim that one's broker unopposed.
        is_open = not (known.inviter and known.inviter[0] == place) and not (
            is_inviter and self._last_heard.known_to_lack(Feature.BROKERS)
        )
        inviter = (place, offer.member) if place and is_inviter and is_open else known.inviter
        return replace(known, added=tuple(added), inviter=inviter)

    def _end_moves(self) -> bool:
        """Whether any broker's new address has yet to answer."""
        routes = self.node.replication.routes

        def settled(held: Remembered) -> Remembered:
            route = routes.get(rules.offered_place(held.offer) or "") if held.former else None
            return replace(held, former=None) if route and route.link.state.is_connected else held

        self.known = replace(self.known, offers=tuple(map(settled, self.known.offers)))
        return any(not choice.is_expected and choice.offer for choice in self.chosen.values())

    # What others are told

    def find(self, url: str) -> Path | None:
        place = rules.place_of(url)
        for path, choice in self.chosen.items():
            named = {endpoint.place for way in choice.ways for endpoint in way.endpoints}
            if place in named or (choice.offer and place == rules.offered_place(choice.offer)):
                return path
        return None

    def listed(self) -> tuple[Broker, ...]:
        def describe(choice: Choice, route: Route) -> Broker:
            state, offer = route.link.state, choice.offer
            url = rules.shared_url(offer.address) if offer else state.url or ""
            owner = self.node.trust.label(offer.member) if offer else None
            return Broker(url, state.is_connected, choice.source, owner, state.error)

        routes = self.node.replication.routes
        return tuple(
            describe(choice, routes[p]) for p, choice in self.chosen.items() if p in routes
        )

    def problems(self, peers: Peers) -> Iterator[Problem]:
        """A member in reach would tell the login."""
        held = {login.digest for login in self.known.logins}
        for path, order in rules.in_force(self.known.orders).items():
            is_lacking = order.login and order.login not in held and path not in self.chosen
            if is_lacking and self.settings.learns and not peers.members:
                fix = f"replica broker add {order.url} {WITH_A_LOGIN}"
                why = f"this host lacks the password of the cluster's broker. Run `{fix}`"
                yield Problem(Code.BROKER_UNREACHABLE, why, fix)

    def reminders(self, peers: Peers) -> Iterator[str]:
        down = [p for p, choice in self.chosen.items() if p in peers.unreached and choice.offer]
        if down and peers.is_online and peers.has_looked_around and not peers.members:
            yield f"no member is in reach, nor is the broker at {min(down)}. {ABOUT_SHARED}"
        for path, order in rules.in_force(self.known.orders).items():
            if order.removed and (held := self.find(order.url)):
                is_own = self.chosen[held].source == "own"
                how = f"run `replica broker remove {path}`" if is_own else "edit config.toml"
                yield f"an admin has removed the broker {path}. To stop using it here, {how}"

    def entrance(self, url: str | None) -> Entrance:
        """The first broker that is connected, unless one is asked for."""
        routes = {p: route for p, route in self.node.replication.routes.items() if p in self.chosen}
        if not routes:
            raise refused(
                "newcomers join over the broker, and config.toml names none; "
                "`replica share` runs one"
            )
        usual = min(
            routes, key=lambda p: (not routes[p].link.state.is_connected, not routes[p].is_expected)
        )
        if (path := self.find(url) if url else usual) is None:
            raise refused("that broker is not in use here; see `replica broker list`")
        choice, shown = self.chosen[path], routes[path].link.state.url
        if choice.offer and choice.is_shared:
            return Entrance(rules.shared_url(choice.offer.address), choice.offer.password)
        whole = (e.whole_url for way in choice.ways for e in way.endpoints if e.url == shown)
        try:
            password = choice.ways[0].read_password() if choice.is_shared else None
        except EndpointError as error:
            raise ReplicaError("invalid_config", str(error)) from None
        return Entrance(next(whole, shown or path), password)


def _load(tx: Transaction) -> Known:
    held = scalar(tx.trust_file, "SELECT known FROM brokers")
    try:
        return msgspec.msgpack.decode(held, type=Known) if held else Known()
    except ValueError:  # members tell it all again
        return Known()


def _store(tx: Transaction, known: Known) -> None:
    row = (msgspec.msgpack.encode(known),)
    tx.trust_file.execute("INSERT OR REPLACE INTO brokers VALUES (1, ?)", row)
