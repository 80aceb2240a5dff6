"""Agents' tokens. They are in `trust.db`, so that a restored backup revives none that was revoked.

A secret is 256 random bits, so a plain hash of it can't be guessed from.
"""

import fcntl
import logging
import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal, TypeVar, TypeVarTuple

import msgspec
from msgspec import Meta
from msgspec.structs import asdict

from crypto.channel import SECRET_BYTES
from crypto.ids import to_text
from crypto.keyfile import write_private
from replica.api.fields import Empty
from replica.api.paging import whole
from replica.api.reads import Page
from replica.api.tokens import NewToken, Token, TokenRequest
from replica.errors import ReplicaError, refused
from replica.files.text import bad_file, read_text
from replica.node.jobs import IDLE, Job
from replica.node.node import Node
from replica.node.notices import Notices
from replica.problems import Code, Problem
from replica.store.database import Connection, scalar
from replica.store.disk import room
from replica.store.local import log as local_log
from replica.store.store import Priority
from replica.store.transaction import Transaction
from replica.times import from_us, to_us

log = logging.getLogger(__name__)

T = TypeVar("T")
Args = TypeVarTuple("Args")

_PREFIX = "sft1"

Known = dict[bytes, Token]
"""By the hash of the secret."""


class _Line(Token, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """An older daemon refuses a whole file that has an append-only token, and reads any other."""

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
        request.name, *rights, from_us(now_us), expires, request.metrics, request.append_only
    )
    return NewToken(**asdict(token), token=secret)


def remove(known: Known, name: str) -> Token:
    for digest, token in known.items():
        if token.name == name:
            return known.pop(digest)
    raise unknown()


def unknown() -> ReplicaError:
    """The name is not repeated: it may be a secret, pasted by mistake."""
    return ReplicaError("not_found", "no token has that name; see `replica token list`")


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


@contextmanager
def editing(path: Path) -> Iterator[Known]:
    """A file of tokens, which is saved afterwards. Commands that edit it at once take turns."""
    path = path.resolve()
    folder = os.open(path.parent, os.O_RDONLY)  # the file itself is replaced
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        mode = path.stat().st_mode if path.exists() else 0o644  # it holds only hashes
        known = read_file(path) if path.exists() else {}
        yield known
        write_private(path, as_file(known), mode)
    finally:
        os.close(folder)


