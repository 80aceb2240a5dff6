"""`replica share`: a broker inside the daemon, so that a second host needs nothing else."""

import asyncio
import logging
import secrets
import socket
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from crypto import keyfile
from replica.addresses import Address
from replica.api import fields
from replica.api.status import Shared, ShareRequest
from replica.daemon import config
from replica.daemon.config import SHARED_PASSWORD, BrokerConfig, Config, ShareConfig
from replica.errors import ReplicaError, refused
from replica.home import Home
from replica.membership.entry.invitations import Entrance
from replica.node.jobs import IDLE, Job
from replica.node.node import Node
from sync.mqtt import MqttLink

log = logging.getLogger(__name__)

_USUAL_PORT = 1883
_RETRY_S = 1.0, 5.0
_ANY_FAR_ADDRESS = "192.0.2.1", 9


class SharedBroker:
    def __init__(self, node: Node, settings: Config) -> None:
        self._node, self._share, self._broker = node, settings.share, settings.broker
        self._running: AsyncExitStack | None = None
        self.job = Job("sharing", self._keep_listening, retry_s=_RETRY_S)
        self._turn = asyncio.Lock()

    async def close(self) -> None:
        running, self._running = self._running, None
        if running:
            await running.aclose()

    def entrance(self) -> Entrance | None:
        link = self._node.replication.link
        if link is None or link.state.url is None:
            return None
        if not (self._broker and self._broker.password_file == SHARED_PASSWORD):
            urls = (url.strip() for url in (self._broker.urls if self._broker else ()))
            shown = link.state.url  # which lacks any query
            return Entrance(next((url for url in urls if url.partition("?")[0] == shown), shown))
        url = _url(self._share.advertised(_own_host())) if self._share else link.state.url
        return Entrance(url, self._password())

    async def share(self, request: ShareRequest) -> Shared:
        async with self._turn:
            self._node.signer.admin_key(self._node.trust)
            home, old = Home.at(self._directory()), self._share
            if self._broker and not (old and self._broker.password_file == SHARED_PASSWORD):
                raise refused("this cluster has a broker already; add hosts with `replica invite`")
            listen = request.listen or (old.listen if old else f"0.0.0.0:{_free_port()}")
            advertise = request.advertise or (old.advertise if old else None)
            new = fields.check({"listen": listen, "advertise": advertise}, ShareConfig)
            url = _url(Address.parse(listen).from_here())
            broker = BrokerConfig(url, password_file=SHARED_PASSWORD)
            if not (home.path / SHARED_PASSWORD).exists():
                keyfile.write_private(home.path / SHARED_PASSWORD, secrets.token_hex(16).encode())
            try:
                if not (self._running and old and old.listen == listen):
                    await self.close()
                    await self._listen(new)
                config.set_sections(home.config, broker=broker, share=new)
            except (ReplicaError, OSError):
                await self.close()
                with suppress(ReplicaError):
                    await self._listen_as_before()
                self.job.wake.fire()
                raise
            if broker != self._broker:
                link = MqttLink(broker.access(home.path), self._node.trust.cluster)
                await self._node.replication.use_link(link)
            self._share, self._broker = new, broker
            return Shared(listen, _url(new.advertised(_own_host())))

    def _directory(self) -> Path:
        if self._node.directory is None:
            raise refused("a replica in memory can't be shared; give it a home")
        return self._node.directory

    def _password(self) -> str:
        return config.read_secret(self._directory(), SHARED_PASSWORD, None, "broker password") or ""

    async def _listen(self, share: ShareConfig) -> None:
        from sync.broker import embedded_broker  # amqtt takes long to load

        stack = AsyncExitStack()
        try:
            broker = embedded_broker(*Address.parse(share.listen), self._password())
            await stack.enter_async_context(broker)
        except OSError as error:
            raise refused(f"the shared broker can't listen on {share.listen}: {error}") from None
        self._running, self.job.failure = stack, None
        log.info("the shared broker is listening on %s", share.listen)

    async def _listen_as_before(self) -> None:
        if self._share and not self._running:
            await self._listen(self._share)

    async def _keep_listening(self) -> float:
        async with self._turn:
            await self._listen_as_before()
        return IDLE


def _url(address: Address) -> str:
    return f"mqtt://replica@{address}"


def _free_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("", _USUAL_PORT))
        except OSError:
            probe.bind(("", 0))
        return int(probe.getsockname()[1])


def _own_host() -> str:
    """The address from which this machine would reach others. No packet is sent to find it."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect(_ANY_FAR_ADDRESS)
        return str(probe.getsockname()[0])
    return socket.gethostname()
