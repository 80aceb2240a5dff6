"""Adds the MCP server and the hook to a coding agent's files, or takes them out again."""

import os
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from difflib import SequenceMatcher
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit
from tomlkit.exceptions import TOMLKitError

from replica.agents import jsonc
from replica.agents.hosts import Host, HostName
from replica.errors import ReplicaError
from replica.home import Home
from replica.memory.values import Json

SERVER = "replica"
_PROGRAMS = ("replica", "statefuse-replica")


class Commands(NamedTuple):
    server: list[str]
    hook: str


class Change(NamedTuple):
    """None is for a file that is not there."""

    path: Path
    before: str | None
    after: str | None


def commands(home: Home, host: HostName, namespace: str) -> Commands:
    """With whole paths: a host passes on few variables, and may have another PATH."""
    script = Path(sys.executable).with_name("replica")
    start = [str(script)] if script.exists() else [sys.executable, "-P", "-m", "replica"]
    start += "--home", str(home.path)
    if home != Home.at(home.path):
        start += "--socket", str(home.socket)
    server = [*start, "mcp", "--start", "--default-namespace", namespace, "--agent", host]
    return Commands(
        server, shlex.join([*start, "brief", "--start", "--hook", host, "--", namespace])
    )


def plan(host: Host, wanted: Commands | None) -> list[Change]:
    """With None, what removes them. Every file is parsed before any is changed."""
    server = _toml_server if host.servers_file.suffix == ".toml" else _json_server
    edits: dict[Path, list[Callable[[str], str]]] = {}
    edits.setdefault(host.servers_file, []).append(partial(server, host, wanted))
    edits.setdefault(host.hooks_file, []).append(partial(_hook, host, wanted))
    changes = []
    for path, steps in edits.items():
        try:
            before = path.read_bytes().decode() if path.exists() else None
            text = before or ""
            for edit in steps:
                text = edit(text)
        except (ValueError, RecursionError, TOMLKitError) as error:
            problem = "it is not UTF-8" if isinstance(error, UnicodeError) else error
            raise ReplicaError(
                "invalid_file", f"{path}: {problem}. Nothing was changed; mend it, and try again"
            ) from None
        if text != (before or ""):
            changes.append(Change(path, before, None if text.strip() in ("", "{}") else text))
    return changes


def apply(change: Change) -> None:
    """The file keeps its mode and its owner, and a link to it stays a link."""
    path = change.path.resolve()
    if change.after is None and not change.path.is_symlink():
        path.unlink()
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write((change.after or ("{}\n" if path.suffix == ".json" else "")).encode())
            if change.before is not None:
                os.fchown(descriptor, (old := path.stat()).st_uid, old.st_gid)
                os.fchmod(descriptor, old.st_mode)
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _entry(host: Host, wanted: Commands) -> dict[str, Json]:
    transport = {"type": "stdio"} if host.names_transport else {}
    return {**transport, "command": wanted.server[0], "args": wanted.server[1:]}


def _runs_replica(words: Sequence[Json], *having: str) -> bool:
    """Perhaps through a launcher, as in `python -m replica` or `uvx statefuse-replica`."""
    names = {Path(str(word)).name for word in words}
    return all(word in words for word in having) and not names.isdisjoint(_PROGRAMS)


def _is_our_hook(command: str) -> bool:
    """Only as `commands` writes it. One that the user has built on is theirs."""
    try:
        words = shlex.split(command)
    except ValueError:
        return False
    is_plain = shlex.join(words) == command and words[-2:-1] == ["--"]
    return is_plain and _runs_replica(words, "brief", "--hook")


def _check_is_ours(entry: Json) -> None:
    arguments = entry.get("args") if isinstance(entry, dict) else None
    if not (
        isinstance(arguments, list) and _runs_replica([entry.get("command"), *arguments], "mcp")
    ):
        raise ValueError(f"it has another server named {SERVER!r}")


def _toml_server(host: Host, wanted: Commands | None, text: str) -> str:
    document = tomlkit.parse(text.removeprefix("\ufeff"))
    servers = document.get(host.servers_key, {})
    if not isinstance(servers, dict):
        raise ValueError(f"`{host.servers_key}` is not a table")
    if SERVER in servers:
        _check_is_ours(servers[SERVER])
        if wanted:
            for name, value in _entry(host, wanted).items():
                if servers[SERVER].get(name) != value:
                    servers[SERVER][name] = value
        else:
            return _without_table(text, document, servers)
    elif wanted:
        entry = _entry(host, wanted)
        if isinstance(servers, tomlkit.items.InlineTable):
            servers[SERVER] = entry
        else:
            gap = "\n" if text else ""
            new = gap + tomlkit.dumps({host.servers_key: {SERVER: entry}})
            tomlkit.parse((text + new).removeprefix("\ufeff"))
            return text + (new.replace("\n", "\r\n") if "\r\n" in text else new)
    else:
        return text
    return _dumped(document, text)


