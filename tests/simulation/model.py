"""What a set of ops should come to. It is naive, and shares no code with the product."""

import json
from collections import defaultdict
from hashlib import sha256
from typing import NamedTuple

import msgpack

MULTI_VALUED = ("note", "relation")


class Op(NamedTuple):
    id: bytes
    author: bytes
    time_us: int
    kind: str
    namespace: str | None
    body: dict


def read(op_id, content):
    return Op(op_id, *msgpack.unpackb(content)[1:])


def listed(op):
    ids = op.body["ids"]
    return {ids[at : at + 32] for at in range(0, len(ids), 32)}


class Rank:
    """The keys that some statements grant, and what their revocations keep."""

    def __init__(self, statements):
        grants = [op.body for op in statements if op.kind == "Granted"]
        self.parent = {}
        while new := [
            grant
            for grant in grants
            if grant["key"] not in self.parent and grant.get("succeeds") in (None, *self.parent)
        ]:
            self.parent |= {grant["key"]: grant.get("succeeds") for grant in new}
        self._lists = {op.id: listed(op) for op in statements if op.kind == "KeepList"}
        revocations = [op for op in statements if op.kind == "Revoked"]
        replaced = {
            op_id
            for op in revocations
            if self._is_whole(op.body)
            for op_id in op.body.get("replaces", ())
        }
        self._revocations = [op.body for op in revocations if op.id not in replaced]

    def _is_whole(self, revocation):
        return all(op_id in self._lists for op_id in revocation.get("keep", ()))

    def _covering(self, key):
        line = [key]
        while self.parent[line[-1]]:
            line.append(self.parent[line[-1]])
        return [r for r in self._revocations if r["key"] in line and r.get("spare") not in line]

    def is_active(self, key):
        return key in self.parent and not self._covering(key)

    def counts(self, op):
        return op.author in self.parent and all(
            any(op.id in self._lists[op_id] for op_id in revocation.get("keep", ()))
            for revocation in self._covering(op.author)
            if self._is_whole(revocation)
        )


class Model:
    def __init__(self, cluster, ops):
        control = [op for op in ops if op.namespace is None]
        by_root = [op for op in control if op.author == cluster]
        self.admins = Rank(by_root)
        by_admins = [op for op in control if self.admins.counts(op)]
        self.members = Rank(by_admins)
        self.purged = {i for op in by_admins if op.kind == "Purged" for i in listed(op)}
        self.trusted = [op for op in ops if op.namespace and self.members.counts(op)]
        self.data = [op for op in self.trusted if op.id not in self.purged]
        self.ids = {op.id for op in by_root + by_admins + self.data}

    def active(self, now_us):
        """The active claims of each key."""
        visible = [op for op in self.data if op.time_us <= now_us + 300_000_000]
        retractions = [op for op in visible if op.kind == "ClaimRetracted"]
        keys = defaultdict(list)
        for op in sorted(op for op in visible if op.kind == "ClaimAdded"):
            if not any(retracts(retraction, op) for retraction in retractions):
                keys[op.namespace, op.body["subject"], op.body["predicate"]].append(op)
        return keys

    def conflicts(self, now_us):
        return sorted(
            key
            for key, claims in self.active(now_us).items()
            if key[2] not in MULTI_VALUED and len({claim.body["value"] for claim in claims}) > 1
        )


def retracts(retraction, claim):
    if retraction.namespace != claim.namespace:
        return False
    if ref := retraction.body.get("target_claim_ref"):
        body = claim.body
        key = {"namespace": claim.namespace} | {p: body[p] for p in ("subject", "predicate")}
        text = json.dumps({"key": key, "value": body["value"]}, sort_keys=True, separators=",:")
        return sha256(text.encode()).digest() == ref
    return retraction.body["target_claim_id"] == claim.id
