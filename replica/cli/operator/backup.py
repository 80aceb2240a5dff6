"""`backup`, `export` and `verify`."""

from pathlib import Path
from typing import Annotated

import typer

from replica.api.retention import Verified
from replica.cli import options as opt
from replica.cli.output import count, say, show, working


def _report_file(file: Path, as_json: bool) -> None:
    size = file.stat().st_size
    show({"file": str(file), "bytes": size}, as_json, f"Wrote {file} ({size:,} bytes).")


def export(
    client: opt.Connected,
    file: opt.File,
    member: Annotated[
        str | None, typer.Option("--for", metavar="NAME", help="Only what that member may read.")
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Write the op-set to a bundle, which any replica of the cluster can import."""
    with working("Exporting"):
        client.export_bundle(file, member=member)
    _report_file(file, as_json)


def backup(client: opt.Connected, file: opt.File, as_json: opt.AsJson = False) -> None:
    """Copy the database while the replica runs. Keys are not in it."""
    with working("Copying"):
        client.backup(file)
    _report_file(file, as_json)


def _print_verdict(verdict: Verified) -> None:
    for problem in verdict.problems:
        say(f"problem: {problem}", "red")
    if not verdict.problems:
        say(
            f"All is well with {count(verdict.ops, 'op')}, their digests and their indexes.",
            "green",
        )
    elif not verdict.repaired:
        say("Run `replica verify --repair` to rebuild indexes and fetch damaged ops again.")
    elif verdict.missing:
        say(f"Indexes are rebuilt. {verdict.missing:,} damaged ops await a peer that holds them.")
    else:
        say("Repaired.", "green")


def verify(
    client: opt.Connected,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild indexes, and fetch damaged ops from peers.")
    ] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Check every signature, the digests and the indexes. Exits with 1 if anything is wrong."""
    with working("Verifying"):
        verdict = client.verify(repair=repair)
    show(verdict, as_json, _print_verdict)
    raise typer.Exit(not verdict.ok)