def _dumped(document: tomlkit.TOMLDocument, before: str) -> str:
    mark = "\ufeff" if before.startswith("\ufeff") else ""
    return mark + tomlkit.dumps(document)


def _without_table(text: str, document: tomlkit.TOMLDocument, servers: dict[str, Any]) -> str:
    """tomlkit takes the comments below a table for part of it, though they are about the next."""
    del servers[SERVER]
    edited = _dumped(document, text)
    old, new = text.splitlines(keepends=True), edited.splitlines(keepends=True)
    kept = []
    for change, start, end, *place in SequenceMatcher(None, old, new, autojunk=False).get_opcodes():
        kept += new[slice(*place)]
        if change == "delete":
            kept += (line for line in old[start:end] if line.lstrip().startswith("#"))
    return re.sub(r"(?<=\n)\r?\n\Z", "", "".join(kept))


def _look(text: str, path: Sequence[str], kind: type) -> tuple[int, Json]:
    """How much of a path exists, and what is there."""
    found = {} if jsonc.is_blank(text) else jsonc.loads(text)
    for depth, name in enumerate(path):
        if not isinstance(found, dict):
            raise ValueError(f"`{'.'.join(path[:depth]) or 'its content'}` is not an object")
        if name not in found:
            return depth, None
        found = found[name]
    if not isinstance(found, kind):
        raise ValueError(f"`{'.'.join(path)}` is not {'a list' if kind is list else 'an object'}")
    return len(path), found


def _put(text: str, path: Sequence[str], value: Json) -> str:
    depth, found = _look(text, path, object)
    if jsonc.is_blank(text):
        text += "\n{}\n" if text.strip() else "{}\n"
    if depth == len(path):
        if found == value:
            return text
        text, depth = jsonc.remove(text, path), depth - 1
    for name in reversed(path[depth + 1 :]):
        value = {name: value}
    return jsonc.add(text, path[:depth], path[depth], value)


def _drop(text: str, path: Sequence[jsonc.Step]) -> str:
    """With whatever that leaves empty."""
    text = jsonc.remove(text, path)
    if len(path) > 1 and jsonc.is_bare(text, path[:-1]):
        return _drop(text, path[:-1])
    return text


def _json_server(host: Host, wanted: Commands | None, text: str) -> str:
    path = host.servers_key, SERVER
    if (found := _look(text, path, dict)[1]) is not None:
        _check_is_ours(found)
    if wanted is None:
        return text if found is None else _drop(text, path)
    for name, value in _entry(host, wanted).items():
        text = _put(text, (*path, name), value)
    return text


def _our_hooks(
    entries: Json, path: tuple[jsonc.Step, ...]
) -> Iterator[tuple[tuple[jsonc.Step, ...], str]]:
    for place, entry in enumerate(entries if isinstance(entries, list) else ()):
        if isinstance(entry, dict):
            if _is_our_hook(command := str(entry.get("command"))):
                yield (*path, place), command
            yield from _our_hooks(entry.get("hooks"), (*path, place, "hooks"))


def _at(text: str, path: Sequence[jsonc.Step]) -> Json:
    return reduce(getitem, path, jsonc.loads(text))


def _hook(host: Host, wanted: Commands | None, text: str) -> str:
    path = "hooks", host.event
    ours = [*_our_hooks(_look(text, path, list)[1], path)]
    if [command for _, command in ours] == ([wanted.hook] if wanted else []):
        return text
    for place, _ in reversed(ours):
        is_alone = len(place) > 3 and len(_at(text, place[:-1])) == 1
        text = _drop(text, place[:-2] if is_alone else place)  # with its group's matcher
    if wanted is None:
        return "" if host.hooks_header and jsonc.loads(text) == host.hooks_header else text
    for name, value in host.hooks_header.items():
        if _look(text, [name], object)[1] is None:
            text = _put(text, [name], value)
    hook = {"type": "command", "command": wanted.hook}
    entry = {"hooks": [hook]} if host.groups_hooks else hook
    if _look(text, path, list)[1] is None:
        return _put(text, path, [entry])
    return jsonc.add(text, path, None, entry)
