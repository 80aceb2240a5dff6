"""`serve --init` and `serve --join-file`: one command for a first start and every later one."""

import asyncio
import logging
import os
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from crypto.invitation import Invitation, TokenError
from replica.daemon import config, environment, homes
from replica.daemon.config import Config
from replica.errors import ReplicaError
from replica.files.text import bad_file, read_text
from replica.home import Home
from replica.membership.keyring import key_path

log = logging.getLogger(__name__)

_ATTEMPT_S = 20.0
_PAUSE_S = 1.0


@dataclass(frozen=True)
class Enrolling:
    """Without a file that holds an invitation, it founds a cluster."""

    join_file: Path | None
    name: str | None


async def enrol_if_empty(home: Home, how: Enrolling) -> None:
    if key_path(home.path, "member").exists() or home.move.exists():
        return
    name = homes.valid_name(how.name or homes.host_name())
    stored = config.load(home.config) if home.config.exists() else Config()
    home.path.mkdir(0o700, parents=True, exist_ok=True)
    with homes.locked(home):
        if how.join_file is None:
            if broker := environment.overlay(stored, os.environ).broker:
                broker.access(home.path)  # so that a mistake leaves the home empty
            made = homes.found_cluster(home, name, stored.broker)
            log.warning("%s founded a new cluster, %s", made.name, made.cluster)
        else:
            await _join(home, how.join_file, name, stored)


async def _join(home: Home, file: Path, name: str, stored: Config) -> None:
    """It waits for a broker and an admin, which may be starting too. A refusal is final."""
    while True:
        try:
            invitation = Invitation.from_token(read_text(file))
        except TokenError as error:
            raise bad_file(file, str(error)) from None
        settings = replace(stored, broker=stored.broker or config.invited_to(invitation))
        broker = environment.overlay(settings, os.environ).broker
        assert broker is not None
        try:
            await homes.join_cluster(home, invitation, name, broker, _ATTEMPT_S, unattended=True)
        except ReplicaError as error:
            if error.code not in ("timeout", "broker"):
                raise
            log.warning("could not join yet, and will try again: %s", error)
            await asyncio.sleep(_PAUSE_S)
        else:
            log.info("%s joined the cluster", name)
            return
