"""Each parser of outside input, with valid samples. A target may only return or refuse in order."""

import io
import sqlite3
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import msgspec

from crypto import envelope
from crypto.ids import to_text
from crypto.invitation import Invitation, TokenError, _checksum
from crypto.keys import Domain, SecretKey
from crypto.statements import Granted, KeepList, Purged, Revoked, RootReplaced, RotationOrdered
from replica import ReplicaError
from replica.api.reads import ViewQuery
from replica.daemon.service import INDEX
from replica.facts import reads
from replica.files.claims import read_claims
from replica.membership import review
from replica.membership.keyring import Keyring
from replica.memory.contracts import Contract, Functions, Sample
from replica.retention import bundles
from replica.store import admission
from replica.store.bodies import ClaimAdded, ClaimRetracted, DecisionAdded, EvidenceAdded
from replica.store.ledger import Ledger
from replica.times import from_us
from sync import frames, messages
from sync.answers import Load
from sync.digest import IdTrie
from sync.frames import Kind
from sync.messages import Lane
from sync.protocol import Protocol
from sync.session import Identity, Publish

KEYS, ROOT = Keyring.found("alpha", 1)
ID = bytes(range(32))
HEIR, SCOPED = SecretKey(ID[::-1]), SecretKey(bytes(32))
_SCOPE = ("ns",)
_GRANT = envelope.sign(
    KEYS.admin.key,
    KEYS.cluster,
    3,
    "GrantedScoped",
    None,
    Granted(SCOPED.public, "s", "writer", _SCOPE, reads=_SCOPE),
).op


@cache
def _ledger():
    ledger = Ledger(
        sqlite3.connect(":memory:", isolation_level=None),
        KEYS.cluster,
        lambda: 9,
        Functions(),
        INDEX,
    )
    ledger.open()
    with ledger.transaction() as tx:
        admission.admit(
            tx, [envelope.check(op, KEYS.cluster) for op in (*KEYS.grants, _GRANT)], "fuzz"
        )
    return ledger


def _protocol(ids, *, is_scoped=False):
    tries = {Lane.TRUST: IdTrie(), Lane.OPS: IdTrie(ids), Lane.EXCLUDED: IdTrie()}
    trust = _ledger().control.trust
    scoped = Identity(KEYS.cluster, SCOPED, (KEYS.grants[0], _GRANT), _SCOPE)
    about = scoped if is_scoped else KEYS.identity(), trust, tries, lambda: 9
    shares = dict.fromkeys((None, _SCOPE), IdTrie(ids))
    protocol = Protocol(*about, lambda: False, lambda: True, shares=shares)
    protocol.session.farewell("")
    protocol.connected("", 0)
    return protocol


def frame(data):
    """As it comes; then signed as a hello, and encrypted by a member from which we are pulling."""
    ours, theirs = _protocol([ID]), _protocol([ID[::-1]], is_scoped=len(data) % 2)
    for sender, receiver in [(ours, theirs), (theirs, ours)] * 3:
        if not ours.puller.current:
            for effect in sender.poll(0):
                if isinstance(effect, Publish):
                    receiver.receive(effect.frame, "", 0)
    header = frames.header(Kind.DIRECT, theirs.session.run)
    sealer = theirs.session.peers[ours.session.run].sealer
    signature = theirs.session.identity.key.sign(Domain.HELLO, KEYS.cluster, data)
    for raw in (
        data,
        frames.header(Kind.HELLO, theirs.session.run) + signature + data,
        header + sealer.seal(KEYS.cluster + header, data),
    ):
        ours.poll(0.1)
        ours.receive(raw, "", 0.1)
    with suppress(ValueError):  # a stranger's hello gets as far as its chain and handovers
        hello = msgspec.msgpack.decode(data, type=messages.Hello)
        run = frames.run_id(SCOPED.public, hello.exchange_key)
        body = msgspec.msgpack.encode(msgspec.structs.replace(hello, key=SCOPED.public))
        signature = SCOPED.sign(Domain.HELLO, KEYS.cluster, body)
        ours.receive(frames.header(Kind.HELLO, run) + signature + body, "", 0.1)
    for effect in ours.poll(0.2):
        if isinstance(effect, Load):
            ours.loaded(effect, [KEYS.grants[0]] * len(effect.ids))


def _succession():
    body = RootReplaced(KEYS.grants[0].op_id, (KEYS.cluster,))
    signature = ROOT.key.sign(Domain.ROOT, KEYS.cluster, body.handover(HEIR.public).message)
    return RootReplaced(body.ids, body.earlier, signature)


