"""Add, remove or list the cluster's brokers. Alone, it runs the embedded one, for a first try."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from replica.api.brokers import Broker, BrokerChange
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.output import count, say, show, table, tell, warn, working
from replica.errors import ReplicaError

Url = Annotated[str, typer.Argument(metavar="URL", show_default=False)]


def broker(
    context: typer.Context,
    port: Annotated[int, typer.Option(min=1, max=65535)] = 1883,
    host: Annotated[str, typer.Option(help="Anyone who can reach it can use it.")] = "127.0.0.1",
) -> None:
    """Run the embedded MQTT broker, for a first try or a test cluster."""
    if context.invoked_subcommand:
        return
    import asyncio

    from replica.daemon import logs
    from replica.daemon.serve import stop_requested
    from sync.broker import embedded_broker

    async def run() -> None:
        stop = stop_requested()
        async with embedded_broker(host, port):
            say(f"The broker is listening on mqtt://{host}:{port}")
            await stop.wait()

    logs.configure("info")
    try:
        asyncio.run(run())
    except OSError as error:
        raise ReplicaError("broker", f"can't listen on {host}:{port}: {error}") from None


def _name_the_unreached(change: BrokerChange, heading: str) -> None:
    if change.unreached:
        tell(heading)
    for one in change.unreached:
        tell(f"  {one.name}: {one.advice}")
    warn(change.warnings)


def add(
    client: opt.Connected,
    url: Url,
    username: Annotated[str | None, typer.Option()] = None,
    password_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Every member is sent this password.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Don't try it first.")] = False,
    timeout: opt.Timeout = 10.0,
    as_json: opt.AsJson = False,
) -> None:
    """On an admin, have every host use this broker too. Elsewhere, only this host."""
    from replica.daemon.config import read_secret

    password = read_secret(Path(), str(password_file), None, "password") if password_file else None
    with working("Adding the broker"):
        done = client.add_broker(
            url, username=username, password=password, force=force, timeout=timeout
        )
    where = "the cluster" if done.everywhere else "this host"
    show(done, as_json, f"Added {done.url} for {where}.", "green")
    if not as_json:
        _name_the_unreached(done, "Not on it yet:")


_CUT_OFF = "Not known to be on another broker:"


def _ask(preview: BrokerChange) -> str | None:
    _name_the_unreached(preview, _CUT_OFF)
    return "Remove it all the same?" if preview.unreached else None


def remove(
    client: opt.Connected,
    url: Url,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Stop using a broker, or stop sharing this host's. It names the hosts that know no other."""
    act = partial(client.remove_broker, url)
    done = previewed(act, _ask, "Removing the broker", dry_run=dry_run, yes=yes)
    show(done, as_json, f"{'Would remove' if dry_run else 'Removed'} {done.url}.")
    if (yes or dry_run) and not as_json:
        _name_the_unreached(done, _CUT_OFF)


def _print_brokers(page: Page[Broker]) -> None:
    rows = (
        (b.url, "yes" if b.connected else "no", b.source, b.member or "", b.error or "")
        for b in page.items
    )
    table(("url", "connected", "from", "shared by", "error"), rows)
    say(f"{count(page.total, 'broker')}.")


def list_(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """List the brokers that this replica uses."""
    show(client.brokers(), as_json, _print_brokers)


COMMANDS = add, remove, list_
BY_DEFAULT = broker
