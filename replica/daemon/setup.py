"""Makes a home: the first of a new cluster, or one that joins by invitation."""

import asyncio
import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from msgspec import Struct

from crypto import keyfile
from crypto.ids import to_text
from crypto.invitation import Invitation
from crypto.keyfile import Credential
from crypto.keys import SecretKey
from crypto.trust import find_chain
from replica.api.fields import check_name
from replica.daemon import config
from replica.daemon.config import BrokerConfig
from replica.daemon.keyring import FIRST_START, Keyring, key_path, read_key
from replica.errors import ReplicaError, invalid, refused
from replica.home import Home
from replica.times import wall_clock_us
from sync import frames, join
from sync.endpoint import Access
from sync.frames import BadFrameError
from sync.mqtt import MqttLink

_ASK_EVERY_S = 1.0


class Enrolled(Struct, frozen=True):
    name: str
    cluster: str
    key: str
    home: str
    root_key_file: str | None = None


@contextmanager
def locked(home: Home) -> Iterator[None]:
    """One process at a time runs a home. The kernel frees the lock however that process ends."""
    with os.fdopen(os.open(home.lock, os.O_RDWR | os.O_CREAT, 0o600), "r+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = file.read(20).strip() or "unknown"
            raise refused(f"a replica is already running in {home.path} (pid {holder})") from None
        with suppress(OSError):  # only a courtesy, and a full disk must not stop reads
            os.ftruncate(file.fileno(), 0)
            os.write(file.fileno(), f"{os.getpid()}\n".encode())
        yield


def _check_new(home: Home, name: str) -> str:
    for path in (key_path(home.path, "member"), home.database):
        if path.exists():
            raise refused(f"{home.path} already holds a replica; choose another with --home")
    return valid_name(name)


def valid_name(name: str) -> str:
    try:
        return check_name(name)
    except ValueError as error:
        raise invalid(str(error)) from None


def _write_config(home: Home, broker: BrokerConfig | None) -> None:
    """A config that the operator put there beforehand is kept."""
    if not home.config.exists():
        keyfile.write_private(home.config, config.render(broker))


def _check_config(home: Home, broker: BrokerConfig | None) -> None:
    if home.config.exists() and config.load(home.config).broker != broker:
        raise refused(
            f"{home.config} already has other broker settings; "
            "leave out the broker options to use those, or remove the file"
        )


def found_cluster(home: Home, name: str, broker: BrokerConfig | None) -> Enrolled:
    name = _check_new(home, name)
    _check_config(home, broker)
    if home.root_key.exists():
        raise refused(f"{home.root_key} exists, and may be another cluster's root key; move it")
    if broker:
        broker.access(home.path)
    keyring, root = Keyring.found(name, wall_clock_us())
    assert keyring.admin is not None
    home.path.mkdir(0o700, parents=True, exist_ok=True)
    _write_config(home, broker)
    keyfile.write(home.root_key, root)
    keyfile.write_private(home.path / FIRST_START, b"")
    keyfile.write(key_path(home.path, "admin"), keyring.admin)
    keyfile.write(key_path(home.path, "member"), keyring.member)  # last: it makes this a home
    key = to_text(keyring.member.key.public)
    return Enrolled(name, to_text(root.cluster), key, str(home.path), str(home.root_key))


class _Applicant:
    """A station that waits for the answer to its join request."""

    def __init__(self, invitation: Invitation) -> None:
        self.run = os.urandom(frames.RUN_BYTES)
        self.online = asyncio.Event()
        self.welcome: asyncio.Future[join.Welcome] = asyncio.get_running_loop().create_future()
        self._invitation = invitation

    def farewell(self) -> None:
        return None

    def connected(self) -> None:
        self.online.set()

    def disconnected(self) -> None:
        self.online.clear()

    def receive(self, frame: bytes) -> None:
        with suppress(BadFrameError):  # everything else on the cluster's topic is not for us
            welcome = join.read_welcome(self._invitation, self.run, frames.parse(frame))
            if welcome is not None and not self.welcome.done():
                self.welcome.set_result(welcome)


async def join_cluster(
    home: Home, invitation: Invitation, name: str, broker: BrokerConfig, timeout: float
) -> Enrolled:
    name = _check_new(home, name)
    _check_config(home, broker)
    access, cluster = broker.access(home.path), invitation.cluster
    # The key is saved before it is first offered. If the answer is lost, the next attempt offers
    # the same key, and gets the grant that it has already used the invitation for.
    pending = key_path(home.path, "member", waiting=True)
    earlier = read_key(pending, "member") if pending.exists() else None
    key = earlier.key if earlier and earlier.cluster == cluster else SecretKey.generate()
    had_home = home.path.exists()

    def save_key() -> None:
        home.path.mkdir(0o700, parents=True, exist_ok=True)
        keyfile.write(pending, Credential("member", cluster, key))

    welcome = await _apply(access, invitation, key, name, save_key, timeout)
    grants = tuple(map(frames.op_from_wire, welcome.grants))
    chain = find_chain(cluster, key.public, grants)
    if chain is None:
        pending.unlink()
        if not had_home:
            home.path.rmdir()
        raise refused(welcome.refusal or "the answer holds no grant from this cluster")
    _write_config(home, broker)
    keyfile.write(key_path(home.path, "member"), Credential("member", cluster, key, grants))
    pending.unlink()
    return Enrolled(chain[1].body.name, to_text(cluster), to_text(key.public), str(home.path))


async def _apply(
    access: Access,
    invitation: Invitation,
    key: SecretKey,
    name: str,
    before_asking: Callable[[], None],
    timeout: float,
) -> join.Welcome:
    link, applicant = MqttLink(access, invitation.cluster), _Applicant(invitation)
    serving = asyncio.create_task(link.serve(applicant))
    loop = asyncio.get_running_loop()
    deadline, ask_at = loop.time() + timeout, None
    try:
        while not applicant.welcome.done():
            trouble, late = link.state.trouble, loop.time() >= deadline
            if trouble and (late or (trouble.needs_operator and len(access.endpoints) == 1)):
                raise ReplicaError("broker", link.state.error or trouble)
            if late:
                raise ReplicaError(
                    "timeout",
                    f"no admin answered within {timeout:g} s; the replica that made the "
                    f"invitation must be running, and connected to {link.state.url}",
                )
            if applicant.online.is_set() and (ask_at is None or loop.time() >= ask_at):
                if ask_at is None:
                    before_asking()
                link.publish(None, join.request_frame(invitation, applicant.run, key, name))
                ask_at = loop.time() + _ASK_EVERY_S
            await asyncio.wait([applicant.welcome], timeout=0.02)
        return applicant.welcome.result()
    finally:
        serving.cancel()
        with suppress(asyncio.CancelledError):
            await serving
