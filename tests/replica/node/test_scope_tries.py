"""Scoped members receive, store and serve only their share."""

import asyncio
import os
from contextlib import nullcontext

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from crypto import patterns
from crypto.ids import from_text
from crypto.statements import Granted
from replica.api.membership import Draft
from replica.api.reads import RecentQuery
from sync.messages import Feature
from sync.protocol import Protocol
from sync.puller import Puller
from sync.session import Session
from tests.simulation.planted import altered
from tests.simulation.world import simulate, simulated
from tests.support.spy import FIRST_REQUEST, Spy
from tests.support.tools import refusal

OWN, SHARED, SECRET = ("team/a", "x", "is"), ("both", "x", "is"), ("c0vert", "hush-hush", "is")


async def cluster(world):
    return await world.cluster(4, [("both", "team/*"), ("both", "c0vert")])


async def spied_on(world):
    """Secrets are pushed, pulled in pieces, kept through rotations, excluded, and purged."""
    admin, full, scoped, rival = await cluster(world)
    spy, ids = Spy(scoped.node), []

    async def write_secrets():
        await admin.claim(*OWN, "its own")
        for host in (admin, full, rival):
            for value in ("small", os.urandom(100_000).hex()):
                ids.append(from_text((await host.claim(*SECRET, value)).claim_id))
        await world.settle()
        await spy.ask_everyone(ids[-3:], 0.3)

    await write_secrets()
    await admin.rotate_all()
    await write_secrets()
    await admin.correct(*SECRET, "new", "so")
    await admin.compact(grace_s=0)
    since = world.now
    await write_secrets()
    await admin.revoke(rival.name, since=since)
    await world.settle()
    await spy.ask_everyone(ids[-3:], 0.3)
    sent = [sent.frame for sent in world.network.sent]
    return spy.leaks(sent, b"hush-hush", len(scoped.disk.ids()))


FOR_THE_SPY = f"(request.request >= {FIRST_REQUEST} and self.puller._tries[request.lane])"
LEAKS = {
    "none": (None, set()),
    "push keys for all": ((Session, "_push_key_for", "and peer.reads is None", ""), {"Push"}),
    "unsorted pushes": ((Protocol, "_push", "if op.op_id in share", ""), {"Push"}),
    "probes of the whole": (
        (Protocol, "_answer", "self._may_fetch(peer, Lane.OPS)", "self.puller._tries[Lane.OPS]"),
        {"a probe"},
    ),
    "answers from the whole": (
        (
            Protocol,
            "_answer",
            "self._may_fetch(peer, request.lane)",
            f"{FOR_THE_SPY} or self._may_fetch(peer, request.lane)",
        ),
        {"Ops", "Piece", "a digest"},
    ),
    "quarantine for all": ((Puller, "trie", "if peer.reads is None else None", ""), {"Piece"}),
}


@pytest.mark.parametrize(("leak", "expected"), LEAKS.values(), ids=LEAKS)
def test_altered_code_learns_nothing_and_a_planted_leak_is_seen(leak, expected):
    with altered(*leak) if leak else nullcontext():
        found = simulate(spied_on)
    assert found >= expected if leak else found == set()


@simulated
async def test_outside_its_scope_it_refuses_and_never_answers_absent(world):
    admin, _, scoped, _ = await cluster(world)
    await admin.claim(*SECRET, 1)
    await admin.claim(*OWN, 2, wait_for=2)
    for call in (
        lambda: scoped.get(*SECRET),
        lambda: scoped.claim(*SECRET, 1),
        lambda: scoped.view(SECRET[0]),
        lambda: scoped.history(*SECRET),
        lambda: scoped.conflicts(SECRET[0]),
        lambda: scoped.search("x", SECRET[0]),
        lambda: scoped.search("x", prefix="c0"),
        lambda: anext(scoped.watch(SECRET[0])),
    ):
        with refusal("not_permitted", "scope"):
            await call()
    with refusal("not_found", "outside its scope"):
        await scoped.get_claim((await admin.get(*SECRET)).claims[0].claim_id)
    (confined := RecentQuery()).within = (SECRET[0],)
    with refusal("not_permitted"):
        scoped.node.check_scope(confined)
    assert [claim.value for claim in (await scoped.view()).selected] == [2]
    status = await scoped.status()
    assert (status.reads, status.warnings) == (("both", "team/*"), ())
    assert [m.reads for m in status.members if m.name == "host3"] == [("both", "c0vert")]


