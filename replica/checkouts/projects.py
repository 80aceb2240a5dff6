"""A project is its repository: the same in every clone, worktree and subfolder.

It reads git's files and runs no git, since hooks must be quick, and git may be missing.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

_SECTION = re.compile(r'\s*\[\s*([\w.-]+)(?:\s+"(.*)")?\s*\]')
_SETTING = re.compile(r'\s*([\w-]+)\s*=\s*(?:"(.*)"|([^#;]*?))\s*(?:[#;].*)?$')
_URL = re.compile(r"[\w+]+://(?:[^/]*@)?(\[[^]]*]|[^/:]*)(?::\d*)?/([^?#]*)")
_LIKE_SCP = re.compile(r"(?:[^/]*@)?([^/:]+):(?!//)([^?#]*)")
_MAX_CHARS = 120
_MAX_CLONES_OF_CLONES = 8


class Project(NamedTuple):
    root: Path
    git_dir: Path
    namespace: str
    former: tuple[str, ...]
    """What it was called on this host before it had a remote or a name."""

    @property
    def branch(self) -> str | None:
        head = _text(self.git_dir / "HEAD")
        name = head.removeprefix("ref: refs/heads/")
        return name if name not in (head, ".invalid") else None

    @property
    def default_branch(self) -> str | None:
        """What `origin` says or, failing that, the usual name that is here."""
        common = _common(self.git_dir)
        said = _text(common / "refs/remotes/origin/HEAD").partition("refs/remotes/origin/")[2]
        packed = "" if said else _text(common / "packed-refs") + "\n"
        refs = ((name, f"refs/heads/{name}") for name in ("main", "master", "trunk"))
        here = (name for name, ref in refs if _text(common / ref) or f" {ref}\n" in packed)
        return said or next(here, None)

    @property
    def side_branch(self) -> str | None:
        """The one that it is on, unless that is the default, or no default is known."""
        branch, default = self.branch, self.default_branch
        return branch if default and branch != default else None

    @property
    def is_worktree(self) -> bool:
        return _common(self.git_dir) != self.git_dir


def _text(path: Path) -> str:
    with suppress(OSError):
        if path.is_file():  # and so no pipe
            return path.read_text(encoding="utf-8", errors="replace").strip()
    return ""


def _git_dir(folder: Path) -> Path | None:
    found = folder / ".git"
    if (pointer := _text(found)).startswith("gitdir:"):
        found = folder / pointer.removeprefix("gitdir:").strip()
    return found.resolve() if os.path.exists(found / "HEAD") else None  # noqa: PTH110 - never raises


def _common(git_dir: Path) -> Path:
    return (git_dir / _text(git_dir / "commondir")).resolve()


def _settings(common: Path) -> dict[str, str]:
    found, section = dict[str, str](), ""
    for line in _text(common / "config").splitlines():
        if match := _SECTION.match(line):
            section = f"{match[1].lower()}.{match[2]}" if match[2] else match[1].lower()
        elif match := _SETTING.match(line):
            found.setdefault(f"{section}.{match[1].lower()}", match[2] or match[3] or "")
    return found


def _fit(name: str) -> str:
    """To be a namespace. Where that changes it, a checksum keeps it apart from others."""
    plain = re.sub(r"[^\w ./~+@'-]", "_", name.encode(errors="replace").decode())[
        -_MAX_CHARS:
    ].strip()
    return name if plain == name else f"{plain}-{crc32(os.fsencode(name)):08x}"


def _local_name(common: Path) -> str:
    name = common.parent.name if common.name.startswith(".") else common.name.removesuffix(".git")
    return _fit(f"local/{name}-{crc32(os.fsencode(common)):08x}")


def of_url(url: str) -> str | None:
    """The host and the path, with no user, password, port or query. None for a local path."""
    match = None if url.startswith("file://") else _URL.match(url) or _LIKE_SCP.match(url)
    if match is None:
        return None
    host, path = match[1].lower(), match[2].lower().strip("/").removesuffix(".git")
    if host.endswith("dev.azure.com"):  # whose two forms of URL differ
        host, path = "dev.azure.com", path.removeprefix("v3/").replace("/_git/", "/")
    return _fit(f"{host.removeprefix('ssh.').removeprefix('www.')}/{path}")


def _namespace(common: Path, depth: int = 0) -> str:
    settings = _settings(common)
    if chosen := settings.get("replica.namespace"):
        return _fit(chosen)
    urls = (settings[name] for name in sorted(settings) if re.fullmatch(r"remote\..*\.url", name))
    if url := settings.get("remote.origin.url") or next(urls, None):
        if name := of_url(url):
            return name
        source = (common.parent / url.removeprefix("file://")).resolve()
        if depth < _MAX_CLONES_OF_CLONES:
            return _namespace(_common(_git_dir(source) or source), depth + 1)
    return _local_name(common)


def find(folder: Path) -> Project | None:
    """None outside a repository."""
    folder = folder.resolve()
    for root in (folder, *folder.parents):
        if git_dir := _git_dir(root):
            common = _common(git_dir)
            namespace, local = _namespace(common), _local_name(common)
            return Project(root, git_dir, namespace, () if local == namespace else (local,))
    return None
