"""What must hold once a run has healed."""

import asyncio

import msgspec

from crypto.ids import from_text, to_text
from sync import frames, limits
from sync.frames import Kind
from tests.simulation import model, readings

KEYS = [
    ("one", "x", "is"),
    ("one", "y", "is"),
    ("one", "x", "note"),
    ("one", "x", "was"),
    ("two", "x", "is"),
    ("three", "x", "is"),
]
SCOPES = [("one",), ("two",), ("t*",), ("one", "three"), ("*e", "two")]
_STUCK = {"rotation_held_up", "rotation_waiting"}
_CALM_S = 45.0
_WATCH_S = 45.0


async def check_run(world, witness, liar):
    for _ in range(2):  # a rotation that was held up goes on once the replicas agree
        await world.settle()
        await asyncio.sleep(5)
    if liar:
        await liar.crash()
    await world.settle()
    await check_quiet(world)
    expected = await _check_state(world, witness)
    for host in world.running:
        if host.is_member and host.service.rotation.in_progress:
            assert _STUCK & {*await host.codes()}, f"{host.name} hides a stuck rotation"
    if await _release_what_was_excluded(world, witness, expected):
        await world.settle()
        await _check_state(world, witness)


async def _check_state(world, witness):
    members = [host for host in world.running if host.is_member]
    stored = {op_id for host in members for op_id in host.disk.ids()}
    lost = witness.destroyed | witness.ever_purged
    owed = {i for i, host in witness.acknowledged.items() if host in members and i not in lost}
    expected = model.Model(world.root.key.public, [witness.ops[op_id] for op_id in stored | owed])
    for host in world.running:
        assert host.pin == world.root.key.public, f"{host.name} pins another root"
    for host in world.running if members else ():
        assert host.is_member == expected.members.is_active(host.keyring.member.key.public)
    for host in members:
        share = {i for i in expected.ids if model.may_read(host.reads, witness.ops[i].namespace)}
        missing, extra = share - host.disk.ids(), host.disk.ids() - share
        assert not missing, f"{host.name} lacks {len(missing)} ops that count"
        assert not extra, f"{host.name} holds {len(extra)} ops that don't count"
        stuck = expected.ids & _quarantined(host)
        assert not stuck, f"{host.name} lists {len(stuck)} ops that count in quarantine"
    for scope in dict.fromkeys(host.reads for host in members):
        await _check_views(world, [h for h in members if h.reads == scope], expected)
    return expected


def _quarantined(host):
    query = "SELECT op_id FROM quarantine WHERE reason IN ('unknown_key', 'revoked_key')"
    return {op_id for (op_id,) in host.disk.db.execute(query)}


async def _release_what_was_excluded(world, witness, expected):
    """Every admin has each excluded write that any host still holds, and can bring it back."""
    admins = [h for h in world.running if h.is_member and h.node.signer.is_admin(h.node.trust)]
    surviving = {i for host in world.running for i in host.disk.ids() | _quarantined(host)}
    writes = (witness.ops[i] for i in surviving & witness.acknowledged.keys() - expected.purged)
    # A write whose author's grant root has undone comes back with that grant, and needs no release.
    granted = (op for op in writes if op.author in expected.members.parent)
    excluded = {op.id for op in granted if not expected.members.counts(op)}
    if not (admins and excluded):
        return False
    for admin in admins:
        assert excluded <= _quarantined(admin), f"{admin.name} can't release a write that survives"
        if excluded - admin.disk.notes.ever_held:
            assert "ops_excluded" in await admin.codes(), f"{admin.name} hides excluded writes"
    await admins[0].release([to_text(op_id) for op_id in sorted(excluded)])
    assert excluded <= admins[0].disk.ids(), "a release did not bring a write back"
    return True


async def check_quiet(world):
    await asyncio.sleep(_CALM_S)
    started = world.time
    await asyncio.sleep(_WATCH_S)
    asking = {host.name for host in world.running if host.node.is_retired}
    sent = [s for s in world.network.since(started) if s.sender not in asking]
    sent = [s for s in sent if not (asking and s.to in _runs(world, asking))]
    chatter = [s for s in sent if s.to or frames.parse(s.frame).kind is not Kind.HELLO]
    assert not chatter, f"{len(chatter)} frames besides hellos, from {chatter[0].sender}"
    assert len(sent) <= len(world.network.links) * (1 + _WATCH_S / limits.HELLO_MAX_GAP_S)


def _runs(world, names):
    """A retired member asks to return until it may, and is answered."""
    return {world.hosts[name].node.replication.protocol.session.run for name in names}


async def _check_views(world, members, expected):
    scope, views = members[0].reads, set()
    visible = [op for op in expected.visible(world.now_us) if model.may_read(scope, op.namespace)]
    for host in members:
        read = await check_reads(host, visible, expected.purged, world.now_us, scope)
        assert (await host.status()).conflicts == len(read.conflicts()), f"{host.name} miscounts"
        views.add(msgspec.json.encode(msgspec.structs.replace(await host.view(), read=None)))
        for branch in sorted({op.body["branch"] for op in visible if op.kind == "Branched"}):
            await check_reads(host, visible, expected.purged, world.now_us, scope, branch)
    assert len(views) <= 1, "views differ"


async def check_reads(host, visible, purged, now_us, scope=None, branch=None):
    read, name = (
        readings.Readings(model.through(visible, branch), purged, now_us),
        getattr(host, "name", "it"),
    )
    name += f" in {branch}" if branch else ""
    for key in (key for key in KEYS if model.may_read(scope, key[0])):
        shown = [
            from_text(claim.claim_id) for claim in (await host.get(*key, branch=branch)).claims
        ]
        assert shown == [op.id for op in read.claims(key)], f"{name} shows other claims"
    disputed = readings.conflicts_in(await host.conflicts(branch=branch))
    assert disputed == read.conflicts(), f"{name} lists other conflicts"
    stale = readings.stale_in((await host.stale(branch=branch)).items)
    assert stale == read.stale(), f"{name} flags other conclusions"
    return read
