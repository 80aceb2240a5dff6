"""The command lines that `setup` registers, and reading back those that it once did."""

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from replica.agents.dialects import EVENTS, EventName, HostName
from replica.home import Home
from replica.memory.values import Json
from replica.namespaces import GENERAL

_PROGRAMS = ("replica", "statefuse-replica")
_OUR_FLAGS = ("--start", "--by-project", "--refuse-secrets", "--branches")
_NETWORK = ("HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY")
_FOR_THE_DAEMON = (
    *_NETWORK,
    *map(str.lower, _NETWORK),
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "XDG_CACHE_HOME"),
    *("HF_HOME", "HF_HUB_CACHE", "HF_ENDPOINT", "HF_TOKEN", "HF_HUB_OFFLINE"),
    *("REPLICA_BROKER_PASSWORD", "REPLICA_LLM_API_KEY"),
)
_NOT_FOR_THE_DAEMON = ("REPLICA_HOME", "REPLICA_SOCKET", "REPLICA_URL", "REPLICA_TOKEN")


class Terms(NamedTuple):
    namespace: str | None
    """None is for each project's own."""
    capture: bool = True
    extra: tuple[str, ...] = ()
    """The arguments that the user has added to the server's."""
    branches: bool = False


class Commands(NamedTuple):
    server: list[str]
    hooks: dict[EventName, str]
    variables: tuple[str, ...] = ()
    """The names of those that a daemon which the server starts may need."""


def commands(home: Home, host: HostName, terms: Terms, secrets: Sequence[str] = ()) -> Commands:
    """With whole paths: a host passes on few variables, and may have another PATH."""
    script = Path(sys.executable).with_name("replica")
    start = [str(script)] if script.exists() else [sys.executable, "-P", "-m", "replica"]
    start += "--home", str(home.path)
    if home != Home.at(home.path):
        start += "--socket", str(home.socket)
    where = ["--default-namespace", terms.namespace] if terms.namespace else ["--by-project"]
    agent = [] if _value(terms.extra, "--agent") else ["--agent", host]
    follow = ["--branches"] if terms.branches else []
    server = [*start, "mcp", "--start", *where, *follow, *agent, "--refuse-secrets", *terms.extra]
    captures = terms.capture and "--read-only" not in terms.extra
    options = ["--host", host, *follow]
    if namespace := _value(terms.extra, "--namespace") or terms.namespace:
        options += "--namespace", namespace
    if own_name := _value(terms.extra, "--agent"):
        options += "--agent", own_name
    if not captures:
        options.append("--no-capture")
    events = (event for event in EVENTS[host] if captures or event != "stop")
    hooks = {event: shlex.join([*start, "hook", event, *options]) for event in events}
    set_here = (name for name in sorted(os.environ) if name.startswith(("HF_", "REPLICA_")))
    names = dict.fromkeys((*_FOR_THE_DAEMON, *secrets, *set_here))
    return Commands(server, hooks, tuple(n for n in names if n not in _NOT_FOR_THE_DAEMON))


def _value(words: Sequence[str], option: str) -> str | None:
    for word, following in zip(words, (*words[1:], None), strict=False):
        if word == option or word.startswith(f"{option}="):
            return word.partition("=")[2] or following
    return None


def terms_of(host: HostName, server: Sequence[str], hooks: Sequence[str]) -> Terms:
    words, extra = [*server[server.index("mcp") + 1 :]], list[str]()
    namespace = _value(words, "--default-namespace") or _value(words, "--namespace") or GENERAL
    while words:
        word = words.pop(0)
        if word == "--default-namespace" or [word, *words[:1]] == ["--agent", host]:
            del words[:1]
        elif word not in _OUR_FLAGS and not word.startswith("--default-namespace="):
            extra.append(word)
    capture = "--read-only" in extra or not any("--no-capture" in shlex.split(h) for h in hooks)
    return Terms(
        None if "--by-project" in server else namespace,
        capture,
        tuple(extra),
        "--branches" in server,
    )


def home_of(server: Sequence[str]) -> Home:
    path, socket = _value(server, "--home"), _value(server, "--socket")
    return Home.locate(path, socket or (path and Path(path, "replica.sock")))


def runs_replica(words: Sequence[Json], *having: str) -> bool:
    """Perhaps through a launcher, as in `python -m replica` or `uvx statefuse-replica`."""
    names = {Path(str(word)).name for word in words}
    return all(word in words for word in having) and not names.isdisjoint(_PROGRAMS)


def is_our_hook(command: str) -> bool:
    """Only as `setup` writes it, or once did. One that the user has built on is theirs."""
    try:
        words = shlex.split(command)
    except ValueError:
        return False
    is_older = words[-2:-1] == ["--"] and runs_replica(words, "brief", "--hook")
    return shlex.join(words) == command and (is_older or runs_replica(words, "hook", "--host"))
