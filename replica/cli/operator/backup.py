"""`backup`, `export` and `verify`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.reads import View
from replica.api.retention import Verified
from replica.cli import options as opt
from replica.cli.output import count, say, show, working
from replica.client.blocking import Client
from replica.client.methods import make


def _report_file(file: Path, as_json: bool) -> None:
    size = file.stat().st_size
    show({"file": str(file), "bytes": size}, as_json, f"Wrote {file} ({size:,} bytes).")


def export(
    client: opt.Connected,
    file: Annotated[
        str | None, typer.Argument(metavar="FILE | --markdown [NS]", show_default=False)
    ] = None,
    markdown: Annotated[
        bool, typer.Option("--markdown", help="Print a namespace, or all of them, as a page.")
    ] = False,
    member: Annotated[
        str | None, typer.Option("--for", metavar="NAME", help="Only what that member may read.")
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Write the op-set to a bundle, which any replica of the cluster can import."""
    if markdown:
        from replica.files.markdown_page import page

        if member or as_json:
            raise typer.BadParameter("--markdown goes with neither --for nor --json")
        for line in page(_views(client, file)):
            print(line)
        return
    if file is None:
        raise typer.BadParameter("name a FILE for the bundle, or give --markdown")
    with working("Exporting"):
        client.export_bundle(file, member=member)
    _report_file(Path(file), as_json)


def _views(client: Client, namespace: str | None) -> Iterator[View]:
    read = partial(make, endpoints.VIEW, namespace=namespace, resolver="strict", with_sources=True)
    yield (view := client._send(read()))
    while view.next:
        yield (view := client._send(read(cursor=view.next)))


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
