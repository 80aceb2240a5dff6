"""Imports Markdown as notes, and withdraws those that have left their file.

A note is known by its path and its text, so hosts that import one file get one set. A checkout that
is behind neither withdraws what it has not got yet, nor brings back what a later one withdrew. Nor
does any import bring back a note that somebody withdrew by hand.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgspec

from replica import credentials
from replica.api import endpoints, fields
from replica.api.reads import HistoryEntry
from replica.api.writes import BatchRequest, ClaimRequest, RetractionRequest, WriteOptions
from replica.checkouts import pointers
from replica.checkouts.checkout import Checkout
from replica.checkouts.pointers import IMPORTED, MARK, Mark, Pointer
from replica.client.blocking import Client
from replica.client.methods import Call, every, make
from replica.client.note_files import Gathered, NoteFile, is_under
from replica.errors import ReplicaError
from replica.files.markdown import Note
from replica.files.text import Warn
from replica.limits import MAX_OP_BYTES
from replica.memory.records import Claim, Retraction
from replica.memory.values import Json

_NOTE = "note"
_LEFT = "it has left its file"
_AT_ONCE = 50


class NotesImported(NamedTuple):
    namespace: str
    files: int
    added: int
    duplicates: int
    withdrawn: int


def import_notes(
    client: Client, target: Path, namespace: str, encoding: str | None, warn: Warn
) -> NotesImported:
    """Every file is read before anything is written."""
    checkout = Checkout.at(target if target.is_dir() else target.resolve().parent)
    (gathered := Gathered(checkout, encoding, warn)).take(target)
    importer, files = _Importer(client, namespace, checkout, target, warn), gathered.files
    gone = importer.gone_from(target) if target.is_dir() else set()
    plans = [w for path in sorted({*files, *gone}) for w in importer.plan(path, files.get(path))]
    claims = [write for write in plans if isinstance(write, ClaimRequest)]
    doubtful = [
        claim for claim in claims if any(credentials.kinds([claim.value, claim.provenance]))
    ]
    added = len(claims) - len(doubtful) + sum(map(importer.store_if_allowed, doubtful))
    rest = [write for write in plans if write not in doubtful]
    for at in range(0, len(rest), _AT_ONCE):  # if this is cut short, the next import does the rest
        client._send(Call(endpoints.BATCH, BatchRequest(tuple(rest[at : at + _AT_ONCE]))))
    notes = sum(len(file.document.notes) for file in files.values())
    return NotesImported(
        namespace, len(files), added, notes - len(claims), len(plans) - len(claims)
    )


class _Importer:
    def __init__(
        self, client: Client, namespace: str, checkout: Checkout | None, target: Path, warn: Warn
    ) -> None:
        self._client, self._namespace, self._checkout, self._warn = (
            client,
            namespace,
            checkout,
            warn,
        )
        folder = target.resolve() if target.is_dir() else target.resolve().parent
        loose = (
            "folder-" + sha256(ascii((os.uname().nodename, str(folder))).encode()).hexdigest()[:12]
        )
        self._repositories = (
            (checkout.project.namespace, *checkout.project.former) if checkout else (loose,)
        )

    def _is_from_here(self, said: Claim | Retraction) -> bool:
        origin = said.provenance.get(IMPORTED)
        return isinstance(origin, dict) and origin.get("repository") in self._repositories

    def gone_from(self, folder: Path) -> set[str]:
        """The files below it that were imported once, and are no more."""
        checkout = self._checkout
        top, under = (
            (checkout.project.root, checkout.inside(folder) or "") if checkout else (folder, "")
        )
        cited = every(
            lambda **page: self._client._send(
                make(endpoints.SOURCES, namespace=self._namespace, **page)
            )
        )
        paths = {one.claim.key.subject for one in cited if self._is_from_here(one.claim)}
        inside = (p for p in paths if is_under(p, under) and {"", ".."}.isdisjoint(p.split("/")))
        return {path for path in inside if not os.path.lexists(top / path)}

    def plan(self, path: str, file: NoteFile | None) -> Iterator[ClaimRequest | RetractionRequest]:
        history = [*every(partial(self._client.history, self._namespace, path, _NOTE))]
        retractions = {entry.op_id: entry.retraction for entry in history if entry.retraction}
        notes = {note.text: note for note in file.document.notes} if file else {}
        known = defaultdict[str, list[HistoryEntry]](list)
        for entry in history:
            if entry.claim and self._is_from_here(entry.claim):
                known[str(entry.claim.value)].append(entry)
        for text, note in notes.items():
            latest = (retractions[i] for entry in known[text][-1:] for i in entry.retracted_by)
            if (
                file
                and all(entry.retracted_by for entry in known[text])
                and all(map(self._has_seen, latest))
            ):
                yield self._claim(path, file, note)
        for entry in (e for text in known.keys() - notes.keys() for e in known[text]):
            if not entry.retracted_by and self._has_had(entry):
                by = {
                    IMPORTED: self._origin(
                        commit=self._checkout.git.head() if self._checkout else ""
                    )
                }
                yield RetractionRequest(_LEFT, self._namespace, entry.op_id, provenance=by)

    def _origin(self, **more: Json) -> dict[str, Json]:
        return {"repository": self._repositories[0], **more}

    def _has_seen(self, retraction: Retraction) -> bool:
        """Whether an import withdrew it, from a commit that this checkout has."""
        if not self._is_from_here(retraction):
            return False
        commit = str(retraction.provenance[IMPORTED].get("commit"))
        if not (self._checkout and commit):
            return True
        return pointers.is_commit(commit) and self._checkout.git.descends_from(commit)

    def _has_had(self, entry: HistoryEntry) -> bool:
        if (checkout := self._checkout) is None:
            return True
        for evidence in entry.evidence:
            with suppress(KeyError, ValueError):
                mark = msgspec.convert(evidence.metadata[MARK], Mark)
                return checkout.is_ours(mark) and checkout.has_had(mark)
        origin = entry.claim.provenance[IMPORTED] if entry.claim else {}
        return bool(origin.get("tree") == checkout.tree)  # git ignores the file

    def _claim(self, path: str, file: NoteFile, note: Note) -> ClaimRequest:
        pointer, checkout = Pointer(path, note.first, note.last), self._checkout
        if len(note.text.encode()) > MAX_OP_BYTES * 0.9:
            raise ReplicaError(
                "too_large", f"{pointer}: a note may be {MAX_OP_BYTES >> 10} KiB at most"
            )
        mark = checkout.mark(pointer) if checkout else None
        origin = self._origin(hosts=sorted(file.hosts))
        if checkout and not mark:
            origin["tree"] = checkout.tree
        if file.document.front_matter:
            origin["front_matter"] = file.document.front_matter
        given = {
            "namespace": self._namespace,
            "subject": path,
            "predicate": _NOTE,
            "value": note.text,
        }
        cited = {"sources": [str(pointer)], "marks": {str(pointer): mark} if mark else {}}
        return fields.check({**given, **cited, "provenance": {IMPORTED: origin}}, ClaimRequest)

    def store_if_allowed(self, claim: ClaimRequest) -> bool:
        try:
            self._client._send(Call(endpoints.CLAIM, claim, WriteOptions(refuse_secrets=True)))
        except ReplicaError as error:
            if error.code != "secret":
                raise
            self._warn(f"{claim.sources[0]} was skipped, since it seems to hold a secret")
            return False
        return True
