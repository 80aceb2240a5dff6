"""Marks a source where it is written, and checks a mark against the reader's own working tree.

It says `changed` or `gone` only if this checkout is known to have had what was cited. Otherwise
the lines may just not have reached it yet, and it says `unknown`.
"""

import os
import stat
from contextlib import suppress
from functools import cache, cached_property
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, Self

from replica.checkouts import pointers, projects
from replica.checkouts.git import Git
from replica.checkouts.lines import Lines
from replica.checkouts.pointers import Mark, Pointer, Print
from replica.checkouts.projects import Project

MAX_FILE_BYTES = 4 * 1024 * 1024
_SEARCH_BYTES = 32 * 1024 * 1024


class Verdict(NamedTuple):
    state: str
    now_at: str | None = None
    """Where it is, if that is another place."""

    @property
    def is_outdated(self) -> bool:
        return self.state in ("changed", "gone")


UNKNOWN = Verdict("unknown")


class Checkout:
    """It remembers what it has read, so it is for one look."""

    def __init__(self, project: Project, search_bytes: int = _SEARCH_BYTES) -> None:
        """`search_bytes` bounds the search, in other files, for lines that have left their own."""
        self.project, self.git, self._search_bytes = project, Git(project.root), search_bytes
        self._lines, self._lines_at = cache(self._read_lines), cache(self._read_lines_at)
        self._touched = cache(self._read_touched)

    @classmethod
    def at(cls, folder: Path) -> Self | None:
        with suppress(OSError):  # such as a folder that was deleted
            return cls(project) if (project := projects.find(folder)) else None
        return None

    @cached_property
    def tree(self) -> str:
        place = os.uname().nodename, str(self.project.git_dir), self.project.branch
        return sha256(ascii(place).encode()).hexdigest()[:12]

    def inside(self, path: Path) -> str | None:
        """Its place in the checkout, after every link. None if that is outside, or is git's own."""
        with suppress(OSError, ValueError):
            parts = Path(os.path.realpath(path)).relative_to(self.project.root).parts
            return None if ".git" in map(str.lower, parts) else "/".join(parts)
        return None

    def read(self, path: str) -> bytes | None:
        """None unless it is a file of a fair size that can be read."""
        if place := self.inside(self.project.root / path):
            with suppress(OSError):
                if (
                    stat.S_ISREG((found := (self.project.root / place).lstat()).st_mode)
                    and found.st_size <= MAX_FILE_BYTES
                ):
                    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                    with os.fdopen(os.open(self.project.root / place, flags), "rb") as file:
                        return file.read(MAX_FILE_BYTES)
        return None

    def _read_lines(self, path: str) -> Lines | None:
        content = self.read(path)
        return None if content is None or b"\0" in content else Lines(content)

    def _read_lines_at(self, commits: tuple[str, ...], path: str) -> list[Lines]:
        return [Lines(c) for c in self.git.contents(commits, path) if len(c) <= MAX_FILE_BYTES]

    def _exists(self, path: str) -> bool | None:
        """None if that can't be told."""
        if not (place := self.inside(self.project.root / path)):
            return None
        try:
            (self.project.root / place).lstat()
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError:
            return None
        return True

    # Writing

    def locate(self, source: str, folder: Path) -> Pointer | None:
        """A path may start from the writer's folder, or from the checkout's top."""
        for pointer in pointers.readings(source):
            for start in (folder, self.project.root):
                if (place := self.inside(start / pointer.path)) and self._exists(place):
                    return pointer._replace(path=place)
        return None

    def mark(self, pointer: Pointer) -> Mark | None:
        """Raises ValueError if the file has no such lines."""
        path, commit = pointer.path, self.git.head()
        mark = Mark(
            repository=self.project.namespace,
            commit=commit,
            committed=False,
            tree=self.tree,
            path=path,
        )
        if not pointers.is_safe(mark) or self.git.may_be_ignored(path):
            return None
        if pointer.first is not None:
            mark["line"] = pointer.first
        if pointer.first is not None and (lines := self._lines(path)):
            if (made := lines.print_of(pointer.first, pointer.last or pointer.first)) is None:
                raise ValueError(f"{path} has no text at those lines")
            mark["lines"], mark["line"] = made, lines.first_from(pointer.first)
        mark["committed"] = self.was_at(commit, mark)
        return mark

    def is_on_default_branch(self, mark: Mark) -> bool:
        refs = (
            f"refs/{place}/{self.project.default_branch}" for place in ("heads", "remotes/origin")
        )
        return any(self.was_at(tip, mark) for tip in map(self.git.commit_of, refs) if tip)

    def was_at(self, commit: str, mark: Mark) -> bool:
        if "lines" not in mark:
            return self.git.has(commit, mark["path"])
        return any(old.find(mark["lines"]) for old in self._lines_at((commit,), mark["path"]))

    # Reading

    def is_ours(self, mark: Mark) -> bool:
        """A fork has another name, and the same commits."""
        names = self.project.namespace, *self.project.former
        return pointers.is_safe(mark) and (
            mark["repository"] in names or self.git.descends_from(mark["commit"])
        )

    def has_had(self, mark: Mark) -> bool:
        if mark["tree"] == self.tree or (
            mark["committed"] and self.git.descends_from(mark["commit"])
        ):
            return True
        # It was cited before it was committed, or its commit has since been squashed or rebased.
        versions = tuple(self.git.versions(mark["path"]))
        if "lines" not in mark:
            return bool(versions)
        return any(old.find(mark["lines"]) for old in self._lines_at(versions, mark["path"]))

    def check(self, mark: Mark) -> Verdict:
        if not self.is_ours(mark) or (exists := self._exists(path := mark["path"])) is None:
            return UNKNOWN
        sought, lines = mark.get("lines"), self._lines(path) if "lines" in mark else None
        if exists and not (sought and lines):
            return UNKNOWN if "line" in mark else Verdict("holds")
        if sought and lines and (found := _in_its_file(mark, sought, lines, path)):
            return found
        if not self.has_had(mark):
            return UNKNOWN
        base = mark["commit"] if self.git.descends_from(mark["commit"]) else self.git.head()
        changes = self.git.changes(base) if base else None
        if not exists and changes and path not in changes.paths and self.git.has(base, path):
            return UNKNOWN  # a sparse checkout leaves it out
        renamed = changes.renamed.get(path) if changes else None
        if sought is None:
            if renamed:
                return UNKNOWN if "line" in mark else Verdict("holds", renamed)
        elif moved := self._elsewhere(mark, sought, base, renamed):
            return moved
        return Verdict("changed" if exists or renamed else "gone", renamed)

    def _elsewhere(
        self, mark: Mark, sought: Print, base: str, renamed: str | None
    ) -> Verdict | None:
        lines = self._lines(renamed) if renamed else None
        if renamed and lines and (found := _in_its_file(mark, sought, lines, renamed)):
            return found
        for path, lines in self._touched(base):
            for at in lines.find(sought) if path not in (mark["path"], renamed) else ():
                # A copy that was there all along says nothing of the lines that were cited.
                if lines.is_telling(sought, at) and not self.was_at(base, {**mark, "path": path}):
                    return Verdict("holds", str(Pointer(path, *lines.span(sought, at))))
        return None

    def _read_touched(self, base: str) -> list[tuple[str, Lines]]:
        changes, found, room = self.git.changes(base) if base else None, [], self._search_bytes
        for path in (*sorted(changes.paths if changes else ()), *self.git.untracked()):
            if room > 0 and (lines := self._lines(path)):
                found.append((path, lines))
                room -= lines.size
        return found


def _in_its_file(mark: Mark, sought: Print, lines: Lines, path: str) -> Verdict | None:
    """Where the file had copies of the lines, and has lost one, their neighbours tell which."""
    if not (found := lines.find(sought)):
        return None
    was = mark.get("line", 0)
    at = max(
        found, key=lambda n: (lines.neighbours(sought, n), -abs(lines.span(sought, n)[0] - was))
    )
    if len(found) < sought["copies"] and (same := lines.neighbours(sought, at)) < 2:
        return UNKNOWN if same else None
    now = Pointer(path, *lines.span(sought, at))
    return Verdict("holds", None if (path, now.first) == (mark["path"], was) else str(now))
