"""Why an agent has no memory: tries each hook, and the MCP server, as its host would run them."""

import json
import os
import shlex
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from replica.agents import commands, hook, registering
from replica.agents.dialects import EVENTS, EventName, HostName
from replica.agents.hosts import Host, locate
from replica.agents.registering import Registered
from replica.agents.tool_calls import tool_caller
from replica.checkouts import projects
from replica.client.blocking import Client
from replica.daemon import background
from replica.errors import ReplicaError
from replica.home import Home
from replica.namespaces import GENERAL, PERSONAL

_CODEX_PASSES = (
    "HOME",
    "LOGNAME",
    "PATH",
    "SHELL",
    "USER",
    "LANG",
    "LC_ALL",
    "TERM",
    "TMPDIR",
    "TZ",
)
_HOOK_S = 10.0


class Check(NamedTuple):
    what: str
    ok: bool
    detail: str = ""
    fix: str | None = None


def examine(home: Home, only: HostName | None, folder: Path) -> Iterator[Check]:
    """Without a host, it takes those that are set up."""
    homes, is_set_up = dict[Home, bool](), False
    project = projects.find(folder)
    places = dict.fromkeys((folder, project.root if project else folder, None))
    for name in [only] if only else EVENTS:
        hosts = {locate(name, place).hooks_file: place for place in places}
        for place in hosts.values():
            host, fix = locate(name, place), f"replica setup {name}{' --project' if place else ''}"
            try:
                found = registering.registered(host)
            except ReplicaError as error:
                is_set_up = True
                yield Check(f"{host.title}: its files", False, error.message)
                continue
            if found.server or any(found.hooks.values()):
                is_set_up = True
                if found.server:
                    used = commands.home_of(found.server)
                    homes[used] = homes.get(used, False) or "--by-project" in found.server
                yield from _of_host(host, found, folder, fix)
    if not is_set_up:
        fix = f"replica setup {only or 'HOST'} --by-project"
        yield Check(
            "setup", False, f"{only or 'no agent'} {'is not' if only else 'is'} set up here", fix
        )
    for used, by_project in (homes or {home: False}).items():
        namespace = project.namespace if project and by_project else None
        if (holder := used.holding(namespace or "")) != used:
            yield from _of_daemon(used, GENERAL)
        yield from _of_daemon(holder, namespace)


def _of_host(host: Host, found: Registered, folder: Path, fix: str) -> Iterator[Check]:
    yield _of_server(host, found, fix)
    if found.are_hooks_off:
        yield Check(f"{host.title}: hooks", False, f"{host.hooks_file} turns all hooks off")
    captures = not any("--no-capture" in command for command in found.hooks["start"])
    for event, registered in found.hooks.items():
        what = f"{host.title}: the {event} hook"
        if registered:
            problem = _try_hook(host, event, registered[0], folder)
            yield Check(what, not problem, problem, fix if "not found" in problem else None)
        elif captures or event != "stop":
            yield Check(what, False, f"it is not in {host.hooks_file}", fix)
    if host.advice:
        yield Check(host.title, True, host.advice)


def _of_server(host: Host, found: Registered, fix: str) -> Check:
    what, environ = f"{host.title}: the MCP server", {**os.environ}
    if found.server is None:
        return Check(what, False, f"it is not in {host.servers_file}", fix)
    if host.name == "codex":
        environ = {k: v for k, v in environ.items() if k in (*_CODEX_PASSES, *found.variables)}
    try:
        with tool_caller(found.server, environ) as server:
            server.call("search", {"q": "a trial", "limit": 1})
    except OSError as error:
        return Check(what, False, f"{found.server[0]}: {error.strerror}", fix)
    except ReplicaError as error:
        return Check(what, False, f"{error}. It is run as: {shlex.join(found.server)}")
    return Check(what, True)


def _try_hook(host: Host, event: EventName, command: str, folder: Path) -> str:
    """What went wrong, if anything did."""
    conversation = "conversation_id" if host.name == "cursor" else "session_id"
    given = {conversation: "doctor", "cwd": str(folder), "prompt": "a trial"}
    try:
        done = subprocess.run(
            ["/bin/sh", "-c", command],
            input=json.dumps({"hook_event_name": EVENTS[host.name][event], **given}),
            capture_output=True,
            text=True,
            errors="replace",
            env={**os.environ, hook.PROBE: "1"},
            timeout=_HOOK_S,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return f"it did not end within {_HOOK_S:.0f} s"
    if done.returncode or done.stderr.strip():
        return done.stderr.strip().rpartition("\n")[2] or f"it ended with {done.returncode}"
    return ""


def _of_daemon(home: Home, project: str | None) -> Iterator[Check]:
    what, command = f"the replica in {home.path}", f"replica --home {shlex.quote(str(home.path))}"
    asked = [project or GENERAL, *(() if home.project else (PERSONAL,))]
    try:
        if (status := background.answer(home)) is None:
            yield Check(what, False, "its daemon is not running", f"{command} start")
            return
        with Client(home.path, socket=home.socket) as client:
            closed = client.sharing(asked).closed if project else ()
    except ReplicaError as error:
        yield Check(what, False, error.message)
        return
    yield Check(what, True, f"{status.name} answers, and holds {status.ops:,} ops")
    yield from (
        Check(problem.code, False, problem.message, problem.fix) for problem in status.problems
    )
    if project in closed:
        why = "agents store nothing here, since other hosts would get a copy"
        yield Check(f"the project {project}", False, why, f"{command} project --share")
    elif project and project != GENERAL:
        yield Check(f"the project {project}", True)
    if PERSONAL in closed:
        why = "it is left alone, since other hosts would get a copy. To use it"
        yield Check(PERSONAL, True, f"{why}: {command} project --share-personal")
