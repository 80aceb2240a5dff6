"""Which brokers to use, as a pure function of the config, the trust and what members have said.

1. The config's broker and the replica's own are always used. With `learn = false`, no other is.
2. Then come the cluster's, which admins sign, and then those that active, full members offer.
3. A password goes only to the address that it came with. Sources that name one address share a
   link, which tries each of their passwords. A member's offer changes no other kind of broker.
4. A config that an invitation wrote names some member's broker. That one is dropped with the
   member's offer, or by an admin's removal, if another is left.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Literal, NamedTuple

from msgspec import Struct

from crypto.statements import BrokerSet
from crypto.trust import Trust
from replica.addresses import Address
from sync.endpoint import Access, Endpoint, EndpointError
from sync.limits import MAX_BROKERS
from sync.messages import Brokers, Login, Offer
from sync.peers import Path

Source = Literal["config", "own", "cluster", "here", "member"]
SHARED_USER = "replica"


class Remembered(Struct, frozen=True):
    offer: Offer
    told_by: bytes
    """Another member's word only stands in until the owner is heard."""
    former: Offer | None = None
    """From before a move. It is tried until the new address has answered."""


class Known(Struct, frozen=True, omit_defaults=True):
    """What outlasts a restart."""

    offers: tuple[Remembered, ...] = ()
    logins: tuple[Login, ...] = ()
    orders: tuple[BrokerSet, ...] = ()
    """A copy of the admins', for a database that is lost or old."""
    added: tuple[Login, ...] = ()
    """By hand, for this host alone."""
    inviter: tuple[Path, bytes] | None = None
    """The config's broker, and the member that was heard to offer it."""
    shut_out: bytes | None = None
    """A digest of the members who had been revoked when our broker's password was made."""


class Own(NamedTuple):
    offer: Offer
    access: Access
    """From this machine."""


class Settings(NamedTuple):
    access: Access | None = None
    is_shared: bool = False
    learns: bool = True


class Choice(NamedTuple):
    source: Source
    ways: tuple[Access, ...]
    is_shared: bool
    is_expected: bool = True
    offer: Offer | None = None


def shared_url(address: object) -> str:
    return f"mqtt://{SHARED_USER}@{address}"


def place_of(url: str) -> Path | None:
    with suppress(EndpointError):
        return Endpoint.parse(url).place
    return None


def offered_place(offer: Offer) -> Path | None:
    """None for anything but a host and a port."""
    with suppress(ValueError):
        return place_of(shared_url(Address.parse(offer.address)))
    return None


def path_of(access: Access) -> Path:
    return access.endpoints[0].place


def access_to(url: str, username: str | None = None, password: str | None = None) -> Access:
    return Access((Endpoint.parse(url),), username, lambda: password)


def is_shared(login: Login) -> bool:
    return login.url.startswith(shared_url("")) and login.password is None


def in_force(orders: Iterable[BrokerSet]) -> dict[Path, BrokerSet]:
    """`orders` are by op id. A URL with a query may hold a secret, and so counts for nothing."""
    ordered = sorted((o for o in orders if "?" not in o.url), key=lambda order: order.version)
    return {place: order for order in ordered if (place := place_of(order.url))}


def may_offer(trust: Trust, member: bytes, *, is_sure: bool) -> bool:
    """A replica that is unsure of its trust must still reach those who can tell it."""
    members = trust.members
    if member not in members.keys:
        return not is_sure
    return members.keys[member].reads is None and any(map(members.is_active, members.line(member)))


def live_offers(known: Known, trust: Trust, *, is_sure: bool) -> list[Remembered]:
    """Owners' own words first, and then in one order on every host."""
    live = (
        held
        for held in known.offers
        if all(may_offer(trust, key, is_sure=is_sure) for key in (held.offer.member, held.told_by))
    )
    return sorted(live, key=lambda held: (held.told_by != held.offer.member, held.offer.member))


def to_tell(known: Known, offers: Iterable[Remembered], own: Own | None) -> Brokers:
    heard = islice((h.offer for h in offers if h.told_by == h.offer.member), MAX_BROKERS)
    every = sorted((*heard, *([own.offer] if own else ())), key=lambda offer: offer.member)
    return Brokers(tuple(every), known.logins[:MAX_BROKERS])


def choose(
    settings: Settings, own: Own | None, known: Known, offers: Iterable[Remembered]
) -> dict[Path, Choice]:
    """In the order in which invitations name them."""
    orders, offers = in_force(known.orders), [*offers]
    removed = {place for place, order in orders.items() if order.removed}
    chosen = dict[Path, Choice]()

    def take(choice: Choice) -> None:
        if (was := chosen.get(path := path_of(choice.ways[0]))) is None:
            chosen[path] = choice
        elif was.is_shared:
            source = choice.source if was.source == "config" else was.source
            ways, is_expected = (*choice.ways, *was.ways), was.is_expected or choice.is_expected
            chosen[path] = Choice(source, ways, True, is_expected, was.offer or choice.offer)
        elif choice.source != "member":  # who has no say in how another's broker is entered
            chosen[path] = was._replace(ways=(*choice.ways, *was.ways))

    others = [Choice("own", (own.access,), True, offer=own.offer)] if own else []
    if settings.learns:
        learnt = (*_ordered(orders, known.logins), *_added(known), *_offered(offers))
        unwanted = removed | {offered_place(own.offer) if own else None}
        others += [c for c in learnt if path_of(c.ways[0]) not in unwanted][:MAX_BROKERS]
    if access := settings.access:
        path = path_of(access)
        inviter = known.inviter[1] if known.inviter and known.inviter[0] == path else None
        has_ended = inviter is not None and all(held.offer.member != inviter for held in offers)
        if not (
            settings.is_shared and (has_ended or path in removed) and settings.learns and others
        ):
            is_expected = not (others and (inviter or path in removed)) or not settings.learns
            take(Choice("config", (access,), settings.is_shared, is_expected))
    for choice in others:
        take(choice)
    return chosen


def _ordered(orders: Mapping[Path, BrokerSet], logins: Iterable[Login]) -> Iterator[Choice]:
    by_digest = {login.digest: login for login in logins}
    for order in (order for order in orders.values() if not order.removed):
        login = by_digest.get(order.login or b"")
        if order.login is None and order.url.startswith(shared_url("")):
            continue  # it only undoes the removal of a member's broker
        if order.login is None:
            yield Choice("cluster", (access_to(order.url),), False)
        elif login and login.url == order.url:
            yield Choice("cluster", (access_to(order.url, login.username, login.password),), False)


def _added(known: Known) -> Iterator[Choice]:
    for login in known.added:
        access = access_to(login.url, login.username, login.password)
        yield Choice("here", (access,), is_shared(login))


def _offered(offers: Iterable[Remembered]) -> Iterator[Choice]:
    every = [(held.offer, True) for held in offers]
    for offer, is_current in (*every, *((held.former, False) for held in offers if held.former)):
        access = access_to(shared_url(Address.parse(offer.address)), password=offer.password)
        yield Choice("member", (access,), True, is_current, offer)
