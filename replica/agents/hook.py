"""`replica hook`. It must not get in the way: it is quick, has a deadline, and never fails.

So it imports little, and speaks to the socket by hand.
"""

import json
import os
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote
from zlib import crc32

from replica.agents import dialects
from replica.agents.dialects import EventName, HostName, Told
from replica.checkouts import projects, remarks
from replica.checkouts.projects import Project
from replica.errors import DaemonUnavailableError, ReplicaError
from replica.home import Home
from replica.namespaces import GENERAL

if TYPE_CHECKING:
    from replica.checkouts.checkout import Checkout

PROBE = "REPLICA_HOOK_PROBE"
"""`replica doctor` sets this variable, so that its tries count as no conversation."""
_DEADLINE_S = 2.4
_TO_PRINT_S = 0.1
_POLL_S = 0.05
_PROMPT_END_CHARS = 2000
_OWED = "briefs-owed"
"""In the home: the last few conversations that began while the daemon did not answer."""
_MOST_OWED = 20
_MOST_FILES = 16
_ADVICE_CHARS = 600
_PROMPT_CHARS, _BESIDE_CHARS, _LEAST_CHARS = 1500, 1000, 300
"""In a team's checkout, the person's own home gets what room the team's has left."""
_SEARCH_BYTES = 256 * 1024


class Options(NamedTuple):
    event: EventName
    host: HostName
    namespace: str | None
    capture: bool
    agent: str | None = None
    branches: bool = False


class _TimeUp(BaseException):
    pass


def _time_up(*_: object) -> None:
    raise _TimeUp


def run(home: Home, options: Options) -> None:
    until, host, text = time.monotonic() + _DEADLINE_S, options.host, ""
    signal.signal(signal.SIGALRM, _time_up)
    signal.setitimer(signal.ITIMER_REAL, _DEADLINE_S)
    try:
        try:
            told = dialects.read(host, _input())
            host = told.host
            text = _text(home, options, told, until - _TO_PRINT_S)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except (Exception, _TimeUp) as error:  # noqa: BLE001 - the conversation goes on, whatever it is
        why = _why(error)
        print(f"replica: {why}", file=sys.stderr)
        if options.event == "start":
            text = (
                f"Shared memory could not be read: {why}. `replica doctor` says how to mend that."
            )
    with suppress(OSError):
        print(json.dumps(dialects.answer(host, options.event, text)), flush=True)


def _why(error: BaseException) -> str:
    """Any other error's text may quote the prompt."""
    if isinstance(error, _TimeUp):
        return f"its daemon is starting, or did not answer within {_DEADLINE_S} s"
    if isinstance(error, ReplicaError):
        return error.message
    return getattr(error, "strerror", None) or type(error).__name__


def _input() -> dict[str, Any]:
    raw = b"" if sys.stdin.isatty() else sys.stdin.buffer.read()
    with suppress(ValueError):
        if isinstance(given := json.loads(raw.decode("utf-8-sig", "replace") or "{}"), dict):
            return given
    print("replica: the hook's input is not a JSON object", file=sys.stderr)
    return {}


def _text(home: Home, options: Options, told: Told, until: float) -> str:
    event, events = options.event, dialects.EVENTS[told.host]
    if event not in events or (event == "stop" and (told.is_going_on or not told.conversation)):
        return ""
    project = projects.find(Path(told.folder or "."))
    prompt = told.prompt
    if len(prompt) > 2 * _PROMPT_END_CHARS:
        prompt = prompt[:_PROMPT_END_CHARS] + prompt[-_PROMPT_END_CHARS:]
    is_kept = bool(told.conversation) and PROBE not in os.environ
    request = {
        "event": event,
        "conversation": told.conversation if is_kept else "",
        "namespace": options.namespace or (project.namespace if project else GENERAL),
        "agent": options.agent or told.host,
        "until": until,
        "by_project": not options.namespace,
        "beside": project.former if project else (),
        "capture": options.capture,
        "hears_prompts": "prompt" in events,
        "has_forgotten": told.has_forgotten,
        "host": told.host,
        "repository": project.namespace if project else "",
        "branch": project.side_branch if project and options.branches else None,
    }
    if (team := home.holding(str(request["namespace"]))) == home:
        return _answer(home, options, told, request, project, prompt)
    text = _answer(team, options, told, {**request, "beside": ()}, project, prompt)
    room = _BESIDE_CHARS if event == "start" else min(_BESIDE_CHARS, _PROMPT_CHARS - len(text) - 1)
    if options.namespace or event not in ("start", "prompt") or room < _LEAST_CHARS:
        return text
    own = {**request, "namespace": GENERAL, "branch": None, "capture": False, "room": room}
    with suppress(_TimeUp, ReplicaError):  # what the team's home said must go out
        return f"{text}\n{_answer(home, options, told, own, project, prompt)}".strip()
    return text


