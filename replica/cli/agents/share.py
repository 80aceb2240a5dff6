"""`share`."""

from typing import Annotated

import typer

from replica.addresses import Address
from replica.cli import options as opt
from replica.cli.agents.project import ask_before_sharing
from replica.cli.output import show, tell, when
from replica.cli.showing import remind


def share(
    home: opt.Located,
    client: opt.Connected,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="By default every address, and port 1883 if free."),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST[:PORT]", help="How the other host reaches this one."),
    ] = None,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Run a broker inside this daemon, and print the one command for another host."""
    from replica.daemon import background

    background.ensure(home, tell)
    client.sharing(ask_before_sharing(home, client, yes=yes, always=True), agree=True)
    shared, invited = client.share(listen, advertise=advertise), client.invite()
    if Address.parse(shared.listen).is_loopback:
        tell(f"The broker listens on {shared.listen}, which only this machine can reach.")
    else:
        tell(
            f"The broker listens on {shared.listen}, where anyone on the network can reach it. "
            "Memory is encrypted and signed end to end, but the broker has no TLS. Whoever can "
            "watch the network learns its password, the members' names and when they write, and "
            "can then disturb syncing, though not read or change memory. Use it on a network that "
            "you trust."
        )
    remind(client)
    tell(
        f"The other host will connect to {shared.url.replace('replica@', '')}. Run this there "
        f"before {when(invited.expires)}. It works once, and lets that host use all memory:"
    )
    command = f"replica join {invited.token} --start"
    show({"token": invited.token, "command": command}, as_json, command)