@simulated
async def test_only_peers_that_can_hold_the_data_are_counted(world):
    admin, full, scoped, rival = await cluster(world)
    await admin.claim(*SHARED, 1, wait_for=3)
    await admin.claim(*OWN, 1, wait_for=2)
    with refusal("not_replicated"):
        await admin.claim(*OWN, 2, wait_for=3, timeout=5)
    assert [(await admin.get(*key)).read.peers_in_sync for key in (SHARED, OWN)] == [3, 2]
    await scoped.sync(2)
    with refusal("timeout", "host2 may hold only a part"):
        await admin.sync(2, timeout=5)
    await world.cut(admin, full)
    await scoped.claim(*SHARED, "between two scoped members", wait_for=1)
    assert "between two scoped members" in await rival.values(*SHARED)


@simulated
async def test_a_scope_outlasts_rotation_and_a_bundle_brings_only_the_share(world, tmp_path):
    admin, _, scoped, _ = await cluster(world)
    await scoped.rotate_key()
    await world.cut(scoped)
    for key in (OWN, SECRET):
        await admin.claim(*key, "v")
    await admin.export_bundle(whole := tmp_path / "whole")
    await admin.export_bundle(part := tmp_path / "part", member=scoped.name)
    await scoped.import_bundle(whole)
    assert part.read_bytes().count(b"\n") == whole.read_bytes().count(b"\n") - 1
    assert scoped.disk.ids() == {
        i for i in admin.disk.ids() if i in admin.node.replication.scopes.tries[scoped.reads]
    }
    assert (await scoped.values(*OWN), await scoped.reasons()) == (["v"], [])
    with refusal("refused", "can't be an admin"):
        await world.make_admin(scoped)


@simulated
async def test_a_share_that_is_built_during_writes_and_purges_is_exact(world):
    (admin,) = await world.cluster(1)
    await admin.batch(
        [
            {"type": "claim", "namespace": n, "subject": str(i), "predicate": "is", "value": i}
            for n in ("in", "out")
            for i in range(600)
        ]
    )
    late = await world.add("late", reads=("in",))
    for number in range(20):
        await admin.correct("in", str(number), "is", "new", "so")
    await admin.compact(grace_s=0)
    await world.settle()
    assert (await late.view("in", limit=1000)).selected == (
        await admin.view("in", limit=1000)
    ).selected
    assert len(late.disk.ids()) == len(admin.disk.ids()) - 600


@simulated
async def test_a_first_scope_or_new_root_waits_for_a_member_last_heard_on_an_old_version(world):
    admin, old = await world.cluster(2)
    session = old.node.replication.protocol.session
    state = session._state
    session._state = lambda peer: replace(state(peer), features=Feature.RELEASES_ADD_UP.value)
    await asyncio.sleep(60)
    await old.crash()
    await admin.restart()
    for call in (admin.invite(reads=["a"]), world.replace_root(admin)):
        with refusal("refused", "host1.*--force"):
            await call
    assert (await admin.invite(reads=["a"], force=True)).token


@simulated
async def test_a_member_whose_scope_narrows_loses_the_push_key(world):
    alpha, thief, scoped = await world.cluster(3, [("both",)])
    await world.make_admin(thief)
    wide = Granted(scoped.keyring.member.key.public, scoped.name, "reader")
    await alpha.offer(
        *thief.keyring.admin.grants, thief.sign("Granted", None, wide, time_us=1, admin=True)
    )
    session = alpha.node.replication.protocol.session
    known = session._push.secret
    await world.sign_as_root(alpha, [Draft(thief.keyring.admin.key.public, b"")])
    assert (alpha.node.trust.members.keys[wide.key].reads, session._push.secret != known) == (
        ("both",),
        True,
    )


@simulated
async def test_a_conclusion_holds_no_other_namespaces_claim_back_from_compaction(world):
    admin, _, scoped, _ = await cluster(world)
    old = (await admin.claim(*SECRET, "old")).claim_id
    await scoped.claim(*OWN, "nosy", derived_from=[old], wait_for=1)
    await admin.correct(*SECRET, "new", "so")
    await admin.compact(grace_s=0)
    assert from_text(old) not in admin.disk.ids()


WORDS = st.text("ab*", max_size=4)


@given(
    st.lists(WORDS, min_size=1, max_size=2),
    st.lists(WORDS, min_size=1, max_size=2),
    st.text("ab", max_size=5),
)
def test_what_fits_a_narrower_scope_fits_the_wider(wide, narrow, namespace):
    if patterns.fits(narrow, namespace):
        assert patterns.fits(wide, namespace) or not patterns.includes(wide, narrow)
        assert all(patterns.reaches(narrow, namespace[:n]) for n in range(len(namespace) + 1))
