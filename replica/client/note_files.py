"""Gathers the Markdown files that an import means, with those that they import.

Apart from a file that the user names, it takes only what git tracks inside the checkout.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from replica.checkouts.checkout import Checkout
from replica.errors import refused
from replica.files import instructions, markdown
from replica.files.text import Warn, bad_file, read_text

_IMPORT_DEPTH = 5


class NoteFile(NamedTuple):
    document: markdown.Document
    hosts: set[str]
    """Those that load it by themselves."""


def instruction_files(checkout: Checkout, under: str = "") -> list[str]:
    found = (path for path in checkout.git.tracked() or () if is_under(path, under))
    return [path for path in found if instructions.hosts_of(path) is not None]


def is_under(path: str, folder: str) -> bool:
    return not folder or f"{path}/".startswith(f"{folder}/")


class Gathered:
    def __init__(self, checkout: Checkout | None, encoding: str | None, warn: Warn) -> None:
        self.files: dict[str, NoteFile] = {}
        """By path: from the checkout's top, or else from the folder that was named."""
        self._checkout, self._encoding, self._warn = checkout, encoding, warn
        self._tracked = set((checkout and checkout.git.tracked()) or ())

    def take(self, target: Path) -> None:
        checkout = self._checkout
        place = checkout.inside(target) if checkout else None
        if not target.is_dir():
            self._add(place or target.name, target, instructions.hosts_of(place or "") or (), 0)
        elif checkout is None or place is None:
            for path in _markdown_in(target):
                self._add(path.relative_to(target).as_posix(), path, (), 0)
        elif checkout.git.tracked() is None:
            raise refused("git can't list this checkout's files; name those to import one by one")
        else:
            found = instruction_files(checkout, place)
            if place and target.resolve() != Path.cwd():  # such as `docs`, or a folder of rules
                found = [
                    p
                    for p in sorted(self._tracked)
                    if is_under(p, place) and instructions.is_markdown(p)
                ]
            for name in found:
                self._add_tracked(
                    checkout.project.root / name, instructions.hosts_of(name) or (), 0
                )

    def _add_tracked(self, file: Path, hosts: tuple[str, ...], depth: int) -> None:
        place = self._checkout.inside(file) if self._checkout else None
        if place not in self._tracked or place is None or instructions.is_private(place):
            if depth == 0 or instructions.is_markdown(file.name):  # else it may be `@someone`
                self._warn(
                    f"{file} was left out: it is private, or no tracked file of the checkout"
                )
        elif not (instructions.is_markdown(place) or depth == 0):
            self._warn(f"{place} was left out: it is not Markdown")
        elif file.is_file():
            self._add(place, file, hosts, depth)

    def _add(self, name: str, file: Path, hosts: tuple[str, ...], depth: int) -> None:
        if name in self.files and self.files[name].hosts.issuperset(hosts):
            return
        if name not in self.files:
            text = read_text(file, self._encoding, lambda said: self._warn(f"{name}: {said}"))
            if "\0" in text:
                raise bad_file(file, "it is not text")
            self.files[name] = NoteFile(markdown.read(text), set())
        self.files[name].hosts.update(hosts)
        # Of the hosts that share a file, only some follow its imports.
        following = tuple(host for host in hosts if host in ("claude", "gemini"))
        for named in self.files[name].document.imports if depth < _IMPORT_DEPTH else ():
            self._add_tracked(file.resolve().parent / named, following, depth + 1)


def _markdown_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if name not in (".git", "node_modules"))
        for path in (Path(parent, name) for name in sorted(names)):
            is_wanted = instructions.is_markdown(path.name) and not instructions.is_private(
                path.name
            )
            if is_wanted and path.is_file() and not path.is_symlink():
                yield path
