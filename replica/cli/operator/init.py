"""`init`, `invite` and `join`: how a replica comes to be."""

import shlex
import sys
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from replica.cli import options as opt
from replica.cli.broker_options import Access, Brokers, broker_config
from replica.cli.output import say, show, when, working
from replica.errors import invalid

if TYPE_CHECKING:
    from replica.daemon.homes import Enrolled
Name = Annotated[str, typer.Option("--name", help="This replica's name in the cluster.")]


def _welcome(enrolled: "Enrolled") -> None:
    did = "founded" if enrolled.root_key_file else "joined"
    say(f"{enrolled.name} {did} the cluster {enrolled.cluster}", "green")
    say(f"Start it with: replica --home {shlex.quote(enrolled.home)} serve")
    if enrolled.root_key_file:
        say()
        say(f"Move the root key offline now: {enrolled.root_key_file}", "yellow")
        say("Whoever holds it controls the cluster. Only `replica admin` commands need it.")


def init(
    home: opt.Located,
    name: Name,
    access: Access,
    broker: Brokers = None,
    as_json: opt.AsJson = False,
) -> None:
    """Start a new cluster, with this replica as its first admin and writer."""
    from replica.daemon import homes

    show(
        homes.found_cluster(home, name, broker_config(home, access, broker, None)),
        as_json,
        _welcome,
    )


def join(
    home: opt.Located,
    token: Annotated[
        str, typer.Argument(help="From `replica invite`, or - to read it from stdin.")
    ],
    name: Name,
    access: Access,
    broker: Brokers = None,
    timeout: opt.Timeout = 20.0,
    as_json: opt.AsJson = False,
) -> None:
    """Join a cluster by invitation. The inviting replica must be running."""
    import asyncio

    from crypto.invitation import Invitation, TokenError
    from replica.daemon import homes, logs

    try:
        invitation = Invitation.from_token(sys.stdin.read() if token == "-" else token)
    except TokenError as error:
        raise invalid(str(error)) from None
    settings = broker_config(home, access, broker, invitation.broker_url)
    logs.configure("critical")  # whatever goes wrong is in the error itself
    with working("Joining"):
        enrolled = asyncio.run(homes.join_cluster(home, invitation, name, settings, timeout))
    show(enrolled, as_json, _welcome)


def invite(
    client: opt.Connected,
    role: Annotated[Literal["writer", "reader"], typer.Option()] = "writer",
    namespace: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Limit a writer to these, such as 'team-a/*'."),
    ] = None,
    expires: Annotated[float, opt.duration_option("How long it can be used.")] = "1h",  # type: ignore[assignment]
    uses: Annotated[int, typer.Option(help="How many replicas may join with it.")] = 1,
    as_json: opt.AsJson = False,
) -> None:
    """Print a secret token with which another host can join."""
    invited = client.invite(role, namespace or (), expires_s=expires, uses=uses)
    show(invited, as_json, invited.token)
    if not as_json:
        say(f"Before {when(invited.expires)}, run there: replica join TOKEN --name NAME", err=True)
