"""The trust rules, as a table of statements and the verdicts that follow."""

from hashlib import sha256
from itertools import count

import pytest

from crypto.envelope import Reason, sign
from crypto.keys import SecretKey
from crypto.patterns import matches
from crypto.statements import Granted, KeepList, Purged, Revoked, read_statement
from crypto.trust import Trust, find_chain

_clock = count(1)


def key(name):
    return SecretKey(sha256(name.encode()).digest())


CLUSTER = key("root").public


def say(author, body, namespace=None):
    return sign(key(author), CLUSTER, next(_clock), type(body).__name__, namespace, body)


def grant(author, name, role="writer", patterns=("*",), succeeds=None):
    earlier = succeeds and key(succeeds).public
    return say(author, Granted(key(name).public, name, role, patterns, earlier))


def revoke(author, name, keep=(), spare=None, replaces=()):
    kept = say(author, KeepList(b"".join(signed.op.op_id for signed in keep)))
    replaced = tuple(ops[-1].op.op_id for ops in replaces)
    spared = spare and key(spare).public
    return [kept, say(author, Revoked(key(name).public, (kept.op.op_id,), spared, replaced))]


def trust_of(statements):
    return Trust(CLUSTER, map(read_statement, statements))


ADMINS = [grant("root", "a1", "admin"), grant("root", "a2", "admin")]
BASE = [*ADMINS, grant("a1", "m")]
OLD, NEW, SECOND = (say(author, {}, "ns") for author in ("m", "m2", "m3"))
ROTATED = [grant("a1", "m2", succeeds="m"), *revoke("a1", "m", [OLD], spare="m2")]
ROTATED_AGAIN = [grant("a2", "m3", succeeds="m"), *revoke("a2", "m", [OLD], spare="m3")]
DROPS_ALL = revoke("a1", "m")
RELEASE = revoke("a2", "m", [OLD], replaces=[DROPS_ALL])
UNKNOWN, FORBIDDEN, REVOKED = Reason.UNKNOWN_KEY, Reason.NOT_PERMITTED, Reason.REVOKED_KEY

CASES = {
    "granted": (BASE, OLD, None),
    "never granted": (ADMINS, OLD, UNKNOWN),
    "granted by root, a rank too high": ([grant("root", "m")], OLD, UNKNOWN),
    "granted by a member": ([*BASE, grant("m", "m2")], NEW, UNKNOWN),
    "granted by an admin's admin": (
        [*BASE, grant("a1", "x", "admin"), grant("x", "m2")],
        NEW,
        UNKNOWN,
    ),
    "a reader writes": ([*ADMINS, grant("a1", "m", "reader")], OLD, FORBIDDEN),
    "outside its patterns": ([*ADMINS, grant("a1", "m", patterns=("a/*",))], OLD, FORBIDDEN),
    "an admin key writes data": (BASE, say("a1", {}, "ns"), FORBIDDEN),
    "a member purges": (BASE, say("m", Purged(b"")), FORBIDDEN),
    "root purges": (BASE, say("root", Purged(b"")), FORBIDDEN),
    "revoked and kept": ([*BASE, *revoke("a2", "m", [OLD])], OLD, None),
    "revoked and not kept": ([*BASE, *DROPS_ALL], OLD, REVOKED),
    "kept by only one of two": ([*BASE, *DROPS_ALL, *revoke("a2", "m", [OLD])], OLD, REVOKED),
    "revoked, with its list missing": ([*BASE, DROPS_ALL[1]], OLD, None),
    "revoked by a member": ([*BASE, grant("a1", "x"), *revoke("x", "m")], OLD, None),
    "its admin revoked by a peer": ([*BASE, *revoke("a2", "a1")], OLD, None),
    "released": ([*BASE, *DROPS_ALL, *RELEASE], OLD, None),
    "released, with its list missing": ([*BASE, *DROPS_ALL, RELEASE[1]], OLD, REVOKED),
    "rotated: the old op": ([*BASE, *ROTATED], OLD, None),
    "rotated: the new key": ([*BASE, *ROTATED], NEW, None),
    "rotated: the old key again": ([*BASE, *ROTATED], say("m", {}, "ns"), REVOKED),
    "rotated, and the member revoked": ([*BASE, *ROTATED, *DROPS_ALL], NEW, REVOKED),
    "rotated twice: the first": ([*BASE, *ROTATED, *ROTATED_AGAIN], NEW, REVOKED),
    "rotated twice: the second": ([*BASE, *ROTATED, *ROTATED_AGAIN], SECOND, REVOKED),
    "its admin revoked, grant kept": ([*BASE, *revoke("root", "a1", BASE[2:])], OLD, None),
    "its admin revoked, grant not kept": ([*BASE, *revoke("root", "a1")], OLD, UNKNOWN),
    "its predecessor's grant not kept": (
        [*BASE, ROTATED_AGAIN[0], *revoke("root", "a1")],
        SECOND,
        UNKNOWN,
    ),
    "a cycle of successors": ([*ADMINS, ROTATED[0], grant("a1", "m", succeeds="m2")], OLD, UNKNOWN),
}


@pytest.mark.parametrize(("statements", "op", "verdict"), CASES.values(), ids=CASES)
def test_an_op_is_judged_alike_in_either_order(statements, op, verdict):
    for ordered in (statements, statements[::-1]):
        assert trust_of(ordered).judge(op.op.op_id, op.header) is verdict


def test_a_revocation_cuts_a_key_off_before_its_lists_arrive():
    assert not trust_of([*BASE, DROPS_ALL[1]]).members.is_active(key("m").public)


def test_two_members_with_one_name_are_told_apart():
    twin = say("a2", Granted(key("twin").public, "m", "writer", ("*",)))
    labels = set(trust_of([*BASE, twin]).members.labels.values())
    assert len(labels) == 2
    assert all(label.startswith("m~") for label in labels)


def test_a_chain_must_lead_from_root_to_the_key():
    ops = [signed.op for signed in BASE]
    assert find_chain(CLUSTER, key("m").public, ops)
    assert not find_chain(CLUSTER, key("m").public, ops[1:])
    assert not find_chain(CLUSTER, key("m2").public, ops)


@pytest.mark.parametrize(
    ("pattern", "namespace", "fits"),
    [
        ("team-a/*", "team-a/x/y", True),
        ("team-a/*", "team-a", False),
        ("team-a", "team-ab", False),
        ("a*a", "a", False),
        ("*/b/*", "a/b/c", True),
        ("[a]?", "ab", False),
    ],
)
def test_only_the_star_is_special_in_a_pattern(pattern, namespace, fits):
    assert matches(pattern, namespace) is fits


@pytest.mark.parametrize(("kind", "field"), [("Revoked", "release"), ("Granted", "invitation")])
def test_a_bad_field_that_the_first_release_ignores_does_not_void_a_statement(kind, field):
    key = SecretKey(bytes(32))
    body = {"key": key.public, "name": "m", "role": "reader", field: [1]}
    said = read_statement(sign(key, key.public, 1, kind, None, body))
    assert (said.body.key, bool(getattr(said.body, field))) == (key.public, False)
