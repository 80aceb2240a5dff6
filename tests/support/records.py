"""Memory records, made directly and at random."""

from datetime import UTC, datetime, timedelta

from hypothesis import strategies as st

from replica.memory.records import Claim, Decision, Evidence, Key, Retraction
from replica.memory.values import ref_digest, ref_to_text

NOW = datetime(2026, 3, 1, tzinfo=UTC)
KEY = Key("ns", "x", "is")
KEYS = [KEY, Key("ns", "x", "note"), Key("other", "x", "is")]
VALUES = ["on", "ON", "off", 1, 1.0, True, "1"]


def ref(value, key=KEY):
    return ref_to_text(ref_digest(key.namespace, key.subject, key.predicate, value))


def claim(claim_id, value, *, key=KEY, confidence=1.0, at=0, cites=(), by="a", agent=None, **more):
    observed, provenance = NOW + timedelta(seconds=at), {"agent": agent} if agent else {}
    handles = claim_id, ref(value, key)
    return Claim(*handles, key, value, confidence, observed, cites, provenance, by, **more)


def retraction(op_id, namespace="ns", **targets):
    return Retraction(op_id, namespace, "wrong", "a", NOW, **targets)


def evidence(evidence_id, quality):
    return Evidence(evidence_id, "ns", "pointer", {"quality": quality}, "a", NOW)


def decision(decision_id, scope, **payload):
    return Decision(decision_id, "ns", scope, payload, "a", NOW)


@st.composite
def logs(draw):
    """Records that often name each other, and sometimes name claims that are not there."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    def any_id():
        return f"c{draw(st.integers(0, 8))}"

    def any_ref():
        return ref(one_of(*VALUES), one_of(*KEYS))

    records = [evidence("e0", "verified"), evidence("e1", "none"), decision("d0", "plan")]
    for n in range(draw(st.integers(0, 8))):
        support = {"confidence": one_of(0.5, 0.98, 1.0), "at": one_of(0, 60, 900)}
        support |= {"cites": one_of((), (), ("e0",), ("e1",)), "by": one_of("a", "b")}
        support |= {"valid_until": one_of(None, None, None, NOW, NOW + timedelta(days=1))}
        records.append(claim(f"c{n}", one_of(*VALUES), key=one_of(KEY, KEY, *KEYS), **support))
    for n in range(draw(st.integers(0, 4))):
        by_id, by_ref = {"target_claim_id": any_id()}, {"target_claim_ref": any_ref()}
        favours = one_of({}, {"supersedes_claim_id": any_id()}, {"supersedes_claim_ref": any_ref()})
        targets = one_of(by_id, by_id, by_ref, by_id | by_ref) | favours
        records.append(retraction(f"r{n}", one_of("ns", "ns", "other"), **targets))
    return records
