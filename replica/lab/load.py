"""Steady writes to some replicas, with a record of every one that was acknowledged."""

import threading
from collections import defaultdict
from datetime import datetime
from itertools import count
from typing import Self

from replica.client.blocking import Client
from replica.errors import ReplicaError
from replica.lab.inspection import pages

NAMESPACE = "load"


class SteadyWrites:
    def __init__(
        self,
        clients: dict[str, Client],
        pause_s: float = 0.02,
        *,
        namespace: str = NAMESPACE,
        lapse: datetime | None = None,
    ) -> None:
        """Each subject starts with the name of its client. With `lapse`, the claims expire then."""
        self._namespace, self._lapse = namespace, lapse
        self.acknowledged: defaultdict[str, list[str]] = defaultdict(list)
        """Claim ids, by the replica that took them."""
        self.refused: dict[str, ReplicaError] = {}
        """The error with which a replica ended its writer, if it did."""
        self._pause_s = pause_s
        self._stop = threading.Event()
        self._threads = [
            threading.Thread(target=self._write, args=item, daemon=True) for item in clients.items()
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def _write(self, name: str, client: Client) -> None:
        for number in count():
            try:
                written = client.claim(
                    self._namespace, f"{name}-{number}", "number", number, valid_until=self._lapse
                )
            except ReplicaError as error:
                self.refused[name] = error
                return
            self.acknowledged[name].append(written.claim_id)
            if self._stop.wait(self._pause_s):
                return

    @property
    def ids(self) -> set[str]:
        return {claim_id for ids in list(self.acknowledged.values()) for claim_id in list(ids)}

    def missing_from(self, client: Client) -> set[str]:
        shown = (
            claim.claim_id for page in pages(client, self._namespace) for claim in page.selected
        )
        return self.ids.difference(shown)
