"""The few questions that are put to git. Without git, or where it fails, none has an answer."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_PATIENCE_S = 20.0
_VERSIONS = 30
_OF_ANOTHER_CHECKOUT = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR")
"""Git sets these for its own hooks."""
_QUIET = {"GIT_OPTIONAL_LOCKS": "0", "GIT_NO_LAZY_FETCH": "1", "GIT_TERMINAL_PROMPT": "0"}


class Changes(NamedTuple):
    """From a commit to the working tree."""

    paths: set[str]
    renamed: dict[str, str]


class Git:
    """Commits must be whole hashes. It remembers its answers, so it is for one look."""

    def __init__(self, root: Path) -> None:
        self._root, self._known = root, dict[tuple[object, ...], bytes | None]()

    def _run(self, *arguments: str, given: bytes = b"", fine: int = 0) -> bytes | None:
        import subprocess  # which takes a tenth of a hook's time

        if (asked := (given, *arguments)) not in self._known:
            self._known[asked] = None
            environ = {k: v for k, v in os.environ.items() if k not in _OF_ANOTHER_CHECKOUT}
            with suppress(OSError, ValueError, subprocess.TimeoutExpired):
                done = subprocess.run(
                    ["git", "-c", "core.fsmonitor=false", "-C", self._root, *arguments],
                    input=given,
                    capture_output=True,
                    env=environ | _QUIET,
                    timeout=_PATIENCE_S,
                    check=False,
                )
                self._known[asked] = done.stdout if done.returncode in (0, fine) else None
        return self._known[asked]

    def _names(self, *arguments: str) -> list[str] | None:
        found = self._run(*arguments)
        return None if found is None else os.fsdecode(found).split("\0")[:-1]

    def head(self) -> str:
        return (self._run("rev-parse", "-q", "--verify", "HEAD") or b"").decode().strip()

    def commit_of(self, ref: str) -> str:
        """`ref` starts with `refs/`, and so is no option."""
        return (self._run("show-ref", "--verify", "--hash", ref) or b"").decode().strip()

    def has_moved(self, ref: str) -> bool:
        """False only for a branch that is known to be where it was made."""
        return len((self._run("rev-list", "--walk-reflogs", "-2", ref, "--") or b"").split()) != 1

    def differing(self, *commits: str) -> set[str] | None:
        names = self._names("diff-tree", "-r", "--name-only", "-z", *commits, "--")
        return None if names is None else set(names)

    def fork_of(self, commit: str) -> str:
        return (self._run("merge-base", "HEAD", commit) or b"").decode().strip()

    def descends_from(self, commit: str) -> bool:
        return bool(commit) and self._run("merge-base", "--is-ancestor", commit, "HEAD") is not None

    def may_be_ignored(self, path: str) -> bool:
        given = os.fsencode(f"./{path}\0")
        return self._run("check-ignore", "-z", "--stdin", given=given, fine=1) != b""

    def tracked(self) -> list[str] | None:
        return self._names("ls-files", "-z")

    def untracked(self) -> list[str]:
        return self._names("ls-files", "-z", "--others", "--exclude-standard") or []

    def has(self, commit: str, path: str) -> bool:
        return bool(commit) and self._run("cat-file", "-e", f"{commit}:{path}") is not None

    def contents(self, commits: Iterable[str], path: str) -> list[bytes]:
        """The file as each of these commits has it, if it does."""
        asked = b"".join(os.fsencode(f"{commit}:{path}\n") for commit in commits if commit)
        answer, at, found = self._run("cat-file", "--batch", given=asked) or b"", 0, []
        while (end := answer.find(b"\n", at)) >= 0:
            size, at = answer[at:end].rpartition(b" ")[2], end + 1
            if size.isdigit():
                found.append(answer[at : at + int(size)])
                at += int(size) + 1
        return found

    def versions(self, path: str) -> list[str]:
        """The latest commits of this checkout that touch a path."""
        asked = "--literal-pathspecs", "rev-list", f"-{_VERSIONS}", "HEAD", "--", path
        return (self._run(*asked) or b"").decode().split()

    def changes(self, commit: str) -> Changes | None:
        fields = self._names("diff-index", "-M", "--name-status", "-z", commit, "--")
        if fields is None:
            return None
        found, words = Changes(set(), {}), iter(fields)
        for status in words:
            found.paths.add(path := next(words))
            if status.startswith("R"):
                found.renamed[path] = next(words)
                found.paths.add(found.renamed[path])
        return found