def _answer(
    home: Home,
    options: Options,
    told: Told,
    request: dict[str, Any],
    project: Project | None,
    prompt: str,
) -> str:
    event, folder = options.event, Path(told.folder or ".")
    if event == "start":
        brief = _start(home, request, project)
        if (
            brief
            and project
            and options.branches
            and not (project.side_branch or "room" in request)
        ):
            with suppress(_TimeUp, ReplicaError):
                return "\n".join(
                    [brief, *_about_branches(home, project, str(request["namespace"]))]
                )
        return brief
    if project and told.paths:
        request |= _about_files(
            home,
            _checkout(project),
            [folder / path for path in told.paths],
            told.edits,
            request["branch"],
        )
    brief = ""
    if event != "stop" and request["conversation"] and _mark(told.conversation) in _owed(home):
        brief = _ask(
            home, {**request, "event": "start", "has_forgotten": True}, project, may_start=True
        )
        _set_owed(home, told.conversation, is_owed=False)
    request |= {"prompt": prompt, "edits": told.edits, "seen": told.seen}
    with suppress(*((_TimeUp, ReplicaError) if brief else ())):
        return f"{brief}\n{_ask(home, request, project, may_start=event == 'prompt')}".strip()
    return brief


def _checkout(project: Project) -> "Checkout":
    from replica.checkouts.checkout import Checkout

    return Checkout(project, _SEARCH_BYTES)


def _about_branches(home: Home, project: Project, namespace: str) -> list[str]:
    from replica.checkouts import landing

    found = _call(
        home, f"GET /v1/branches?namespace={quote(namespace)}&limit=1000", b"", may_start=False
    )
    return landing.advice(_checkout(project), found["items"], _ADVICE_CHARS)


def _about_files(
    home: Home, checkout: "Checkout", files: list[Path], edits: int, branch: Any
) -> dict[str, Any]:
    places = (checkout.inside(file) for file in files[:_MOST_FILES])
    paths, outdated = [p for p in places if p and p.isprintable()], []
    layer = f"&branch={quote(branch)}" if branch else ""
    for path in paths if edits else ():
        for one in _call(home, f"GET /v1/sources?path={quote(path)}{layer}", b"", may_start=False)[
            "items"
        ]:
            if one["mark"] and checkout.check(one["mark"]).is_outdated:
                outdated.append(one["claim"]["claim_id"])
    return {"paths": paths, "outdated": outdated}


def _start(home: Home, request: dict[str, Any], project: Project | None) -> str:
    """If the daemon is too slow for this, the next event brings the brief."""
    may_start = True
    try:
        while True:
            with suppress(DaemonUnavailableError):
                return _ask(home, request, project, may_start=may_start)
            may_start = False
            time.sleep(_POLL_S)
    except _TimeUp:
        _set_owed(home, request["conversation"], is_owed=True)
        raise


def _mark(conversation: str) -> str:
    return f"{crc32(conversation.encode()):08x}"


def _owed(home: Home) -> list[str]:
    with suppress(OSError, ValueError):
        return (home.path / _OWED).read_text().split()
    return []


def _set_owed(home: Home, conversation: str, *, is_owed: bool) -> None:
    mark = _mark(conversation)
    marks = [other for other in _owed(home) if other != mark]
    with suppress(OSError):
        (home.path / _OWED).write_text(" ".join([*marks[-_MOST_OWED:], mark] if is_owed else marks))


def _ask(home: Home, request: dict[str, Any], project: Project | None, *, may_start: bool) -> str:
    brief = _call(home, "POST /v1/hook", json.dumps(request).encode(), may_start=may_start)
    marked = [one for item in brief["items"] for one in item["sources"] if one["mark"]]
    if not (project and marked):
        return str(brief["text"])
    with suppress(_TimeUp):  # the daemon takes it for told, so it must go out
        checkout = _checkout(project)
        for one in marked:
            one.update(checkout.check(one["mark"])._asdict())
    said = {item["text"]: remarks.remark(item["sources"]) for item in brief["items"]}
    return remarks.with_remarks(brief["text"], said)


def _call(home: Home, route: str, body: bytes, *, may_start: bool) -> Any:
    head = f"{route} HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n"
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            with home.socket_address() as address:
                connection.connect(address)
            connection.sendall(head.encode() + body)
            answer = b"".join(iter(lambda: connection.recv(65536), b""))
        said = json.loads(answer.partition(b"\r\n\r\n")[2])
    except (FileNotFoundError, ConnectionError, ValueError):
        said = {"error": {"code": "unavailable", "message": "its daemon is not running"}}
    if (error := said.get("error")) is None:
        return said
    # An older daemon lacks the route, and is replaced as one that is missing is started.
    if may_start and error["code"] in ("unavailable", "not_found"):
        _launch(home)
    if error["code"] in ("unavailable", "not_found", "starting", "shutting_down"):
        raise DaemonUnavailableError(error["code"], error["message"])
    raise ReplicaError(error["code"], error["message"])


def _launch(home: Home) -> None:
    """Nobody waits for it, and it holds none of the host's pipes."""
    import subprocess

    command = sys.executable, "-P", "-m", "replica.daemon.background", home.path, home.socket
    nowhere = subprocess.DEVNULL
    subprocess.run(
        ["/bin/sh", "-c", '"$@" &', "sh", *command],
        stdin=nowhere,
        stdout=nowhere,
        stderr=nowhere,
        cwd="/",
        start_new_session=True,
        check=False,
    )
