"""Commands that make a replica and run it."""

import shlex
import sys
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from replica.cli import options as opt
from replica.cli.access import Brokers, File, Username, Variable, broker_config
from replica.cli.options import AsJson, Timeout
from replica.cli.output import say, show, when, working
from replica.errors import ReplicaError, invalid

if TYPE_CHECKING:
    from replica.daemon.setup import Enrolled

app = typer.Typer()
_PANEL = "Set up"

Name = Annotated[str, typer.Option("--name", help="This replica's name in the cluster.")]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], typer.Option()]


def _welcome(enrolled: "Enrolled") -> None:
    did = "founded" if enrolled.root_key_file else "joined"
    say(f"{enrolled.name} {did} the cluster {enrolled.cluster}", "green")
    say(f"Start it with: replica --home {shlex.quote(enrolled.home)} serve")
    if enrolled.root_key_file:
        say()
        say(f"Move the root key offline now: {enrolled.root_key_file}", "yellow")
        say("Whoever holds it controls the cluster. Only `replica admin` commands need it.")


@app.command(rich_help_panel=_PANEL)
def init(
    context: typer.Context,
    name: Name,
    broker: Brokers = None,
    username: Username = None,
    password_file: File = None,
    password_env: Variable = None,
    ca_file: File = None,
    cert_file: File = None,
    key_file: File = None,
    as_json: AsJson = False,
) -> None:
    """Start a new cluster, with this replica as its first admin and writer."""
    from replica.daemon import setup

    home = opt.home_of(context)
    show(setup.found_cluster(home, name, broker_config(context, broker, None)), as_json, _welcome)


@app.command(rich_help_panel=_PANEL)
def invite(
    context: typer.Context,
    role: Annotated[Literal["writer", "reader"], typer.Option()] = "writer",
    namespace: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Limit a writer to these, such as 'team-a/*'."),
    ] = None,
    expires: Annotated[float, opt.duration_option("How long it can be used.")] = "1h",  # type: ignore[assignment]
    uses: Annotated[int, typer.Option(help="How many replicas may join with it.")] = 1,
    as_json: AsJson = False,
) -> None:
    """Print a secret token with which another host can join."""
    invited = opt.client_of(context).invite(role, namespace or (), expires_s=expires, uses=uses)
    show(invited, as_json, lambda _: say(invited.token))
    if not as_json:
        say(f"Before {when(invited.expires)}, run there: replica join TOKEN --name NAME", err=True)


@app.command(rich_help_panel=_PANEL)
def join(
    context: typer.Context,
    token: Annotated[
        str, typer.Argument(help="From `replica invite`, or - to read it from stdin.")
    ],
    name: Name,
    broker: Brokers = None,
    timeout: Timeout = 20.0,
    username: Username = None,
    password_file: File = None,
    password_env: Variable = None,
    ca_file: File = None,
    cert_file: File = None,
    key_file: File = None,
    as_json: AsJson = False,
) -> None:
    """Join a cluster by invitation. The inviting replica must be running."""
    import asyncio

    from crypto.invitation import Invitation, TokenError
    from replica.daemon import logs, setup

    try:
        invitation = Invitation.from_token(sys.stdin.read() if token == "-" else token)
    except TokenError as error:
        raise invalid(str(error)) from None
    home = opt.home_of(context)
    settings = broker_config(context, broker, invitation.broker_url)
    logs.configure("critical")  # whatever goes wrong is in the error itself
    with working("Joining"):
        enrolled = asyncio.run(setup.join_cluster(home, invitation, name, settings, timeout))
    show(enrolled, as_json, _welcome)


@app.command(rich_help_panel=_PANEL)
def serve(
    context: typer.Context,
    log_level: LogLevel = "info",
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Log one JSON object a line.")
    ] = False,
) -> None:
    """Run the daemon in the foreground, until SIGTERM or Ctrl-C."""
    import asyncio

    from replica.daemon import serve as daemon

    asyncio.run(daemon.serve(opt.home_of(context), log_level, json_logs=log_json))


@app.command(rich_help_panel=_PANEL)
def broker(
    port: Annotated[int, typer.Option(min=1, max=65535)] = 1883,
    host: Annotated[str, typer.Option(help="Anyone who can reach it can use it.")] = "127.0.0.1",
) -> None:
    """Run the embedded MQTT broker, for a first try or a test cluster."""
    import asyncio
    import logging

    from replica.daemon import logs
    from replica.daemon.serve import stop_requested
    from sync.broker import embedded_broker

    async def run() -> None:
        stop = stop_requested()
        async with embedded_broker(host, port):
            say(f"The broker is listening on mqtt://{host}:{port}")
            await stop.wait()

    logs.configure("info")
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it logs a traceback for any mishap
    try:
        asyncio.run(run())
    except OSError as error:
        raise ReplicaError("broker", f"can't listen on {host}:{port}: {error}") from None
