"""`broker add` and `broker remove`, and whom a change of brokers would leave behind."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

from msgspec.structs import replace

from crypto.statements import BrokerSet
from replica.addresses import Address
from replica.api import brokers as api
from replica.api import plans
from replica.api.membership import Revocation, RevokeRequest
from replica.brokers import known as rules
from replica.brokers.following import Following
from replica.errors import ReplicaError, invalid, refused
from replica.membership import revocation
from replica.membership.members import find_holder
from replica.node import waiting
from replica.node.last_heard import LastHeard
from replica.node.peers import Peers
from replica.printable import name_some
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.endpoint import Access, Endpoint, EndpointError
from sync.frames import RUN_BYTES
from sync.limits import MAX_BROKERS
from sync.link import LinkState, Trouble
from sync.messages import Feature, Login
from sync.peers import Path

_SALT_BYTES = 16
_SETTLE_S = 3.0


class _Visitor:
    """A station that only finds out whether it is let in."""

    def __init__(self) -> None:
        self.run, self.addresses = os.urandom(RUN_BYTES), ()

    def farewell(self) -> None:
        return None

    def connected(self) -> None:
        pass

    def disconnected(self) -> None:
        pass

    def receive(self, frame: bytes) -> None:
        pass


def _endpoint(url: str) -> Endpoint:
    try:
        return Endpoint.parse(url)
    except EndpointError as error:
        raise invalid(str(error)) from None


class Changes:
    def __init__(
        self, following: Following, heard: LastHeard, unshare: Callable[[], Awaitable[None]]
    ) -> None:
        self._following, self._node, self._heard = following, following.node, heard
        self._unshare = unshare

    async def add(self, request: api.AddBrokerRequest) -> api.BrokerChange:
        following, node = self._following, self._node
        login = await self._login(request)
        place = _endpoint(login.url).place
        is_everywhere = node.signer.is_admin(node.trust) and not rules.is_shared(login)
        is_removed = (was := rules.in_force(node.trust.brokers).get(place)) and was.removed
        if not (is_everywhere or following.settings.learns):
            raise refused("config.toml has `learn = false`, which keeps this host to its broker")
        if is_removed and not node.signer.is_admin(node.trust):
            raise refused("an admin has removed that broker, and only an admin can add it again")
        learnt = (c for c in following.chosen.values() if c.source in ("cluster", "here"))
        if not following.find(place) and len([*learnt]) >= MAX_BROKERS:
            raise refused(f"{MAX_BROKERS} brokers were added already; remove one first")
        others = [a for a in following.known.added if rules.place_of(a.url) != place]
        # It is on disk first, so that no op can name a login that nobody holds.
        following.known = replace(following.known, added=(*others, login))
        await following.save()
        if is_everywhere or is_removed:
            digest = login.digest if login.username or login.password else None
            await node.store.write(_sign, node.signer, BrokerSet(login.url, 0, login=digest))
        if is_everywhere:
            known = following.known
            following.known = replace(known, added=tuple(others), logins=(*known.logins, login))
        await following.apply()
        await following.save()
        if not is_everywhere:
            return api.BrokerChange(login.url, everywhere=False)
        unreached = await self.unreached({following.find(place) or place}, request.timeout)
        is_local = Address(_endpoint(login.url).host, 0).is_loopback and unreached
        warnings = ("that address means this machine, and no other host can reach it there",)
        return api.BrokerChange(login.url, True, unreached, warnings if is_local else ())

    async def _login(self, request: api.AddBrokerRequest) -> Login:
        """One that works. A broker that wants a password, and is given none, may be a member's."""
        endpoint, salt = _endpoint(request.url), os.urandom(_SALT_BYTES)
        if endpoint.url != endpoint.whole_url:
            raise invalid("the URL has a query, which may hold a secret; put it in config.toml")
        if request.password and not (request.username or endpoint.username):
            raise invalid("a password needs a `username`")
        login = Login(endpoint.url, request.username, request.password, salt)
        if request.force:
            return login
        access = rules.access_to(login.url, login.username, login.password)
        if (state := await self._visit(access, request.timeout)).connections:
            return login
        is_plain = endpoint.place.startswith("mqtt:") and not request.password
        if is_plain and state.trouble in (Trouble.CREDENTIALS, Trouble.LOST):
            by_pass = await self._visit(self._following.by_pass(access), request.timeout)
            if by_pass.connections:
                return Login(
                    rules.shared_url(Address(endpoint.host, endpoint.port)), None, None, salt
                )
        why = state.error or f"the broker at {endpoint.url} did not answer"
        raise refused(f"{why}. Nothing was changed; --force adds it all the same")

    async def _visit(self, access: Access, timeout: float) -> LinkState:
        if (open_link := self._following.open_link) is None:
            raise refused("a replica in memory uses no broker; give it a home")
        link = open_link(lambda: [access], self._node.trust.cluster)
        serving = asyncio.create_task(link.serve(_Visitor()))
        try:
            await self._node.wait_until(lambda: link.state.connections or link.state.error, timeout)
        finally:
            serving.cancel()
            with suppress(asyncio.CancelledError):
                await serving
        return link.state

    async def remove(self, request: api.RemoveBrokerRequest) -> api.BrokerChange:
        following, node, place = self._following, self._node, _endpoint(request.url).place
        order = rules.in_force(node.trust.brokers).get(place)
        if (path := following.find(place)) is None and (order is None or order.removed):
            raise ReplicaError("not_found", "no such broker is in use; see `replica broker list`")
        choice = following.chosen.get(path or "")
        source, is_ordered = choice and choice.source, order is not None and not order.removed
        is_everywhere = source not in ("own", "here") or is_ordered
        if is_everywhere:
            node.signer.admin_key(node.trust)
        rest = following.chosen.keys() - {path}
        if node.peers().others and not rest:
            raise refused("that is the only broker; add another first, with `replica broker add`")
        unreached = await self.unreached(rest, _SETTLE_S) if source != "here" else ()
        warnings = []
        if choice and source == "config" and not choice.is_shared:
            warnings.append("a host whose config.toml names it goes on using it, as this one does")
        plan = plans.check(request.plan, (place, [one.name for one in unreached]))
        if not request.dry_run:
            if is_everywhere:
                await node.store.write(_sign, node.signer, BrokerSet(place, 0, removed=True))
            if source == "own":
                await self._unshare()
            added = (a for a in following.known.added if rules.place_of(a.url) != place)
            following.known = replace(following.known, added=tuple(added))
            await following.apply()
            await following.save()
        return api.BrokerChange(place, source != "here", unreached, tuple(warnings), plan)

    async def revoke(self, request: RevokeRequest) -> Revocation:
        """A member's broker goes with it, so this also warns of those who know no other."""
        node, chosen = self._node, self._following.chosen
        node.signer.admin_key(node.trust)
        holder = find_holder(node.trust.members, request.name, "member")
        rest = {p for p, c in chosen.items() if not c.offer or c.offer.member != holder.key}
        name, cut_off = node.trust.label(holder.key), list[str]()
        if rest != {*chosen}:
            cut_off = [one.name for one in await self.unreached(rest, 0) if one.name != name]
        done = await revocation.revoke(node, request)
        warning = (
            f"its broker is dropped too, and {name_some(cut_off)} may know no other. Run "
            "`replica share` on a host that stays, and `replica broker add` where status asks"
        )
        return replace(done, warnings=(*done.warnings, warning)) if cut_off else done

    async def without_ours(self) -> tuple[api.Unreached, ...]:
        """Those who would be cut off if this host stopped sharing."""
        chosen = self._following.chosen
        rest = {path for path, choice in chosen.items() if choice.source != "own"}
        return await self.unreached(rest, _SETTLE_S if rest else 0) if rest != {*chosen} else ()

    async def unreached(self, paths: Collection[Path], timeout: float) -> tuple[api.Unreached, ...]:
        """The members that are not heard on any of these brokers. Those in reach get some time."""
        node = self._node

        def missing(peers: Peers) -> set[bytes]:
            on = (peer.member for peer in peers.runs if any(path in paths for path in peer.paths))
            return {*peers.others} - {*on}

        def is_settled() -> bool:
            peers = node.peers()
            able = (peer.member for peer in peers.members if peer.features & Feature.BROKERS)
            return missing(peers).isdisjoint(able)

        await waiting.hear_peers(node)
        await node.wait_until(is_settled, timeout)
        await self._heard.note()
        peers, url = node.peers(), min(paths, default="URL")
        here = {peer.member for peer in peers.members}

        def advice(member: bytes) -> str:
            if (heard := self._heard.members.get(member)) and not heard.features & Feature.BROKERS:
                return f"it runs an older version: upgrade it, or name {url} in its config.toml"
            if member in here:
                return f"it can't reach {url}, or its config.toml has `learn = false`"
            return (
                "it is away. If no broker that it knows is left when it returns, "
                f"run `replica broker add {url}` there"
            )

        found = (
            api.Unreached(n, advice(k)) for k, n in peers.others.items() if k in missing(peers)
        )
        return tuple(sorted(found, key=lambda one: one.name))


def _sign(tx: Transaction, signer: Signer, setting: BrokerSet) -> None:
    was = rules.in_force(tx.trust.brokers).get(_endpoint(setting.url).place)
    signer.control(tx, "BrokerSet", replace(setting, version=was.version + 1 if was else 1))
