"""`replica share`: a broker inside the daemon, which is offered to the other members.

Its password lets in newcomers and older versions. A member gets in by its key as well, so a new
password locks out nobody who was away. One is made after each revocation.
"""

import asyncio
import hmac
import logging
import secrets
import socket
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from hashlib import sha256
from pathlib import Path

import psutil
from msgspec.structs import replace

from crypto import keyfile
from replica.addresses import Address
from replica.api import fields
from replica.api.brokers import Shared, ShareRequest
from replica.brokers import passes
from replica.brokers.following import Following
from replica.brokers.known import Own, Settings, access_to, shared_url
from replica.daemon import config
from replica.daemon.config import (
    OFFERED_PASSWORD,
    SHARED_PASSWORD,
    BrokerConfig,
    Config,
    ShareConfig,
)
from replica.errors import ReplicaError, refused
from replica.home import Home
from replica.membership.entry import invitations
from replica.node.jobs import IDLE, Job
from replica.node.last_heard import LastHeard
from replica.printable import name_some
from replica.store.store import Priority
from sync.messages import Feature, Offer

log = logging.getLogger(__name__)

_USUAL_PORT = 1883
_RETRY_S = 1.0, 5.0
_LOOK_S = 3.0
_GRACE_S = 10.0
"""After a revocation. That host learns of it meanwhile, and hands over what it excluded."""
_ANY_FAR_ADDRESS = "192.0.2.1", 9


def settings_of(broker: BrokerConfig | None, directory: Path | None) -> Settings:
    if broker is None:
        return Settings()
    return Settings(broker.access(directory or Path()), broker.is_shared, broker.learn)


