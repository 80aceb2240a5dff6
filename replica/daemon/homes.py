"""Locks a home, and makes one: the first of a new cluster, or one that joins by invitation."""

import fcntl
import os
import re
import secrets
import shlex
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from msgspec import Struct
from msgspec.structs import replace

from crypto import keyfile
from crypto.ids import to_text
from crypto.invitation import Invitation
from crypto.keyfile import Credential
from crypto.keys import SecretKey
from crypto.statements import Succession
from crypto.trust import Pin, Trust, follow_handovers, read_statements
from replica.api.fields import check_name
from replica.daemon import config
from replica.daemon.config import OFFERED_PASSWORD, SHARED_PASSWORD, BrokerConfig
from replica.errors import ReplicaError, invalid, refused
from replica.home import Home
from replica.membership.entry import joining
from replica.membership.keyring import FIRST_START, Keyring, key_path, read_key
from replica.store.local import trust_file
from replica.times import wall_clock_us
from sync import frames

_HOST_NAME_CHARS = 56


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


def _check_new(home: Home, name: str, *, restoring: bool) -> str:
    if key_path(home.path, "member").exists():
        raise refused(f"{home.path} already holds a replica; choose another with --home")
    if (home.database.exists() or home.move.exists()) and not restoring:
        raise without_keys(home)
    return valid_name(name)


def without_keys(home: Home) -> ReplicaError:
    if home.move.exists():
        return refused(f"a `join` or a `restore` was cut short in {home.path}; run it again")
    if home.database.exists():
        return refused(
            f"{home.path} holds a database, but member.key is missing. Put the key back or, if it "
            f"is lost, run `replica restore {shlex.quote(str(home.database))}` to get a new one"
        )
    return ReplicaError(
        "not_found",
        f"there is no replica in {home.path}; make one with `replica init` or `replica join`, "
        "put a backup there with `replica restore FILE`, or name another with --home",
    )


def host_name() -> str:
    name = re.sub(r"[^\w-]+", "-", socket.gethostname().partition(".")[0]).strip("-")
    return name[:_HOST_NAME_CHARS] or "host"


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


def found_cluster(
    home: Home,
    name: str,
    broker: BrokerConfig | None,
    *,
    root_key: Credential | None = None,
    restoring: bool = False,
) -> Enrolled:
    """With `root_key`, the replica is instead a new admin of that key's cluster."""
    name = _check_new(home, name, restoring=restoring)
    _check_config(home, broker)
    was_cut_short = (home.path / FIRST_START).exists()
    if root_key is None and home.root_key.exists() and not was_cut_short:
        raise refused(f"{home.root_key} exists, and may be another cluster's root key; move it")
    if broker:
        broker.access(home.path)
    keyring, root = Keyring.found(name, wall_clock_us(), root_key, home.project or "*")
    assert keyring.admin is not None
    home.path.mkdir(0o700, parents=True, exist_ok=True)
    _write_config(home, broker)
    if root_key is None:
        keyfile.write_private(home.path / FIRST_START, b"")
        keyfile.write(home.root_key, root)
    trust_file.pin_new_home(home.trust_file, root.key.public, wall_clock_us())
    keyfile.write(key_path(home.path, "admin"), keyring.admin)
    keyfile.write(key_path(home.path, "member"), keyring.member)  # last: it makes this a home
    key = to_text(keyring.member.key.public)
    return Enrolled(
        name, to_text(root.cluster), key, str(home.path), None if root_key else str(home.root_key)
    )


async def join_cluster(
    home: Home,
    invitation: Invitation,
    name: str | None,
    broker: BrokerConfig,
    timeout: float,
    *,
    restoring: bool = False,
    unattended: bool = False,
) -> Enrolled:
    """Without a name it takes the host's, and adds to that if another member has it.

    One that is `unattended` may have had this name before, and asks to take that one's place.
    """
    wanted = _check_new(home, name or host_name(), restoring=restoring)
    was_sharing = restoring and home.config.exists() and config.load(home.config).names_own_broker
    if not (unattended or was_sharing):  # variables override the file, and its own broker is down
        _check_config(home, broker)
    password = invitation.broker_password if broker.is_shared else None
    access, cluster = broker.access(home.path, password), invitation.cluster
    # The key is saved before it is first offered. If the answer is lost, the next attempt offers
    # the same key, and gets the grant that it has already used the invitation for.
    pending = key_path(home.path, "member", waiting=True)
    earlier = read_key(pending, "member") if pending.exists() else None
    key = earlier.key if earlier and earlier.cluster == cluster else SecretKey.generate()
    had_home = home.path.exists()

    def save_key() -> None:
        home.path.mkdir(0o700, parents=True, exist_ok=True)
        keyfile.write(pending, Credential("member", cluster, key))

    welcome = await joining.apply(
        access, invitation, key, wanted, save_key, timeout, again=unattended
    )
    if name is None and "is taken" in welcome.refusal:
        wanted += f"-{secrets.token_hex(2)}"
        welcome = await joining.apply(access, invitation, key, wanted, save_key, timeout)
    grants = tuple(map(frames.op_from_wire, welcome.grants))
    said = read_statements(cluster, grants)
    trust = Trust(cluster, said, follow_handovers(cluster, Pin(invitation.root or cluster), said))
    is_outdated = any(isinstance(s, Succession) and s.author not in trust.roots.line for s in said)
    if is_outdated or key.public not in trust.members.keys:
        pending.unlink()
        if not had_home:
            home.path.rmdir()
        if is_outdated:
            raise refused("the root was replaced after this invitation was made; ask for a new one")
        raise refused(welcome.refusal or "the answer holds no grant from this cluster")
    if password:
        keyfile.write_private(home.path / SHARED_PASSWORD, password.encode())
    if was_sharing and (share := config.load(home.config).share):
        share = replace(share, password_file=OFFERED_PASSWORD)
        keyfile.write_private(home.path / OFFERED_PASSWORD, secrets.token_hex(16).encode())
        config.set_sections(home.config, broker=broker, share=share)
    _write_config(home, broker)
    trust_file.pin_new_home(home.trust_file, trust.roots.pin.key, wall_clock_us())
    keyfile.write(key_path(home.path, "member"), Credential("member", cluster, key, grants))
    pending.unlink()
    return Enrolled(
        trust.members.keys[key.public].name, to_text(cluster), to_text(key.public), str(home.path)
    )
