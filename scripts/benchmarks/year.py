"""Ages a home: the real service on its real files, under a clock that skips through the days."""

import random
from dataclasses import dataclass, field, replace

from crypto.envelope import sign
from crypto.keys import SecretKey
from crypto.statements import Granted
from replica.daemon.service import Service, parts_of, running
from replica.embedded import Replica
from replica.home import Home
from replica.membership.entry import welcoming
from replica.memory.values import Json
from replica.store import admission
from replica.store.bodies import ClaimAdded
from replica.times import wall_clock_us
from scripts.benchmarks import workload

HEARTBEATS = 20
"""Keys that are corrected every hour, nearly always to the value that they have."""
EXPIRING_A_DAY = 100
GRACE_DAYS = 7

_HOUR_US = 3_600_000_000
_EXPIRING = "presence"


def heartbeat(number: int, value: str = "running") -> dict[str, Json]:
    key = {"namespace": workload.NAMESPACE, "subject": f"agent-{number}", "predicate": "state"}
    return {**key, "value": value, "reason": "heartbeat"}


@dataclass
class Year:
    days: int
    departures: int
    facts: int
    _behind_us: int = 0
    _rng: random.Random = field(default_factory=lambda: random.Random(0))

    def _clock_us(self) -> int:
        return wall_clock_us() - self._behind_us

    async def live(self, home: Home) -> None:
        """It ends an hour before now, when all that had a TTL has expired."""
        self._behind_us = (24 * self.days + 1) * _HOUR_US
        with parts_of(home) as parts:
            async with running(replace(parts, open_link=None, clock_us=self._clock_us)) as service:
                for day in range(self.days):
                    await self._day(service, day)

    def _share(self, total: int, day: int) -> range:
        return range(total * day // self.days, total * (day + 1) // self.days)

    async def _day(self, service: Service, day: int) -> None:
        memory, facts = Replica(service), self._share(self.facts, day)
        await memory.batch(
            [{"type": "claim"} | c for c in workload.claims(len(facts), facts.start)]
        )
        await memory.batch(
            [
                claim | {"type": "claim", "namespace": _EXPIRING, "ttl_s": 600}
                for claim in workload.claims(EXPIRING_A_DAY, day * EXPIRING_A_DAY)
            ]
        )
        for number in self._share(self.departures, day):
            await self._visit(service, f"pod-{number}")
        for _ in range(24):
            values = self._rng.choices(("running", "idle"), (50, 1), k=HEARTBEATS)
            await memory.batch([{"type": "correction"} | heartbeat(*v) for v in enumerate(values)])
            self._behind_us -= _HOUR_US
        if day % 7 == 0:
            slip = await memory.claim(workload.NAMESPACE, "vault", "password", f"secret-{day}")
            await memory.erase([slip.claim_id], "a secret")
        await memory.rotate_key(alone=True)
        await memory.compact(grace_s=GRACE_DAYS * 86400, expired=[_EXPIRING])

    async def _visit(self, service: Service, name: str) -> None:
        """A member is let in, says that it is there, and is revoked."""
        node, key, now_us = service.node, SecretKey.generate(), self._clock_us()
        grant = Granted(key.public, name, "writer", (_EXPIRING,))
        await node.store.write(welcoming.grant, node.signer, grant)
        claim = ClaimAdded(name, "is", "up", valid_until=now_us + _HOUR_US // 6)
        signed = sign(key, node.trust.cluster, now_us, "ClaimAdded", _EXPIRING, claim)
        await node.store.write(admission.admit, [signed], name)
        await Replica(service).revoke(name)
