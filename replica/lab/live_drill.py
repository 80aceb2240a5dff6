"""A rotation drill on a running replica. It changes that replica's key, and no fact."""

import secrets
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from crypto.patterns import includes
from replica.client.blocking import Client
from replica.errors import refused
from replica.lab.cluster import wait_until
from replica.lab.load import SteadyWrites
from replica.lab.steps import Report, StepFailedError, Steps, promise
from replica.printable import name_some

_TIMEOUT_S = 60.0
_WRITES = 5
_PAUSE_S = 0.1
_LAPSE = timedelta(hours=1)
"""So that the canaries go even if the drill is killed."""


class LiveDrill:
    def __init__(self, client: Client) -> None:
        """It only reads, and refuses where the drill could not pass."""
        self._client, self._tag = client, f"drill-{secrets.token_hex(4)}"
        self._before = status = client.status()
        own = next((m for m in status.members if m.key == status.key), None)
        if own is None or own.status != "active" or not own.namespaces:
            raise refused("a live drill needs a replica that may write, and is not rotating now")
        self._namespace = own.namespaces[0].replace("*", self._tag)
        scopes = {member.name: member.reads for member in status.members if member.role != "admin"}
        present = {peer.name for peer in status.peers if peer.state in ("in_sync", "syncing")}
        self._peers = sorted(
            n for n in present & scopes.keys() if includes(scopes[n], status.reads)
        )
        others = (m for m in status.members if m.role != "admin" and m.status != "revoked")
        self._absent = sorted({member.name for member in others} - present - {status.name})

    def plan(self) -> list[str]:
        peers = name_some(self._peers) if self._peers else "none"
        said = [
            f"Write canary claims to the namespace {self._namespace}, about {self._tag}-N.",
            f"Rotate the key of {self._before.name} meanwhile. That is a real rotation, and stays.",
            f"Check that the canaries reach the peers in reach: {peers}.",
            "Retract the canaries. No other fact is touched.",
        ]
        if self._absent:
            said.append(
                f"Out of reach: {name_some(self._absent)}. Writes of the old key that only they "
                "hold would wait in quarantine for release."
            )
        return said

    def run(self) -> Report:
        client, step, lapse = self._client, Steps(), datetime.now(UTC) + _LAPSE
        writes = SteadyWrites({self._tag: client}, _PAUSE_S, namespace=self._namespace, lapse=lapse)
        lost: set[str] = set()
        try:
            with suppress(StepFailedError):
                with writes:
                    self._rotate(step, writes)
                with step("stop writing, and compare") as last:
                    lost = writes.missing_from(client)
                    promise(not lost, f"{len(lost)} acknowledged writes are missing")
                    if self._peers:
                        client.sync(len(self._peers), _TIMEOUT_S)
                    step.has_spread()
                    last.detail = f"{len(self._peers)} peers hold the canaries of both keys"
        finally:
            with suppress(StepFailedError), step("retract the canaries") as last:
                for claim_id in writes.ids:
                    client.retract(claim_id, namespace=self._namespace, reason="a drill's canary")
                promise(writes.missing_from(client) == writes.ids, "a canary is still shown")
                last.detail = f"{len(writes.ids)} retracted"
        quarantined = max(0, client.status().quarantined - self._before.quarantined)
        counts = len(writes.ids), len(lost), quarantined
        about = self._before.cluster, step.started
        replicas = 1 + len(self._peers)
        return Report("rotation", replicas, step.are_ok, step.taken, *counts, *about, live=True)

    def _rotate(self, step: Steps, writes: SteadyWrites) -> None:
        with step("write canaries under the old key"):
            _let_writes_flow(writes)
        with step(f"rotate the key of {self._before.name}") as rotation:
            done = self._client.rotate_key(_TIMEOUT_S)
            promise(done.key != self._before.key, "the key did not change")
            rotation.detail = f"{self._before.key[:8]} to {done.key[:8]}"
        with step("write canaries under the new key"):
            _let_writes_flow(writes)


def _let_writes_flow(writes: SteadyWrites) -> None:
    goal = len(writes.ids) + _WRITES
    wait_until(lambda: writes.refused or len(writes.ids) >= goal, "writes to go on", _TIMEOUT_S)
    for error in writes.refused.values():
        raise error