class Tokens:
    def __init__(self, node: Node, notices: Notices) -> None:
        self.cursor_key = b""
        self.job = Job("logging the tokens of a file", self._log_file)
        self._node, self._notices = node, notices
        self._own: Known = {}
        self._filed: Known = {}
        self._barred: set[str] = set()
        self._file: Path | None = None
        self._file_failure: str | None = None
        self._stamp: object = None

    async def open(self) -> None:
        self._own = await self._write(lambda tx: _stored(tx.trust_file))

    async def load(self, file: Path | None) -> None:
        """Before a listener opens."""
        self.cursor_key = await self._write(_cursor_key)
        if file:
            self._file, self._stamp, self._filed = file, _stamp(file), read_file(file)
            self.job.wake.fire()

    def follow_file(self) -> None:
        """While it can't be read none of its tokens counts, since one may have been taken out."""
        if self._file and (stamp := _stamp(self._file)) != self._stamp:
            self._stamp, self._filed, self._file_failure = stamp, {}, None
            try:
                self._filed = read_file(self._file)
            except ReplicaError as error:
                self._file_failure = f"the tokens of a file are refused: {error}"
                log.error("%s", self._file_failure)
            self.job.wake.fire()

    async def _log_file(self) -> float:
        if self._file and not self._file_failure:
            await self._write(_log_changes, self._filed)
            await self._notices.load()
        return IDLE

    def _namesakes(self) -> set[str]:
        return {t.name for t in self._own.values()} & {t.name for t in self._filed.values()}

    def problems(self) -> Iterator[Problem]:
        self.follow_file()
        if self._file_failure:
            yield Problem(Code.TOKENS_FILE_UNREADABLE, self._file_failure)
        for name in sorted(self._namesakes()):
            yield Problem(
                Code.TOKEN_NAME_TAKEN,
                f"the token {name!r} in {self._file} is refused, since this daemon has one of that "
                "name, and their writes could not be told apart. Revoke either",
                shlex.join(["replica", "token", "revoke", "--", name]),
            )

    def patterns(self) -> set[str]:
        known = self._own | self._filed
        return {pattern for token in known.values() for pattern in token.namespaces} - {"*"}

    def find(self, secret: str) -> Token | None:
        token = self._own.get(digest := _hash(secret))
        if (filed := self._filed.get(digest)) and not self.own(filed.name):
            token = filed
        expired = token and token.expires and to_us(token.expires) <= self._node.clock_us()
        return None if expired or (token and token.name in self._barred) else token

    def own(self, name: str) -> Token | None:
        return _named(self._own, name)

    def filed(self, name: str) -> Token | None:
        self.follow_file()
        return _named(self._filed, name)

    async def create(self, request: TokenRequest) -> NewToken:
        if self.filed(request.name):
            raise refused(f"{self._file} has a token named {request.name!r}; choose another name")
        made = await self._write(self._create, request)
        log.info("made a token for the agent %r", made.name)
        return made

    def check_not_filed(self, name: str) -> None:
        if self.filed(name) and not self.own(name):
            raise refused(f"that token is in {self._file}; revoke it there, with --file")

    async def revoke(self, name: str) -> None:
        """A thief may have filled the disk, and is shut out all the same."""
        self._barred.add(name)
        if self._node.directory:
            room.spend_reserve(self._node.directory)
        try:
            await self._write(self._revoke, name)
        except ReplicaError as error:
            why = f"the token is shut out until a restart, but not yet revoked: {error}"
            raise ReplicaError(error.code, why) from None
        self._barred.discard(name)
        log.info("revoked the token of the agent %r", name)
        await self._notices.tell_peers()

    async def last_of(self, name: str) -> Literal["own", "filed"] | None:
        """Where the last token of that name was kept."""
        acts = await self._write(lambda tx: local_log.acts(tx.trust_file, "token"))
        last = next((act for act in reversed(acts) if act.subject == name), None)
        return None if last is None else "filed" if last.detail else "own"

    async def list_all(self, _: Empty) -> Page[Token]:
        return listed(self._own | self._filed)

    async def _write(self, work: Callable[[Transaction, *Args], T], *args: *Args) -> T:
        return await self._node.store.write(work, *args, priority=Priority.PROMPT)

    # On the writer's thread, so that what is in force never lags behind the file.

    def _create(self, tx: Transaction, request: TokenRequest) -> NewToken:
        made = add(known := _stored(tx.trust_file), request, tx.now_us)
        row = made.name, _hash(made.token), msgspec.json.encode(known[_hash(made.token)])
        local_log.record(tx, "token", made.name, f"made {_in_words(made)}")
        tx.trust_file.execute("INSERT INTO tokens VALUES (?, ?, ?)", row)
        self._own = known
        return made

    def _revoke(self, tx: Transaction, name: str) -> None:
        remove(known := _stored(tx.trust_file), name)
        tx.trust_file.execute("DELETE FROM tokens WHERE name = ?", (name,))
        self._own = known
        local_log.record(tx, "token", name, f"revoked the token {name}")


def _named(known: Known, name: str) -> Token | None:
    return next((token for token in known.values() if token.name == name), None)


def _in_words(token: Token) -> str:
    return f"the token {token.name}, which may {token.may} {', '.join(token.namespaces)}".rstrip()


def _log_changes(tx: Transaction, filed: Known) -> None:
    """An act's detail is the start of the token's hash, after a sign for made or revoked."""
    last = {act.detail[1:]: act for act in local_log.acts(tx.trust_file, "token") if act.detail}
    logged = {tag: act.subject for tag, act in last.items() if act.detail.startswith("+")}
    present = {digest.hex()[:16]: token for digest, token in filed.items()}
    for tag, name in logged.items():
        if tag not in present:
            local_log.record(tx, "token", name, f"the token {name} left the file", f"-{tag}")
    for tag, token in present.items():
        if tag in last and tag not in logged:
            back = f"the token {token.name} had left the file of tokens, and is back in it"
            local_log.record(tx, "notice", Code.PUT_BACK, back)
        if tag not in logged:
            local_log.record(tx, "token", token.name, f"a file added {_in_words(token)}", f"+{tag}")


def _stamp(path: Path) -> object:
    try:
        return (found := path.stat()).st_ino, found.st_size, found.st_ctime_ns
    except OSError:
        return None


def _stored(db: Connection) -> Known:
    rows = db.execute("SELECT hash, terms FROM tokens")
    return {digest: msgspec.json.decode(terms, type=Token) for digest, terms in rows}


def _cursor_key(tx: Transaction) -> bytes:
    key: bytes | None = scalar(tx.trust_file, "SELECT secret FROM cursor_key")
    if key is None:
        tx.trust_file.execute(
            "INSERT INTO cursor_key VALUES (?)", (key := os.urandom(SECRET_BYTES),)
        )
    return key
