"""`brief`, `hook` and `pin`."""

import json
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from replica.agents import dialects, project_records
from replica.agents.dialects import EventName, HostName
from replica.checkouts import landing
from replica.checkouts.checkout import Checkout
from replica.cli import options as opt
from replica.cli.output import print_json, say, show, tell, warn
from replica.client.blocking import Client
from replica.errors import ReplicaError
from replica.home import Home
from replica.limits import DEFAULT_BRIEF_CHARS, MAX_PAGE, MIN_BRIEF_CHARS


def _about_branches(home: Home, client: Client, namespace: str | None, room: int) -> list[str]:
    if not (project_records.load(home).branches and (checkout := Checkout.at(Path()))):
        return []
    found = client.branches(
        namespace or project_records.usual_namespace(home, Path()), limit=MAX_PAGE
    )
    return landing.advice(checkout, json.loads(msgspec.json.encode(found.items)), room)


def brief(
    home: opt.Located,
    client: opt.Reading,
    namespace: opt.AnyNamespace = None,
    about: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Prefer what bears on this to what is new.")
    ] = None,
    budget: Annotated[
        int, typer.Option(metavar="CHARS", min=MIN_BRIEF_CHARS, help="The most to print.")
    ] = DEFAULT_BRIEF_CHARS,
    start: opt.Start = False,
    hook: Annotated[
        HostName | None, typer.Option(help="Answer as this host's hooks must, and never fail.")
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Print what an agent should know: pins, conflicts and stale conclusions, and then the rest."""
    try:
        if start or hook:
            from replica.daemon import background

            if start:
                background.ensure(home, tell)
            else:
                background.answer(home)  # which does not wait for a frozen daemon
        advice = [] if about else _about_branches(home, client, namespace, budget - MIN_BRIEF_CHARS)
        room = budget - sum(len(line) + 1 for line in advice)
        text = "\n".join([client.brief(namespace, about, budget=room).text, *advice])
    except (ReplicaError, OSError) as error:
        if not hook:
            raise
        text = f"Shared memory could not be read: {error}"[: budget - 1]
    if hook or as_json:
        print_json(dialects.answer(hook, "start", text) if hook else {"brief": text})
    else:
        for line in text.split("\n"):
            say(line)


def hook(
    home: opt.Own,
    event: Annotated[EventName, typer.Argument(show_default=False)],
    host: Annotated[HostName, typer.Option(show_default=False)],
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="By default, the project's.")
    ] = None,
    no_capture: Annotated[
        bool, typer.Option("--no-capture", help="Never ask the agent to store anything.")
    ] = False,
    agent: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose writes are its own. By default, the host's."),
    ] = None,
    branches: opt.FollowsGit = False,
) -> None:
    """Answer a coding agent's event, given as JSON on standard input. `setup` registers this."""
    from replica.agents.hook import Options, run

    run(home, Options(event, host, namespace, not no_capture, agent, branches))


def pin(
    client: opt.Writing,
    namespace: opt.Namespace,
    subject: opt.Word,
    predicate: opt.Word,
    waiting: opt.Waiting,
    remove: Annotated[bool, typer.Option("--remove", help="Unpin it.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Put a fact first in every brief. The pin outlasts corrections."""
    if remove:
        gone = client.unpin(namespace, subject, predicate, **waiting)
        show(gone, as_json, "Unpinned." if gone.retracted else "It was not pinned.")
        return
    pinned = client.pin(namespace, subject, predicate, **waiting)
    show(pinned, as_json, "Pinned.", "green")
    warn(pinned.warnings)
    if not client.get(namespace, subject, predicate).claims:
        warn(["that fact has no value yet, so no brief shows it; check its spelling"])
