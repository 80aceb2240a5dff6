"""What must hold once a run has healed."""

import asyncio
from dataclasses import dataclass, field

import msgspec

from crypto.ids import from_text, to_text
from sync import frames, limits
from sync.frames import Kind
from tests.simulation import model

KEYS = [
    ("one", "x", "is"),
    ("one", "y", "is"),
    ("one", "x", "note"),
    ("two", "x", "is"),
]
_CALM_S = 45.0
_WATCH_S = 45.0


@dataclass
class Record:
    acknowledged: dict = field(default_factory=dict)
    """Each acknowledged op, with the host that answered."""
    destroyed: set = field(default_factory=set)
    """Ops that were on a disk that was thrown away. They may or may not have reached a peer."""
    shared_keys: set = field(default_factory=set)
    """Hosts that were cloned or restored, and so may not know of all that their key signed."""


async def check_run(world, record, liar):
    for _ in range(2):  # a rotation that was held up goes on once the replicas agree
        await world.settle()
        await asyncio.sleep(5)
    if liar:
        await liar.crash()
    await world.settle()
    await check_quiet(world)

    members = [host for host in world.running if host.is_member]
    stored = {
        op_id: model.read(op_id, content)
        for host in members
        for op_id, content in host.disk.db.execute("SELECT id, content FROM ops")
    }
    ever_purged = {op_id for host in world.running for op_id in purged_on(host.disk)}
    owed = {
        op_id: op
        for op_id, (host, op) in record.acknowledged.items()
        if host.is_member and op_id not in record.destroyed | ever_purged
    }
    expected = model.Model(world.root.cluster, [*(stored | owed).values()])
    for host in world.running if members else ():
        assert host.is_member == expected.members.is_active(host.keyring.member.key.public)
    for host in members:
        missing, extra = expected.ids - host.disk.ids(), host.disk.ids() - expected.ids
        assert not missing, f"{host.name} lacks {len(missing)} ops that count"
        assert not extra, f"{host.name} holds {len(extra)} ops that don't count"
        query = "SELECT op_id FROM quarantine WHERE reason IN ('unknown_key', 'revoked_key')"
        stuck = expected.ids.intersection(op_id for (op_id,) in host.disk.db.execute(query))
        assert not stuck, f"{host.name} lists {len(stuck)} ops that count in quarantine"
    for op_id in owed:
        host = record.acknowledged[op_id][0]
        assert op_id in expected.ids or host.name in record.shared_keys, (
            f"a write that {host.name} acknowledged no longer counts, though it is a member"
        )
    _check_nothing_revived(world, record, expected, ever_purged)
    await _check_views(world, members, expected)


async def check_quiet(world):
    await asyncio.sleep(_CALM_S)
    started = world.time
    await asyncio.sleep(_WATCH_S)
    sent = world.network.since(started)
    chatter = [s for s in sent if s.to or frames.parse(s.frame).kind is not Kind.HELLO]
    assert not chatter, f"{len(chatter)} frames besides hellos, from {chatter[0].sender}"
    assert len(sent) <= len(world.running) * (1 + _WATCH_S / limits.HELLO_MAX_GAP_S)


def purged_on(disk):
    """A purge that stopped counting has still destroyed what it reached."""
    query = (
        "SELECT id, content FROM ops WHERE control "
        "UNION SELECT op_id, content FROM quarantine WHERE control_kind = 'Purged'"
    )
    ops = [model.read(*row) for row in disk.db.execute(query)]
    return {op_id for op in ops if op.kind == "Purged" for op_id in model.listed(op)}


def _check_nothing_revived(world, record, expected, ever_purged):
    excused = record.destroyed | (ever_purged - expected.purged)
    retractions = [
        op
        for host, op in record.acknowledged.values()
        if op.kind == "ClaimRetracted"
        and host.is_member
        and op.id not in excused
        and op.time_us <= world.now_us
        and expected.members.counts(op)
    ]
    for claims in expected.active(world.now_us).values():
        for claim in claims:
            assert not any(model.retracts(r, claim) for r in retractions), (
                f"the retracted claim {to_text(claim.id)} is back"
            )


async def _check_views(world, members, expected):
    active, views = expected.active(world.now_us), set()
    for host in members:
        for key in KEYS:
            shown = [from_text(claim.claim_id) for claim in (await host.get(*key)).claims]
            assert shown == [op.id for op in active[key]], f"{host.name} shows other claims"
        disputed = [msgspec.structs.astuple(c.key) for c in (await host.conflicts()).items]
        assert disputed == expected.conflicts(world.now_us), f"{host.name} lists other conflicts"
        assert (await host.status()).conflicts == len(disputed), f"{host.name} miscounts"
        views.add(msgspec.json.encode(msgspec.structs.replace(await host.view(), read=None)))
    assert len(views) <= 1, "views differ"
