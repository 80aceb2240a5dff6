"""`status` and `sync`."""

from typing import Annotated

import typer

from replica.api.status import Status
from replica.cli import options as opt
from replica.cli.output import ago, count, say, show, table, working
from replica.times import describe_duration


def _print_status(status: Status) -> None:
    broker = status.broker
    ages = {member.key: describe_duration(member.key_age_s) for member in status.members}
    health = "healthy" if status.healthy else "needs attention"
    say(
        f"{status.name}{' (admin)' * status.admin}: {health}",
        "green" if status.healthy else "yellow",
    )
    say(f"  cluster  {status.cluster}")
    say(f"  key      {status.key}" + (f"  ({ages[status.key]} old)" if status.key in ages else ""))
    say(f"  digest   {status.digest}")
    say(
        f"  memory   {count(status.ops, 'op')}, {count(status.conflicts, 'conflict')}, "
        f"{status.quarantined:,} quarantined"
    )
    state = "connected" if broker.connected else "not connected"
    say(f"  broker   {f'{broker.url} ({state})' if broker.url else 'none'}")
    if broker.frames_dropped:
        dropped = ", ".join(f"{n:,} {fault}" for fault, n in sorted(broker.frames_dropped.items()))
        say(f"  frames dropped: {dropped}")
    say()
    rows = []
    for p in status.peers:
        contact = ago(p.last_contact), f"{p.clock_offset_s:+.1f}s"
        rows.append((p.name, p.state, f"{p.ops:,}", *contact, ages.get(p.key, "")))
    if rows:
        table(("peer", "state", "ops", "last contact", "clock", "key age"), rows)
    else:
        say("No peer has answered since this replica started.")
    for warning in status.warnings:
        say(f"warning: {warning}", "yellow")


def status(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """Show the digest, the broker, each peer's state, and warnings."""
    show(client.status(), as_json, _print_status)


def sync(
    client: opt.Connected,
    peers: Annotated[int, typer.Option(help="The fewest peers that must agree.")] = 1,
    timeout: opt.Timeout = 60.0,
    as_json: opt.AsJson = False,
) -> None:
    """Wait until that many peers, and all that are in reach, hold the same ops."""
    with working("Waiting for peers to agree"):
        synced = client.sync(peers, timeout)
    names = ", ".join(synced.peers) or "no peers"
    show(synced, as_json, f"In sync with {names}: {count(synced.ops, 'op')}.", "green")
