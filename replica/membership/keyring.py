"""A replica's secret keys, and their files.

A key that awaits its grant is `<rank>.next.key`. Promoting it replaces `<rank>.key` atomically,
which is also what removes the old secret.
"""

from pathlib import Path
from typing import Literal, Self

from crypto import keyfile
from crypto.envelope import Op, sign
from crypto.keyfile import Credential, KeyFileError
from crypto.keys import SecretKey
from crypto.statements import Grant, Granted
from crypto.trust import find_chain
from replica.errors import ReplicaError
from replica.node.node import Node
from replica.store.local import trust_file
from sync.messages import Lane
from sync.session import Identity

HeldRank = Literal["member", "admin"]
FIRST_START = "first-start"
_RANKS: tuple[HeldRank, ...] = ("member", "admin")


def read_key(path: Path, rank: keyfile.KeyRank) -> Credential:
    try:
        return keyfile.read(path, rank)
    except KeyFileError as error:
        raise ReplicaError("bad_key_file", str(error)) from None


def key_path(directory: Path, rank: HeldRank, *, waiting: bool = False) -> Path:
    return directory / (f"{rank}.next.key" if waiting else f"{rank}.key")


class Keyring:
    def __init__(
        self, directory: Path | None, member: Credential, admin: Credential | None
    ) -> None:
        """Without a directory, keys live in memory only."""
        self.directory = directory
        self.member = member
        self.admin = admin
        self.waiting: dict[HeldRank, SecretKey] = {}
        self.cluster = member.cluster
        self._just_founded = False

    @classmethod
    def load(cls, directory: Path) -> Self:
        member = read_key(key_path(directory, "member"), "member")

        def optional(rank: HeldRank, *, waiting: bool) -> Credential | None:
            path = key_path(directory, rank, waiting=waiting)
            credential = read_key(path, rank) if path.exists() else None
            if credential and credential.cluster != member.cluster:
                raise ReplicaError(
                    "bad_key_file",
                    f"{path} and the member.key beside it are keys of different clusters; "
                    "restore the one that was replaced",
                )
            return credential

        keyring = cls(directory, member, optional("admin", waiting=False))
        for rank in _RANKS:
            if credential := optional(rank, waiting=True):
                keyring.waiting[rank] = credential.key
        return keyring

    @classmethod
    def found(
        cls, name: str, now_us: int, root: Credential | None = None, writes: str = "*"
    ) -> tuple[Self, Credential]:
        """An admin's keys, in memory, and the root key above them: by default a new one."""
        admin, member, first = SecretKey.generate(), SecretKey.generate(), SecretKey.generate()
        root = root or Credential("root", first.public, first)
        cluster = root.cluster
        to_admin = sign(
            root.key, cluster, now_us, "Granted", None, Granted(admin.public, name, "admin")
        )
        grant = Granted(member.public, name, "writer", (writes,))
        to_member = sign(admin, cluster, now_us + 1, "Granted", None, grant)
        keyring = cls(
            None,
            Credential("member", cluster, member, (*root.grants, to_admin.op, to_member.op)),
            Credential("admin", cluster, admin, (*root.grants, to_admin.op)),
        )
        keyring._just_founded = True
        return keyring, root

    @property
    def grants(self) -> list[Op]:
        return [*self.member.grants, *(self.admin.grants if self.admin else ())]

    @property
    def is_first_start(self) -> bool:
        """True once for a cluster's founder, whose empty database then lacks nothing."""
        return (self.directory / FIRST_START).exists() if self.directory else self._just_founded

    def end_first_start(self) -> None:
        self._just_founded = False
        if self.directory:
            (self.directory / FIRST_START).unlink()
            keyfile.sync_directory(self.directory)

    def chain(self) -> tuple[Grant, Grant]:
        chain = find_chain(self.cluster, self.member.key.public, self.member.grants)
        if chain is None:
            raise ReplicaError(
                "bad_key_file", "the grants in member.key are damaged; restore the file from a copy"
            )
        return chain

    def identity(self) -> Identity:
        to_admin, to_member = self.chain()
        return Identity(
            self.cluster, self.member.key, (to_admin.op, to_member.op), to_member.body.reads
        )

    def prepare(self, rank: HeldRank) -> SecretKey:
        """The key that awaits its grant. It is on disk before anyone hears of it."""
        if rank not in self.waiting:
            key = SecretKey.generate()
            self._write(Credential(rank, self.cluster, key), rank, waiting=True)
            self.waiting[rank] = key
        return self.waiting[rank]

    def promote(self, rank: HeldRank, grants: list[Op]) -> None:
        credential = Credential(rank, self.cluster, self.waiting[rank], tuple(grants))
        self._write(credential, rank, waiting=False)
        if self.directory:
            key_path(self.directory, rank, waiting=True).unlink(missing_ok=True)
        del self.waiting[rank]
        if rank == "member":
            self.member = credential
        else:
            self.admin = credential

    def _write(self, credential: Credential, rank: HeldRank, *, waiting: bool) -> None:
        if self.directory:
            path = key_path(self.directory, rank, waiting=waiting)
            try:
                keyfile.write(path, credential)
            except OSError as error:
                raise ReplicaError(
                    "storage", f"{path} can't be written: {error.strerror}"
                ) from None


async def admit_grants(node: Node, keyring: Keyring) -> None:
    """The key files' grants let a replica that lost its database write, and be heard."""
    if lacking := [op for op in keyring.grants if op.op_id not in node.store.tries[Lane.OPS]]:
        await node.store.write(trust_file.admit_kept, lacking, "key file")