def _frame_samples():
    state, salt, wire = (
        messages.State((ID, ID), 1, 1, False, True, 15, ID, ID),
        bytes(16),
        bytes(64) + b"\x95",
    )
    samples = [
        messages.Ping(bytes(8), state, ID, (ID,)),
        messages.Ask(0, Lane.OPS, salt, ("", "00")),
        messages.Digests(0, ID, ((messages.Part("0", 40, bytes(8)),),)),
        messages.Want(0, Lane.OPS, salt, 1024, (messages.Range("0", b"", bytes(8)),)),
        messages.Ops(0, (wire,), (ID,), 1, ID),
        messages.WantPiece(0, Lane.OPS, 1024, ID, 5),
        messages.Push((wire,) * 20),
        messages.Brokers((messages.Offer(ID, "a:1", "b"),), (messages.Login("c", "d", "e", salt),)),
    ]
    chain = tuple(map(frames.op_to_wire, (KEYS.grants[0], _GRANT)))
    handovers = (_succession().handover(HEIR.public),)
    hello = messages.Hello(ID, ID, chain, 1, False, 1, state, bytes(8), b"", handovers)
    return [
        *map(frames.pack, samples),
        msgspec.msgpack.encode(hello),
        _protocol([]).session.farewell(""),
    ]


class _UndoError(Exception):
    pass


def op(data):
    """As a header; then as the body of each kind, properly signed, through admission and a read."""
    ledger, checked = (
        _ledger(),
        [envelope.check(envelope.from_parts(bytes(64), data), KEYS.cluster)],
    )
    for key, namespace, kinds in (
        (KEYS.admin.key, None, ("Granted", "Revoked", "KeepList", "Purged", "ContractSet")),
        (KEYS.admin.key, None, ("GrantedScoped", "RotationOrdered")),
        (HEIR, None, ("RootReplaced",)),
        (ROOT.key, None, ("RootReplaced", "GrantedScoped")),
        (KEYS.member.key, "ns", ("ClaimAdded", "ClaimRetracted", "EvidenceAdded", "DecisionAdded")),
    ):
        checked += [
            envelope.sign(key, KEYS.cluster, 5, kind, namespace, msgspec.Raw(data))
            for kind in kinds
        ]
    with suppress(_UndoError), ledger.transaction() as tx:
        admission.admit(tx, checked, "fuzz")
        msgspec.json.encode(reads.view(tx, ViewQuery(), from_us(9)))
        msgspec.json.encode([review.summarize(tx.trust, found.op) for found in checked])
        raise _UndoError


def _op_samples():
    key = SecretKey(ID).public
    bodies = [
        ClaimAdded("s", "p", {"a": [1.5, None, "é"]}, 0.5, 3, (ID,), {"agent": "x"}, 1, 99),
        ClaimRetracted("why", ID, ID, ID, ID),
        EvidenceAdded("page", {"quality": "verified"}),
        DecisionAdded("plan", {"conflict_id": "c"}),
        Granted(key, "name", "writer", ("a/*",), KEYS.member.key.public),
        Revoked(KEYS.member.key.public, (ID,), key, (ID,)),
        Granted(key, "name", "writer", ("a/*",), reads=("a/*", "b")),
        _succession(),
        RotationOrdered(KEYS.member.key.public),
        KeepList(ID),
        Purged(ID, "why"),
        Contract("p", 1, False, "date", None, True, (Sample("3 May 2026", "2026-05-03", 0),)),
    ]
    return [*map(msgspec.msgpack.encode, bodies), KEYS.grants[0].content]


def token(data):
    payload = to_text(data + _checksum(data))
    for text in (data.decode(errors="surrogateescape"), f"sfi1{payload}", f"sfi2{payload}"):
        with suppress(TokenError):
            assert len(Invitation.from_token(text).key) == 32


def imported(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        with suppress(ReplicaError):
            msgspec.json.encode(list(read_claims(Path(file.name), "ns")))
    with suppress(ReplicaError):
        bundles._find_control(io.BytesIO(data), KEYS.cluster)


_IMPORT_SAMPLES = [
    b'{"subject":"s","predicate":"p","value":[1e3,"\\u00e9"],"timestamp":"3 May 2026 9:00 pm"}\n',
    b'title\nSubject;predicate;value;confidence;timestamp;provenance\ns;p;"a";5e1%;1700000000;{}\n',
    "subject,predicate,value,valid_from\né,p,v,2026-03-25T09:00+01:00\n".encode("utf-16"),
    b'{"results":[{"memory":"m","user_id":1,"created_at":"2026-01-01"}],"relations":[]}',
    b'[{"type":"entity","name":"n","observations":["o"]},{"from":"a","to":"b","relationType":"r"}]',
    bundles.heading(KEYS.cluster) + bundles.lines(KEYS.grants),
]

TARGETS = {
    "frame": (frame, _frame_samples()),
    "op": (op, _op_samples()),
    "token": (
        token,
        [Invitation(ID, ID, "mqtt://h").to_token().encode(), ID * 3, ID * 2 + b"u\np\n" + ID],
    ),
    "import": (imported, _IMPORT_SAMPLES),
}
