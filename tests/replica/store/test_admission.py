import os

import msgpack
import msgspec
import pytest
from msgspec.structs import replace

from crypto.envelope import Op, op_id_of, sign
from crypto.ids import to_text
from crypto.keys import Domain, SecretKey
from crypto.statements import Granted
from replica import limits
from replica.api import endpoints
from tests.simulation.world import simulated
from tests.support.tools import KEY, refusal


def body(value="real", **more):
    return {"subject": KEY[1], "predicate": KEY[2], "value": value, **more}


@simulated
async def test_a_forged_copy_that_comes_first_does_not_block_the_real_op(world):
    (a,) = await world.cluster(1)
    real = a.sign("ClaimAdded", KEY[0], body())
    altered = replace(real, content=real.content.replace(b"real", b"fake"))
    assert (await a.offer(replace(real, signature=os.urandom(64)), altered)).quarantined == 2
    assert (await a.offer(real)).added == 1
    assert await a.reasons() == ["bad_signature", "bad_signature"]
    await a.offer(altered)
    assert (await a.quarantine("op_id_collision")).items[0].count == 2
    assert await a.values(*KEY) == ["real"]


@simulated
async def test_a_limited_writer_has_no_effect_outside_its_patterns(world):
    admin = await world.add("admin")
    limited = await world.add("limited", namespaces=("team-a/*",))
    theirs = await admin.claim("team-b", *KEY[1:], "theirs")
    await world.settle()
    with refusal("not_permitted", r"only to team-a/\*"):
        await limited.claim("team-b", *KEY[1:], "mine")
    with refusal("not_permitted"):
        await limited.retract(theirs.claim_id, reason="no")
    await limited.retract(namespace="team-a/x", target_claim_ref=theirs.claim_ref, reason="no")
    await admin.offer(limited.sign("ClaimAdded", "team-b", body()))
    await world.settle()
    assert await admin.reasons() == ["not_permitted"]
    assert await admin.values("team-b", *KEY[1:]) == ["theirs"]


@simulated
async def test_a_reader_gets_everything_and_may_write_nothing(world):
    admin, reader = await world.add("admin"), await world.add("reader", "reader", ())
    await admin.claim(*KEY, "shared")
    await world.settle()
    assert await reader.values(*KEY) == ["shared"]
    with refusal("not_permitted", "is a reader"):
        await reader.claim(*KEY, "mine")


@simulated
async def test_an_op_waits_across_a_restart_for_its_authors_grant(world):
    (a,), stranger = await world.cluster(1), SecretKey.generate()
    await a.offer(sign(stranger, world.root.cluster, 5, "ClaimAdded", KEY[0], body()).op)
    await a.restart()
    assert await a.reasons() == ["unknown_key"]
    await a.offer(
        a.sign("Granted", None, Granted(stranger.public, "s", "writer", ("*",)), admin=True)
    )
    assert (await a.values(*KEY), await a.reasons()) == (["real"], [])


@pytest.mark.parametrize(
    "bad",
    [
        body(confidence=2),
        body(float("nan")),
        body(b"bytes"),
        body(timestamp=2**57),
        body(subject=""),
        body(subject="e\u0301"),
        body(valid_from=2, valid_until=1),
        body(from_a_later_version=msgspec.Raw(b"\x91" * 64 + b"\x01")),
        [1, 2],
    ],
)
@simulated
async def test_a_malformed_body_is_relayed_but_shown_nowhere_and_spares_its_batch(world, bad):
    a, b = await world.cluster(2)
    good = a.sign("ClaimAdded", KEY[0], body(from_a_later_version=1))
    await a.offer(a.sign("ClaimAdded", KEY[0], bad), Op(b"", b"", b"junk"), good)
    await world.settle()
    assert await b.reasons() == ["malformed"]
    assert [claim.value for claim in (await b.view()).selected] == ["real"]


@simulated
async def test_an_op_of_a_newer_format_is_relayed_and_asks_for_an_upgrade(world):
    a, b = await world.cluster(2)
    key = a.keyring.member.key
    content = msgpack.packb([2, key.public, 5, "ClaimAdded", KEY[0], body(), "more"])
    op_id = op_id_of(5, content)
    await a.offer(Op(op_id, key.sign(Domain.OP, world.root.cluster, op_id), content))
    await world.settle()
    assert await b.reasons() == ["unsupported"]
    assert "upgrade" in await b.warnings()


@simulated
async def test_junk_is_capped_and_what_was_once_in_the_op_set_stays(world, monkeypatch):
    monkeypatch.setattr(limits, "MAX_JUNK_BYTES", 10_000)
    a, b = await world.cluster(2)
    since = world.now
    await b.claim(*KEY, "evicted", wait_for=1)
    await a.revoke(b.name, since=since)
    junk = [Op(os.urandom(32), b"", bytes(1000)) for _ in range(50)]
    await a.offer(*junk)
    assert await a.reasons() == ["revoked_key"] + ["malformed"] * 6
    assert (await a.quarantine()).items[-1].op_id == to_text(junk[-1].op_id)
    assert (await a.call(endpoints.DROP)).dropped == 6
    (item,) = (await a.quarantine()).items
    detail = await a.call(endpoints.QUARANTINE_ITEM, id=item.id[:10])
    assert (detail.author, detail.content.body["value"]) == (b.name, "evicted")


@simulated
async def test_a_grant_or_a_contract_that_nests_too_deep_has_no_effect(world):
    (a,) = await world.cluster(1)
    deep = {"from_a_later_version": msgspec.Raw(b"\x91" * 64 + b"\x01")}
    grant = {"key": bytes(32), "name": "deep", "role": "reader"}
    for kind, fields in (("Granted", grant), ("ContractSet", {"predicate": "deep"})):
        await a.offer(a.sign(kind, None, fields | deep, admin=True))
    assert await a.reasons() == ["malformed"] * 2


@pytest.mark.parametrize(
    "newer",
    [
        {"context": 5},
        {"context": {"": "x"}},
        {"context": {"e\u0301": "x"}},
        {"derived_from": [b"short"]},
    ],
)
@simulated
async def test_a_claim_whose_newer_fields_are_malformed_shows_as_in_the_first_release(world, newer):
    (host,) = await world.cluster(1)
    await host.offer(
        host.sign("ClaimAdded", "ns", {"subject": "s", "predicate": "p", "value": 1, **newer})
    )
    (claim,) = (await host.get("ns", "s", "p")).claims
    assert (claim.context, claim.derived_from) == ({}, ())
