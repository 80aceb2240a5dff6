"""Signing with the root key. It happens in the command, so the daemon never sees that key."""

from collections.abc import Iterable
from io import BytesIO
from pathlib import Path

from msgspec.structs import replace

from crypto import keyfile
from crypto.envelope import Op, sign
from crypto.ids import from_text, split_ids, to_text
from crypto.keyfile import Credential
from crypto.keys import Domain, SecretKey
from crypto.statements import Granted, RootReplaced
from replica.api import endpoints
from replica.api.membership import AdminKey, Draft, Released, RootChange
from replica.client.blocking import Client
from replica.client.methods import Call, make
from replica.errors import ReplicaError, refused
from replica.membership.keyring import read_key
from replica.membership.revocation import sign_draft
from replica.retention import bundles
from replica.store.signer import Stamp
from replica.times import wall_clock_us
from sync.frames import op_to_wire


def read_root(client: Client, file: Path) -> Credential:
    root, ours = read_key(file, "root"), client.status().cluster
    if (theirs := to_text(root.cluster)) != ours:
        raise ReplicaError(
            "bad_key_file",
            f"{file} is the root key of another cluster ({theirs[:12]}, not {ours[:12]})",
        )
    return root


def check_is_root(given: Credential, root: str, name: object = "that key") -> None:
    if (key := to_text(given.key.public)) != root:
        raise ReplicaError(
            "bad_key_file",
            f"{name} is not the root that this replica pins ({key[:12]}, not {root[:12]}); "
            "see `replica root show`",
        )


def new_root(plan: RootChange, cluster: bytes, old: Credential | None, now_us: int) -> Credential:
    """A new root key, which carries its statement as a member's key does its grants."""
    key, body = SecretKey.generate(), RootReplaced(plan.ids, tuple(map(from_text, plan.earlier)))
    if old is not None:
        check_is_root(old, plan.earlier[-1])
        endorsement = old.key.sign(Domain.ROOT, cluster, body.handover(key.public).message)
        body = replace(body, endorsement=endorsement)
    return Credential(
        "root", cluster, key, (sign(key, cluster, now_us, "RootReplaced", None, body).op,)
    )


def pinning(root: Credential) -> Call[RootChange]:
    return make(
        endpoints.PIN_ROOT, root=to_text(root.key.public), statement=op_to_wire(root.grants[0])
    )


def replace_root(
    client: Client, plan: RootChange, file: Path, old: Credential | None
) -> RootChange:
    """The key is on disk before any replica hears of it."""
    root = new_root(plan, from_text(client.status().cluster), old, wall_clock_us())
    keyfile.write(file, root)
    return client._send(pinning(root))


class RootSigner:
    def __init__(self, client: Client, key_file: Path) -> None:
        self._client = client
        self._root = read_root(client, key_file)
        self._stamp = Stamp()
        self._signed: list[Op] = []
        status = client.status()
        check_is_root(self._root, status.root or status.cluster, key_file)

    def _sign(self, kind: str, body: object) -> bytes:
        time_us = self._stamp.after(wall_clock_us())
        self._signed.append(sign(self._root.key, self._root.cluster, time_us, kind, None, body).op)
        return self._signed[-1].op_id

    def _submit(self) -> None:
        bundle = bundles.heading(self._root.cluster) + bundles.lines(self._signed)
        self._signed.clear()
        self._client._merge(BytesIO(bundle), strict=True)

    def _admin_key(self, **options: bool) -> AdminKey:
        return self._client._send(make(endpoints.ADMIN_KEY, **options))

    def _grant_next(self, succeeds: bytes | None, *, alone: bool = False) -> AdminKey:
        state = self._admin_key(create=True)
        assert state.next is not None
        self._sign("Granted", Granted(state.next, state.name, "admin", succeeds=succeeds))
        self._submit()
        return self._admin_key(rotating=succeeds is not None, alone=alone)

    def add_admin(self) -> str:
        """Returns the new admin key."""
        if (state := self._admin_key()).current:
            raise refused(f"{state.name} is already an admin; see `replica admin rotate`")
        return to_text(self._grant_next(None).current or b"")

    def rotate_admin(self, *, alone: bool) -> str:
        """Returns the new key. If an earlier run stopped between the steps, this finishes it."""
        state = self._admin_key(rotating=True, alone=alone)
        if state.current is None:
            raise refused(f"{state.name} is not an admin; see `replica admin add`")
        if state.retire is None:
            state = self._grant_next(state.current, alone=alone)
        self.revoke([state.retire] if state.retire else [])
        return to_text(state.current or b"")

    def revoke(self, drafts: Iterable[Draft]) -> None:
        for draft in drafts:
            sign_draft(draft, self._sign)
        self._submit()

    def release(self, pending: Released) -> Released:
        self.revoke(pending.drafts)
        ids = {op_id for draft in pending.drafts for op_id in split_ids(draft.ids)}
        return Released(pending.released + len(ids), admin_ops=pending.admin_ops)
