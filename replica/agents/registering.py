"""Adds the MCP server and the hooks to a coding agent's files, or takes them out again."""

import json
import os
import re
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from difflib import SequenceMatcher
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit
from tomlkit.exceptions import TOMLKitError

from replica.agents import jsonc
from replica.agents.commands import Commands, is_our_hook, runs_replica
from replica.agents.dialects import EVENTS, EventName
from replica.agents.hosts import Host
from replica.errors import ReplicaError
from replica.memory.values import Json

SERVER = "replica"
_TIMEOUT_S = 10
"""A hook keeps a shorter one of its own."""


class Change(NamedTuple):
    """None is for a file that is not there."""

    path: Path
    before: str | None
    after: str | None


class Registered(NamedTuple):
    server: list[str] | None
    variables: list[str]
    hooks: dict[EventName, list[str]]
    are_hooks_off: bool


@contextmanager
def _parsing(path: Path) -> Iterator[str | None]:
    try:
        yield path.read_bytes().decode() if path.exists() else None
    except (ValueError, RecursionError, TOMLKitError) as error:
        raise _unreadable(path, error) from None


def registered(host: Host) -> Registered:
    """What of ours its files hold now."""
    with _parsing(host.servers_file) as text:
        if host.servers_file.suffix == ".toml":
            text = json.dumps(tomllib.loads((text or "").removeprefix("\ufeff")), default=str)
        if (entry := _look(text or "", (host.servers_key, SERVER), dict)[1]) is not None:
            _check_is_ours(entry)
    with _parsing(host.hooks_file) as text:
        paths = {event: ("hooks", name) for event, name in EVENTS[host.name].items()}
        hooks = {
            event: [command for _, command in _our_hooks(_look(text or "", path, list)[1], path)]
            for event, path in paths.items()
        }
        switches = (
            _look(text or "", path, object)[1]
            for path in (["disableAllHooks"], ["hooksConfig", "enabled"])
        )
        are_off = next(switches) is True or next(switches) is False
    server = entry and [str(word) for word in (entry.get("command"), *entry["args"])]
    return Registered(server, (entry or {}).get("env_vars", []), hooks, are_off)


def _unreadable(path: Path, error: Exception) -> ReplicaError:
    problem = "it is not UTF-8" if isinstance(error, UnicodeError) else error
    return ReplicaError(
        "invalid_file", f"{path}: {problem}. Nothing was changed; mend it, and try again"
    )


def plan(host: Host, wanted: Commands | None) -> list[Change]:
    """With None, what removes them. Every file is parsed before any is changed."""
    server = _toml_server if host.servers_file.suffix == ".toml" else _json_server
    edits: dict[Path, list[Callable[[str], str]]] = {}
    edits.setdefault(host.servers_file, []).append(partial(server, host, wanted))
    edits.setdefault(host.hooks_file, []).append(partial(_hooks, host, wanted))
    changes = []
    for path, steps in edits.items():
        with _parsing(path) as before:
            text = before or ""
            for edit in steps:
                text = edit(text)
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


def _entry(host: Host, wanted: Commands, old: Json = None) -> dict[str, Json]:
    entry: dict[str, Json] = {"type": "stdio"} if host.names_transport else {}
    entry |= {"command": wanted.server[0], "args": wanted.server[1:]}
    if host.name == "codex":  # which passes on only the variables that are named
        theirs = [*(old or {}).get("env_vars", ())]
        entry["env_vars"] = theirs + [name for name in wanted.variables if name not in theirs]
    return entry


def _check_is_ours(entry: Json) -> None:
    arguments = entry.get("args") if isinstance(entry, dict) else None
    if not (
        isinstance(arguments, list) and runs_replica([entry.get("command"), *arguments], "mcp")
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
            for name, value in _entry(host, wanted, servers[SERVER].unwrap()).items():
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
            if is_our_hook(command := str(entry.get("command"))):
                yield (*path, place), command
            yield from _our_hooks(entry.get("hooks"), (*path, place, "hooks"))


def _at(text: str, path: Sequence[jsonc.Step]) -> Json:
    return reduce(getitem, path, jsonc.loads(text))


def _hooks(host: Host, wanted: Commands | None, text: str) -> str:
    before = text
    for event in EVENTS[host.name]:
        text = _hook(host, event, wanted.hooks.get(event) if wanted else None, text)
    if wanted is None and text != before and host.hooks_header:
        return "" if jsonc.loads(text) == host.hooks_header else text
    return text


def _hook(host: Host, event: EventName, command: str | None, text: str) -> str:
    """One that is there keeps its place, its matcher and its time-out."""
    path = "hooks", EVENTS[host.name][event]
    ours = [*_our_hooks(_look(text, path, list)[1], path)]
    for place, _ in reversed(ours[1:] if command else ours):
        is_alone = len(place) > 3 and len(_at(text, place[:-1])) == 1
        text = _drop(text, place[:-2] if is_alone else place)  # with its group's matcher
    if command is None:
        return text
    if ours:
        place, old = ours[0]
        return text if old == command else jsonc.replace(text, (*place, "command"), command)
    for name, value in host.hooks_header.items():
        if _look(text, [name], object)[1] is None:
            text = _put(text, [name], value)
    hook = {"type": "command", "command": command, "timeout": _TIMEOUT_S * host.second}
    matcher = {"matcher": host.tools} if event == "file" and host.tools else {}
    entry = {**matcher, "hooks": [hook]} if host.groups_hooks else hook
    if _look(text, path, list)[1] is None:
        return _put(text, path, [entry])
    return jsonc.add(text, path, None, entry)