class SharedBroker:
    def __init__(self, following: Following, heard: LastHeard, settings: Config) -> None:
        self._following, self._node, self._heard = following, following.node, heard
        self._config = settings
        self._running: AsyncExitStack | None = None
        self._host: str | None = None
        self._change_at: float | None = None
        self._held_up: str | None = None
        self.job = Job("sharing", self._step, retry_s=_RETRY_S)
        self._turn = asyncio.Lock()

    async def close(self) -> None:
        running, self._running = self._running, None
        if running:
            await running.aclose()

    def reminders(self) -> Iterator[str]:
        if self._held_up:
            yield (
                "a revoked host still has the password of this host's broker, which stays as it is "
                f"while {self._held_up}. `replica share --new-password` changes it"
            )

    async def share(self, request: ShareRequest) -> Shared:
        self._node.signer.check_member(self._node.trust)
        if self._node.replication.reads is not None:
            raise refused("only a full member can share a broker, and this one has a scope")
        if request.new_password:
            why = "a new password would lock it out"
            await self._heard.require(Feature.BROKERS, why, force=request.force)
        async with self._turn:
            was, new = self._config, self._config_for(request)
            assert new.share is not None
            try:
                if request.new_password or not self._has_password(new.share):
                    await self._make_password(new.share)
                if not (self._running and was.share and was.share.listen == new.share.listen):
                    await self.close()
                    await self._listen(new.share)
                await self._adopt(new)
            except (ReplicaError, OSError):
                await self.close()
                with suppress(ReplicaError):
                    await self._keep_listening()
                raise
            finally:
                self.job.wake.fire()
            return Shared(new.share.listen, shared_url(self._advertised(new.share)))

    async def unshare(self) -> None:
        async with self._turn:
            was = self._config
            await self._adopt(
                replace(was, share=None, broker=None if was.names_own_broker else was.broker)
            )
            await self.close()
            self._held_up = None
            if was.share:
                (self._directory() / was.share.password_file).unlink(missing_ok=True)

    def _config_for(self, request: ShareRequest) -> Config:
        was, old = self._config, self._config.share
        is_only_way = was.broker is None or was.names_own_broker
        port = _USUAL_PORT if Home.at(self._directory()).project is None else 0
        terms = {
            "listen": request.listen or (old.listen if old else f"0.0.0.0:{_free_port(port)}"),
            "advertise": request.advertise or (old.advertise if old else None),
            "password_file": SHARED_PASSWORD if is_only_way else OFFERED_PASSWORD,
        }
        share = fields.check(
            terms | ({"password_file": old.password_file} if old else {}), ShareConfig
        )
        if not (is_only_way and share.password_file == SHARED_PASSWORD):
            return replace(was, share=share)
        url = shared_url(Address.parse(share.listen).from_here())
        broker = replace(was.broker or BrokerConfig(url), url=url, password_file=SHARED_PASSWORD)
        return replace(was, share=share, broker=broker)

    async def _adopt(self, new: Config) -> None:
        """A `[broker]` that is not ours may come from variables, and so is never written."""
        changed = {"broker": new.broker} if new.broker != self._config.broker else {}
        config.set_sections(Home.at(self._directory()).config, share=new.share, **changed)
        self._config = new
        self._following.settings = settings_of(new.broker, self._directory())
        await self._offer()

    def _directory(self) -> Path:
        if self._node.directory is None:
            raise refused("a replica in memory can't be shared; give it a home")
        return self._node.directory

    def _password(self, share: ShareConfig) -> str:
        try:
            return (
                config.read_secret(self._directory(), share.password_file, None, "password") or ""
            )
        except ReplicaError as error:
            raise ReplicaError(error.code, f"{error}; `replica share` makes a new one") from None

    def _has_password(self, share: ShareConfig) -> bool:
        with suppress(ReplicaError):
            return bool(self._password(share))
        return False

    async def _make_password(self, share: ShareConfig) -> None:
        file = self._directory() / share.password_file
        keyfile.write_private(file, secrets.token_hex(16).encode())
        await self.close()  # which ends the connections that the old one opened
        self._following.known = replace(self._following.known, shut_out=self._revoked())
        self._following.job.wake.fire()
        self._change_at = self._held_up = None

    def _advertised(self, share: ShareConfig) -> Address:
        return share.advertised(self._host or _own_host() or socket.gethostname())

    async def _offer(self) -> None:
        following, share, own = self._following, self._config.share, None
        if share:
            password, local = self._password(share), Address.parse(share.listen).from_here()
            offer = Offer(following.member, str(self._advertised(share)), password)
            own = Own(offer, access_to(shared_url(local), password=password))
        following.own = own
        await following.apply()

    async def _listen(self, share: ShareConfig) -> None:
        from sync.broker import embedded_broker  # amqtt takes long to load

        wanted, at, node = self._password(share).encode(), Address.parse(share.listen), self._node

        def admits(password: str, host: str) -> bool:
            names = str(self._advertised(self._config.share or share)), str(at._replace(host=host))
            return hmac.compare_digest(password.encode(), wanted) or passes.is_good(
                password, node.trust, {name.lower() for name in names}, node.clock_us()
            )

        stack = AsyncExitStack()
        try:
            await stack.enter_async_context(embedded_broker(*at, admits))
        except OSError as error:
            raise refused(f"the shared broker can't listen on {share.listen}: {error}") from None
        self._running, self.job.failure = stack, None
        log.info("the shared broker is listening on %s", share.listen)

    async def _keep_listening(self) -> None:
        if (share := self._config.share) and not self._running:
            try:
                await self._listen(share)
            finally:  # a port that is taken for a while must not make the others forget it
                await self._offer()

    async def _step(self) -> float:
        async with self._turn:
            if (share := self._config.share) is None:
                return IDLE
            was, self._host = self._host, _own_host() or self._host
            await self._keep_listening()
            if was != self._host:
                await self._offer()
                if was:  # connections from the old address would take long to be found dead
                    log.info("this host's address is now %s", self._host)
                    await self._node.replication.relink(anew=True)
            await self._shut_out_the_revoked(share)
        return _LOOK_S

    def _revoked(self) -> bytes:
        """Neither a rotation nor a retirement counts."""
        trust = self._node.trust
        firsts = sorted({standing.first_key for standing in trust.members.keys.values()})
        return sha256(b"".join(k for k in firsts if not invitations.is_valid(trust, k))).digest()

    async def _shut_out_the_revoked(self, share: ShareConfig) -> None:
        node, following, now = self._node, self._following, self._node.replication.now()
        if following.known.shut_out is None:
            following.known = replace(following.known, shut_out=self._revoked())
            await following.save()
        if following.known.shut_out == self._revoked() or not node.peers().is_member:
            self._change_at = self._held_up = None
        elif self._change_at is None:
            self._change_at = now + _GRACE_S
        elif now < self._change_at:
            pass
        elif older := self._heard.known_to_lack(Feature.BROKERS):
            self._held_up = f"an older version is on {name_some(older)}"
        elif await node.store.write(invitations.any_unused, priority=Priority.PROMPT):
            self._held_up = "an invitation that carries it is open"
        else:
            log.info("a member was revoked, so the shared broker gets a new password")
            await self._make_password(share)
            await self._keep_listening()


def _free_port(wanted: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as the broker itself does
        try:
            probe.bind(("", wanted))
        except OSError:
            probe.bind(("", 0))
        return int(probe.getsockname()[1])


def _own_host() -> str | None:
    """The address from which this machine would reach others. No packet is sent to find it."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect(_ANY_FAR_ADDRESS)
        return str(probe.getsockname()[0])
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    held = (one for name, some in psutil.net_if_addrs().items() if name in up for one in some)
    hosts = (one.address for one in held if one.family == socket.AF_INET)
    return next((host for host in hosts if not Address(host, 0).is_loopback), None)
