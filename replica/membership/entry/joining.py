"""Joining, on the newcomer's side."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress

from crypto.invitation import Invitation
from crypto.keys import SecretKey
from replica.errors import ReplicaError
from sync import frames, join
from sync.endpoint import Access
from sync.frames import BadFrameError
from sync.mqtt import MqttLink

_ASK_EVERY_S = 1.0


class _Applicant:
    """A station that waits for the answer to its join request."""

    def __init__(self, invitation: Invitation) -> None:
        self.run = os.urandom(frames.RUN_BYTES)
        self.addresses = [self.run]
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


async def apply(
    access: Access,
    invitation: Invitation,
    key: SecretKey,
    name: str,
    before_asking: Callable[[], None],
    timeout: float,
    *,
    again: bool = False,
) -> join.Welcome:
    link, applicant = MqttLink(lambda: [access], invitation.cluster), _Applicant(invitation)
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
                link.publish(
                    None, join.request_frame(invitation, applicant.run, key, name, again=again)
                )
                ask_at = loop.time() + _ASK_EVERY_S
            await asyncio.wait([applicant.welcome], timeout=0.02)
        return applicant.welcome.result()
    finally:
        serving.cancel()
        with suppress(asyncio.CancelledError):
            await serving
