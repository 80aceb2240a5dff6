"""Commands that move data between a replica and files."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from replica.api.writes import Imported, Merged
from replica.cli import options as opt
from replica.cli.options import AsJson
from replica.cli.output import count, say, show, warn, working
from replica.client import files
from replica.errors import ReplicaError

app = typer.Typer()
_PANEL = "Data"

File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]


def _is_bundle(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with files.open_to_read(path) as file:
        first = file.readline(4096)
    return b'"format"' in first and b'"statefuse-bundle"' in first and b'"subject"' not in first


def _report(result: Merged) -> None:
    say(
        f"{result.added:,} added, {count(result.duplicates, 'duplicate')}, "
        f"{result.quarantined:,} quarantined."
    )
    if result.quarantined:
        say("See `replica quarantine list` for the reasons.", err=True)


@app.command("import", rich_help_panel=_PANEL)
def import_file(
    context: typer.Context,
    file: File,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="For claims that name none.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Refuse a whole bundle at its first fault.")
    ] = False,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as cp1250, if it can't be told.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, typer.Option(help="How to read 03/04/2026.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Import claims (JSON, JSON Lines, CSV, MCP memory, Mem0), or merge a bundle."""
    from replica.client.importing import import_claims
    from replica.files.claims import read_claims

    client = opt.client_of(context)
    file = Path("/dev/stdin") if str(file) == "-" else file
    result: Merged
    guesses: dict[str, None] = {}
    try:
        with working("Importing") as progress:
            if _is_bundle(file):
                if namespace:
                    raise typer.BadParameter("a bundle's ops are signed, and keep their namespaces")
                result = client.import_bundle(file, strict=strict)
            else:
                claims = read_claims(
                    file,
                    namespace,
                    encoding=encoding,
                    date_order=date_order,
                    warn=guesses.setdefault,
                )
                result = import_claims(client, claims, progress)
    except ReplicaError as error:
        if error.message.startswith("line "):
            raise ReplicaError(error.code, f"{file}: {error}") from None
        raise
    show(Merged(result.added, result.duplicates, result.quarantined), as_json, _report)
    warn([*guesses, *(result.warnings if isinstance(result, Imported) else ())])


def _report_file(file: Path, as_json: bool) -> None:
    size = file.stat().st_size
    show(
        {"file": str(file), "bytes": size},
        as_json,
        lambda _: say(f"Wrote {file} ({size:,} bytes)."),
    )


@app.command(rich_help_panel=_PANEL)
def export(context: typer.Context, file: File, as_json: AsJson = False) -> None:
    """Write the op-set to a bundle, which any replica of the cluster can import."""
    with working("Exporting"):
        opt.client_of(context).export_bundle(file)
    _report_file(file, as_json)


@app.command(rich_help_panel=_PANEL)
def backup(context: typer.Context, file: File, as_json: AsJson = False) -> None:
    """Copy the database while the replica runs. Keys are not in it."""
    with working("Copying"):
        opt.client_of(context).backup(file)
    _report_file(file, as_json)
