"""What someone gets who can read and write every topic of the broker."""

import asyncio
import zlib
from contextlib import suppress

import pytest

from crypto.invitation import Invitation
from replica.daemon import homes
from replica.lab.cluster import wait_until
from scripts.benchmarks.rig import tapping
from tests.support.tools import claims, refusal, run


def readings(payload):
    """The bytes, and whatever inflates from any of the first offsets."""
    yield payload
    for start in range(min(len(payload), 128)):
        for window_bits in (47, -15):
            with suppress(zlib.error):
                yield zlib.decompressobj(window_bits).decompress(payload[start:])


def test_the_search_for_secrets_sees_through_compression():
    assert b"canary" * 50 in readings(b"some header" + zlib.compress(b"canary" * 50))


def test_a_subscriber_to_every_topic_recovers_no_memory(lab):
    lab.start_broker("embedded")
    with tapping(lab, "#") as (_, heard):
        lab.add(["alpha"])
        lab["alpha"].batch(claims(500, "canary-namespace", "canary-pulled"))
        lab.add(["bravo"])
        lab.sync()
        key = "canary-namespace", "canary-subject", "canary-predicate"
        for value in ("canary-pushed", "canary" * 30_000):
            lab["bravo"].claim(*key, value, provenance={"agent": "canary"}, wait_for=1, timeout=60)
    assert {message.payload[4] for message in heard} == {1, 2, 3, 4, 5}, "every kind of frame"
    for message in heard:
        assert "canary" not in message.topic
        assert not any(b"canary" in reading for reading in readings(message.payload))


def join(lab, invitation, name, timeout=30):
    return asyncio.run(homes.join_cluster(lab.home(name), invitation, name, lab.broker, timeout))


def test_an_expired_used_up_or_overheard_invitation_gives_no_grant(lab):
    lab.start_broker("embedded")
    lab.add(["alpha"])
    alpha = lab["alpha"]
    expired = alpha.invite(expires_s=1e-6).token
    assert (
        "has expired" in run("join", expired, "--name", "x", home=lab.home("x").path, code=1).stderr
    )
    invitation = Invitation.from_token(alpha.invite(uses=2).token)
    with refusal("refused", "is taken"):
        asyncio.run(homes.join_cluster(lab.home("x"), invitation, "alpha", lab.broker, 30))
    with tapping(lab, "#") as (client, heard):
        join(lab, invitation, "bravo")
        request = wait_until(lambda: next((m for m in heard if m.payload[4] == 4), None), "it")
        assert not any(invitation.secret in message.payload for message in heard)
        for payload in (request.payload, request.payload[:5] + bytes(12) + request.payload[17:]):
            client.publish(request.topic, payload).wait_for_publish()
    with pytest.MonkeyPatch.context() as patch, refusal("timeout"):
        patch.setattr(Invitation, "key", bytes(32))  # the id was overheard; the secret was not
        join(lab, invitation, "guesser", timeout=2)
    join(lab, invitation, "charlie")
    with refusal("refused", "used up"):
        join(lab, invitation, "delta")
    assert {member.name for member in alpha.status().members} == {"alpha", "bravo", "charlie"}
    assert not lab.home("delta").path.exists()
