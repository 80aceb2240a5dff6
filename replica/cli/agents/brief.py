"""`brief`, `hook` and `pin`."""

from typing import Annotated

import typer

from replica.agents import dialects
from replica.agents.dialects import EventName, HostName
from replica.cli import options as opt
from replica.cli.output import print_json, say, show, tell, warn
from replica.errors import ReplicaError
from replica.limits import DEFAULT_BRIEF_CHARS, MIN_BRIEF_CHARS


def brief(
    home: opt.Located,
    client: opt.Connected,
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
        text = client.brief(namespace, about, budget=budget).text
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
    home: opt.Located,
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
) -> None:
    """Answer a coding agent's event, given as JSON on standard input. `setup` registers this."""
    from replica.agents.hook import Options, run

    run(home, Options(event, host, namespace, not no_capture, agent))


def pin(
    client: opt.Connected,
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
