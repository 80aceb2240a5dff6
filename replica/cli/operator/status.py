"""`status`, `dismiss`, `ready`, `metrics` and `sync`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.status import Status
from replica.cli import options as opt
from replica.cli.output import ago, count, say, short, show, table, working
from replica.client.wire import HttpRequest
from replica.times import describe_duration


def _print_status(status: Status, *, everyone: bool) -> None:
    broker = status.broker
    ages = {member.key: describe_duration(member.key_age_s) for member in status.members}
    health = "healthy" if status.healthy else "needs attention"
    say(
        f"{status.name}{' (admin)' if status.admin else ''}: {health}",
        "green" if status.healthy else "yellow",
    )
    say(f"  cluster  {status.cluster}")
    if status.root not in ("", status.cluster):
        say(f"  root     {status.root}")
    if status.reads != ("*",):
        say(f"  reads    {' '.join(status.reads)}")
    say(f"  key      {status.key}" + (f"  ({ages[status.key]} old)" if status.key in ages else ""))
    say(f"  digest   {status.digest}")
    say(
        f"  memory   {count(status.ops, 'op')}, {count(status.conflicts, 'conflict')}, "
        f"{status.quarantined:,} quarantined"
    )
    for one in status.brokers or (broker,):
        state = "connected" if one.connected else "not connected"
        say(f"  broker   {f'{one.url} ({state})' if one.url else 'none'}")
    for home in status.homes:
        state = "running" if home.running else "stopped"
        say(f"  home     {home.project or 'your own'}: {home.path} ({state})")
    search = status.search
    doing = search.progress or (search.pending and f"{count(search.pending, 'claim')} to index")
    say(f"  search   {search.model or 'by words'}" + (f" ({doing})" if doing else ""))
    if broker.frames_dropped:
        dropped = ", ".join(f"{n:,} {fault}" for fault, n in sorted(broker.frames_dropped.items()))
        say(f"  frames dropped: {dropped}")
    say()
    rows = []
    listed = [p for p in status.peers if everyone or p.state not in ("away", "revoked")]
    for p in listed:
        contact = ago(p.last_contact), f"{p.clock_offset_s:+.1f}s"
        rows.append((p.name, p.state, f"{p.ops:,}", *contact, ages.get(p.key, "")))
    if rows:
        table(("peer", "state", "ops", "last contact", "clock", "key age"), rows)
    elif not status.peers:
        say("No peer has answered since this replica started.")
    revoked = [m for m in status.members if m.status == "revoked"]
    if everyone and revoked:
        table(("revoked", "role", "key"), ((m.name, m.role, short(m.key)) for m in revoked))
    elif hidden := len(status.peers) - len(listed):
        say(f"Away or revoked: {count(hidden, 'peer')}. Add --all to list them.")
    problems = {problem.message: problem for problem in status.problems}  # an older daemon has none
    for warning in status.warnings:
        problem = problems.get(warning)
        say(f"warning: {warning}" + (f" [{problem.code}]" if problem else ""), "yellow")
        if problem and problem.fix:
            say(f"  try: {problem.fix}")
    for reminder in status.reminders:
        say(f"reminder: {reminder}")


def status(
    client: opt.Connected,
    everyone: Annotated[
        bool, typer.Option("--all", help="List departed peers and revoked members too.")
    ] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Show the digest, the brokers, each peer's state, and warnings."""
    show(client.status(), as_json, partial(_print_status, everyone=everyone))


def dismiss(
    client: opt.Connected,
    code: Annotated[str, typer.Argument(help="As `replica status` shows it.")],
    as_json: opt.AsJson = False,
) -> None:
    """End a problem that only you can say is dealt with."""
    show(client.dismiss(code), as_json, f"Dismissed {code}.")


def ready(
    client: opt.Connected,
    connected: Annotated[bool, typer.Option("--connected", help="Ask for the broker too.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Fail until the replica has caught up, and while it can't store writes."""
    show(client.ready(connected=connected), as_json, "Ready.", "green")


def metrics(
    client: opt.Connected,
    textfile: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Replace this .prom file, for node_exporter."),
    ] = None,
) -> None:
    """Print Prometheus metrics, under names that clash with no other exporter's."""
    body = client._fetch(HttpRequest("GET", f"{endpoints.METRICS_PATH}?process=false", None, {}))
    if textfile is None:
        for line in body.decode().splitlines():
            say(line)
    else:
        (draft := textfile.with_name(f".{textfile.name}.partial")).write_bytes(body)
        draft.replace(textfile)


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
