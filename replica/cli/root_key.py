"""Signing with the root key. It happens in the command, so the daemon never sees that key."""

from collections.abc import Iterable
from io import BytesIO
from pathlib import Path

from crypto.envelope import Op, sign
from crypto.ids import split_ids, to_text
from crypto.statements import Granted
from replica.api import endpoints
from replica.api.membership import AdminKey, Draft, Released
from replica.client.blocking import Client
from replica.client.methods import make
from replica.errors import ReplicaError, refused
from replica.membership.keyring import read_key
from replica.membership.revocation import sign_draft
from replica.retention import bundles
from replica.store.signer import Stamp
from replica.times import wall_clock_us


class RootSigner:
    def __init__(self, client: Client, key_file: Path) -> None:
        self._client = client
        self._root = read_key(key_file, "root")
        self._stamp = Stamp()
        self._signed: list[Op] = []
        ours, theirs = client.status().cluster, to_text(self._root.key.public)
        if ours != theirs:
            raise ReplicaError(
                "bad_key_file",
                f"{key_file} is the root key of another cluster ({theirs[:12]}, not {ours[:12]})",
            )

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
