"""What a set of ops should come to. It is naive, and shares no code with the product."""

import json
from collections import defaultdict
from fnmatch import fnmatchcase
from functools import cache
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


def may_read(scope, namespace):
    return not (scope and namespace) or any(fnmatchcase(namespace, p) for p in scope)


def origin(revocation):
    """The revocation that a release stems from. Any other stands for itself."""
    return revocation.body["replaces"][-1] if revocation.body.get("release") else revocation.id


class Rank:
    """The keys that some statements grant, and what their revocations keep."""

    def __init__(self, statements):
        grants = [op.body for op in statements if op.kind in ("Granted", "GrantedScoped")]
        self.parent = {}
        while new := [
            grant
            for grant in grants
            if grant["key"] not in self.parent and grant.get("succeeds") in (None, *self.parent)
        ]:
            self.parent |= {grant["key"]: grant.get("succeeds") for grant in new}
        self.reads = {grant["key"]: grant.get("reads") for grant in grants}
        self.names = {grant["key"]: grant["name"] for grant in grants}
        self._lists = {op.id: listed(op) for op in statements if op.kind == "KeepList"}
        revocations = [op for op in statements if op.kind == "Revoked"]
        replaced = {
            op_id
            for op in revocations
            if self._is_whole(op.body)
            for op_id in op.body.get("replaces", ())
        }
        self._revocations = [op for op in revocations if op.id not in replaced]
        self.covering = cache(self.covering)

    def _is_whole(self, revocation):
        return all(op_id in self._lists for op_id in revocation.get("keep", ()))

    def line(self, key):
        """The key, and those before it."""
        return [key, *self.line(self.parent[key])] if key else []

    def covers(self, revocation, key):
        line = self.line(key)
        return revocation.body["key"] in line and revocation.body.get("spare") not in line

    def covering(self, key):
        return [r for r in self._revocations if self.covers(r, key)]

    def whole(self, key):
        return [r for r in self.covering(key) if self._is_whole(r.body)]

    def is_active(self, key):
        return key in self.parent and not self.covering(key)

    def keeps(self, revocation, op_id):
        return any(op_id in self._lists[named] for named in revocation.body.get("keep", ()))

    def objections(self, op):
        """The revocations that exclude an op, unless another release of the same one keeps it."""
        whole = self.whole(op.author)
        released = {origin(r) for r in whole if r.body.get("release") and self.keeps(r, op.id)}
        return [
            r
            for r in whole
            if not self.keeps(r, op.id) and not (r.body.get("release") and origin(r) in released)
        ]

    def counts(self, op):
        is_granted = op.author in self.parent and may_read(self.reads[op.author], op.namespace)
        return is_granted and not self.objections(op)


class Model:
    def __init__(self, pin, ops):
        control = [op for op in ops if op.namespace is None]
        said = [op for op in control if (op.author, op.kind) == (pin, "RootReplaced")]
        earlier = {key for op in said for key in op.body["earlier"]}
        kept = {op_id for op in said for op_id in listed(op)}
        by_root = [
            op for op in control if op.author == pin or (op.author in earlier and op.id in kept)
        ]
        self.admins = Rank(by_root)
        by_admins = [op for op in control if self.admins.counts(op)]
        self.members = Rank(by_admins)
        self.purged = {i for op in by_admins if op.kind == "Purged" for i in listed(op)}
        self.trusted = [op for op in ops if op.namespace and self.members.counts(op)]
        self.data = [op for op in self.trusted if op.id not in self.purged]
        self.ids = {op.id for op in by_root + by_admins + self.data}

    def visible(self, now_us):
        return [op for op in self.data if op.time_us <= now_us + 300_000_000]


def active(visible):
    """The active claims of each key."""
    retractions = [op for op in visible if op.kind == "ClaimRetracted"]
    keys = defaultdict(list)
    for op in sorted(op for op in visible if op.kind == "ClaimAdded"):
        if not any(retracts(retraction, op) for retraction in retractions):
            keys[op.namespace, op.body["subject"], op.body["predicate"]].append(op)
    return keys


def ref(claim, context=None):
    key = {"namespace": claim.namespace, **{p: claim.body[p] for p in ("subject", "predicate")}}
    said = {"key": key, "value": claim.body["value"], **({"context": context} if context else {})}
    return sha256(json.dumps(said, sort_keys=True, separators=",:").encode()).digest()


def own_ref(claim):
    return _refs(claim)[1]


_REFS = {}


def _refs(claim):
    if claim.id not in _REFS:
        if len(_REFS) > 4096:
            _REFS.clear()
        _REFS[claim.id] = ref(claim), ref(claim, claim.body.get("context"))
    return _REFS[claim.id]


def retracts(retraction, claim):
    if retraction.namespace != claim.namespace:
        return False
    if banned := retraction.body.get("target_claim_ref"):
        return banned in _refs(claim)
    return retraction.body["target_claim_id"] == claim.id


_IN_A_BRANCH = {"claim": "ClaimAdded", "retraction": "ClaimRetracted", "decision": "DecisionAdded"}


def through(visible, branch):
    """The ops of the namespaces, and those of a branch as if they were too."""
    own = [
        op._replace(kind=kind, body=op.body[field])
        for op in visible
        for field, kind in _IN_A_BRANCH.items()
        if op.kind == "Branched" and op.body["branch"] == branch and field in op.body
    ]
    ended = {(op.namespace, op.body.get("target_claim_id")) for op in own}
    counting = (op for op in own if op.kind == "ClaimAdded" or (op.namespace, op.id) not in ended)
    return [*(op for op in visible if op.kind != "Branched"), *counting]
