"""`replica restore`: puts a backup into a home, and gets new keys if the old ones are gone."""

import dataclasses
import shutil
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from msgspec import Struct

from crypto.ids import to_text
from crypto.invitation import Invitation
from crypto.keyfile import Credential, sync_directory, write_private
from crypto.trust import Trust
from replica.daemon import config, homes
from replica.daemon.config import BrokerConfig
from replica.daemon.lone_join import move
from replica.daemon.service import INDEX, parts_of, running
from replica.errors import ReplicaError, refused
from replica.facts.plugins import installed_functions
from replica.home import Home
from replica.membership.keyring import Keyring, key_path
from replica.node.node import SCRATCH_PREFIX
from replica.retention import backups
from replica.store.local import trust_file

_NO_KEYS = (
    "there are no keys in {home}, and a backup holds none. Add --name NAME and one of: "
    "--token TOKEN, from `replica invite` on an admin; --root-key FILE, if no admin is left; "
    "--new-cluster, if the root key is lost too"
)


class Restored(Struct, frozen=True):
    """`moved_aside` holds the database that was there. `lost_keys` should now be revoked."""

    cluster: str
    home: str
    moved_aside: str | None = None
    lost_keys: dict[str, str] = {}
    reclaimed: int | None = None
    root_key_file: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class NewKeys:
    """By an invitation, by the root key, or with neither as a new cluster."""

    name: str
    broker: BrokerConfig | None
    invitation: Invitation | None = None
    root_key: Credential | None = None
    timeout: float = 20.0


async def restore(home: Home, backup: Path, new: NewKeys | None) -> Restored:
    if (project := backups.project_of(backup)) and project != home.project:
        home, new = _home_of_its_team(home, project, new)
    has_keys = key_path(home.path, "member").exists()
    if home.move.exists() and (has_keys or key_path(home.move.parent, "member").exists()):
        raise refused(f"facts are still being brought into {home.path}; `replica start` ends that")
    if has_keys == (new is not None):
        raise refused(
            f"{home.path} still has its keys, so it needs no new ones; leave out those options"
            if has_keys
            else _NO_KEYS.format(home=home.path)
        )
    home.path.mkdir(0o700, parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=home.path) as scratch:
        copy = Path(scratch, "replica.db")
        opening = backups.opened_copy(backup, copy, installed_functions(), INDEX)
        if new and not (new.invitation or new.root_key):
            with opening:
                pass  # which checks it
            return await _as_new_cluster(home, copy, new)
        with homes.locked(home):
            shutil.rmtree(home.move.parent, ignore_errors=True)
            with opening as found:
                trust = found.trust
            await _get_keys(home, trust, new)
            backups.check_fits(copy, Keyring.load(home.path).identity().reads)
            aside = move_aside(home.database)
            copy.replace(home.database)
            sync_directory(home.path)
    lost = {
        rank: to_text(standing.key)
        for rank, keys in (("member", trust.members), ("admin", trust.admins))
        for standing in keys.active
        # An admin lets a name in only once its last holder is revoked.
        if new and standing.name == new.name and (rank == "admin" or new.root_key)
    }
    return Restored(to_text(trust.cluster), str(home.path), aside, lost)


def _home_of_its_team(home: Home, project: str, new: NewKeys | None) -> tuple[Home, NewKeys | None]:
    """In a person's own home, a team's cluster would get all of their memory."""
    home.owner.path.mkdir(0o700, parents=True, exist_ok=True)
    (team := home.owner.place_for(project)).path.mkdir(0o700, parents=True, exist_ok=True)
    write_private(team.project_file, project.encode())
    if new and not new.invitation and home.config.exists():
        found = config.load(home.config)
        if found.names_own_broker and new.broker == found.broker:
            new = dataclasses.replace(new, broker=None)
    return team, new


async def _get_keys(home: Home, trust: Trust, new: NewKeys | None) -> None:
    def check(ours: bytes, what: str) -> None:
        if ours != trust.cluster:
            raise refused(f"the backup and {what} are of different clusters; nothing was changed")

    if new is None:
        check(Keyring.load(home.path).cluster, "this home")
    elif new.root_key:
        check(new.root_key.cluster, "the root key")
        replaced = {
            *trust.roots.line[:-1],
            *trust_file.replaced_roots(home.trust_file, trust.cluster),
        }
        if new.root_key.key.public in replaced:
            raise refused("that root key has been replaced; give the current one")
        homes.found_cluster(home, new.name, new.broker, root_key=new.root_key, restoring=True)
    elif new.invitation and new.broker:
        check(new.invitation.cluster, "the invitation")
        terms = new.invitation, new.name, new.broker, new.timeout
        await homes.join_cluster(home, *terms, restoring=True)


def move_aside(*databases: Path, why: str = "restore") -> str | None:
    """A WAL that stayed behind would be applied to the file that takes its database's place."""
    files = [
        file
        for path in databases
        for end in ("", "-wal", "-shm")
        if (file := Path(f"{path}{end}")).exists()
    ]
    if not files:
        return None
    folder = Path(mkdtemp(prefix=f"before-{why}-", dir=files[0].parent))
    for file in files:
        file.rename(folder / file.name)
    sync_directory(folder)
    sync_directory(folder.parent)
    return str(folder)


async def _as_new_cluster(home: Home, copy: Path, new: NewKeys) -> Restored:
    """Another cluster's ops count for nothing here, so what they say is claimed anew."""
    with homes.locked(home):
        homes.valid_name(new.name)
        aside = move_aside(home.database, home.trust_file)
        (source := home.move.parent).mkdir(0o700, exist_ok=True)
        copy.replace(source / home.database.name)
        move.begin(home, source)
        try:
            founded = homes.found_cluster(home, new.name, new.broker, restoring=True)
        except ReplicaError:
            shutil.rmtree(source)
            raise
    with parts_of(home) as parts:
        async with running(dataclasses.replace(parts, open_link=None)) as service:
            count, warnings = service.moved_in
    made = founded.cluster, founded.home, aside
    return Restored(
        *made, reclaimed=count, root_key_file=founded.root_key_file, warnings=tuple(warnings)
    )
