"""`brief`."""

from typing import Annotated

import typer

from replica.agents.hosts import HostName, hook_answer
from replica.cli import options as opt
from replica.cli.output import print_json, say, tell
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
    """Print what an agent should know: conflicts and stale conclusions, and then other facts."""
    try:
        if start:
            from replica.daemon import background

            background.ensure(home, tell)
        text = client.brief(namespace, about, budget=budget).text
    except (ReplicaError, OSError) as error:
        if not hook:
            raise
        text = f"Shared memory could not be read: {error}"[: budget - 1]
    if hook or as_json:
        print_json(hook_answer(hook, text) if hook else {"brief": text})
    else:
        for line in text.split("\n"):
            say(line)
