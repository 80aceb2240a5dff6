"""Agents' tokens. They are in `trust.db`, so that a restored backup revives none that was revoked.

A secret is 256 random bits, so a plain hash of it can't be guessed from.
"""

import logging
import os
from collections.abc import Callable, Iterator
from hashlib import sha256
from pathlib import Path
from typing import Annotated, TypeVar, TypeVarTuple

import msgspec
from msgspec import Meta
from msgspec.structs import asdict

from crypto.channel import SECRET_BYTES
from crypto.ids import to_text
from replica.api.fields import Empty
from replica.api.paging import whole
from replica.api.reads import Page
from replica.api.tokens import NewToken, RevokeTokenRequest, Token, TokenRequest
from replica.errors import ReplicaError, refused
from replica.files.text import bad_file, read_text
from replica.node.node import Node
from replica.problems import Code, Problem
from replica.store.database import Connection, scalar
from replica.store.store import Priority
from replica.times import from_us, to_us

log = logging.getLogger(__name__)

T = TypeVar("T")
Args = TypeVarTuple("Args")

_PREFIX = "sft1"

Known = dict[bytes, Token]
"""By the hash of the secret."""


class _Line(Token, frozen=True, kw_only=True, forbid_unknown_fields=True):
    sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")]


def _hash(secret: str) -> bytes:
    return sha256(secret.encode(errors="replace")).digest()


def add(known: Known, request: TokenRequest, now_us: int) -> NewToken:
    if any(token.name == request.name for token in known.values()):
        raise refused(f"a token named {request.name!r} exists; revoke it, or choose another name")
    secret = _PREFIX + to_text(os.urandom(SECRET_BYTES))
    expires = from_us(now_us + round(request.expires_s * 1e6)) if request.expires_s else None
    reach = () if request.metrics else request.namespaces or ("*",)
    rights = reach, request.read_only or request.metrics
    token = known[_hash(secret)] = Token(
        request.name, *rights, from_us(now_us), expires, request.metrics
    )
    return NewToken(**asdict(token), token=secret)


def remove(known: Known, name: str) -> Token:
    for digest, token in known.items():
        if token.name == name:
            return known.pop(digest)
    # The name is not repeated: it may be a secret, pasted by mistake.
    raise ReplicaError("not_found", "no token has that name; see `replica token list`")


def listed(known: Known) -> Page[Token]:
    return whole(sorted(known.values(), key=lambda token: token.name))


def read_file(path: Path) -> Known:
    """JSON Lines with hashes, for tokens that many daemons are to accept."""
    known = {}
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if text.strip():
            try:
                terms = asdict(line := msgspec.json.decode(text, type=_Line))
                if any(at and at.tzinfo is None for at in (line.created, line.expires)):
                    raise ValueError("a time names no zone")
            except ValueError as error:
                problem = f"line {number} is not from `replica token create --file`: {error}"
                raise bad_file(path, problem) from None
            digest = bytes.fromhex(terms.pop("sha256"))
            known[digest] = Token(**terms)
    return known


def as_file(known: Known) -> bytes:
    lines = (_Line(**asdict(token), sha256=digest.hex()) for digest, token in known.items())
    return b"".join(msgspec.json.encode(line) + b"\n" for line in lines)


class Tokens:
    def __init__(self, node: Node) -> None:
        self.cursor_key = b""
        self._node = node
        self._own: Known = {}
        self._filed: Known = {}
        self._file: Path | None = None
        self._file_failure: str | None = None
        self._stamp: object = None

    async def load(self, file: Path | None) -> None:
        """Before a listener opens."""
        self._own, self.cursor_key = await self._on_file(_load)
        if file:
            self._file, self._stamp, self._filed = file, _stamp(file), read_file(file)

    def follow_file(self) -> None:
        """While it can't be read none of its tokens counts, since one may have been taken out."""
        if self._file and (stamp := _stamp(self._file)) != self._stamp:
            self._stamp, self._filed, self._file_failure = stamp, {}, None
            try:
                self._filed = read_file(self._file)
            except ReplicaError as error:
                self._file_failure = f"the tokens of a file are refused: {error}"
                log.error("%s", self._file_failure)

    def problems(self) -> Iterator[Problem]:
        if self._file_failure:
            yield Problem(Code.TOKENS_FILE_UNREADABLE, self._file_failure)

    def find(self, secret: str) -> Token | None:
        token = self._own.get(digest := _hash(secret)) or self._filed.get(digest)
        expired = token and token.expires and to_us(token.expires) <= self._node.clock_us()
        return None if expired else token

    async def create(self, request: TokenRequest) -> NewToken:
        made = await self._on_file(self._create, request)
        log.info("made a token for the agent %r", made.name)
        return made

    async def revoke(self, request: RevokeTokenRequest) -> Token:
        if any(token.name == request.name for token in self._filed.values()):
            raise refused(f"that token is in {self._file}; revoke it there, with --file")
        gone = await self._on_file(self._revoke, request.name)
        log.info("revoked the token of the agent %r", gone.name)
        return gone

    async def list_all(self, _: Empty) -> Page[Token]:
        return listed(await self._on_file(_stored) | self._filed)

    async def _on_file(self, work: Callable[[Connection, *Args], T], *args: *Args) -> T:
        return await self._node.store.write(
            lambda tx: work(tx.trust_file, *args), priority=Priority.PROMPT
        )

    # On the writer's thread, so that what is in force never lags behind the file.

    def _create(self, db: Connection, request: TokenRequest) -> NewToken:
        made = add(known := _stored(db), request, self._node.clock_us())
        row = made.name, _hash(made.token), msgspec.json.encode(known[_hash(made.token)])
        db.execute("INSERT INTO tokens VALUES (?, ?, ?)", row)
        self._own = known
        return made

    def _revoke(self, db: Connection, name: str) -> Token:
        gone = remove(known := _stored(db), name)
        db.execute("DELETE FROM tokens WHERE name = ?", (name,))
        self._own = known
        return gone


def _stamp(path: Path) -> object:
    try:
        return (found := path.stat()).st_ino, found.st_size, found.st_ctime_ns
    except OSError:
        return None


def _stored(db: Connection) -> Known:
    rows = db.execute("SELECT hash, terms FROM tokens")
    return {digest: msgspec.json.decode(terms, type=Token) for digest, terms in rows}


def _load(db: Connection) -> tuple[Known, bytes]:
    if (key := scalar(db, "SELECT secret FROM cursor_key")) is None:
        db.execute("INSERT INTO cursor_key VALUES (?)", (key := os.urandom(SECRET_BYTES),))
    return _stored(db), key
