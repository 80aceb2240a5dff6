"""`import`."""

import re
from pathlib import Path
from typing import Annotated, Literal

import typer

from replica.api.writes import Imported, Merged
from replica.cli import options as opt
from replica.cli.output import count, say, show, warn, working
from replica.client import files
from replica.client.blocking import Client
from replica.errors import ReplicaError
from replica.home import Home


def _is_bundle(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with files.open_to_read(path) as file:
        first = file.readline(4096)
    if first.startswith(b"SQLite format 3\0"):
        raise ReplicaError(
            "invalid_file", f"{path} is a database; a backup goes back with `replica restore`"
        )
    return b'"format"' in first and b'"statefuse-bundle"' in first and b'"subject"' not in first


def _reclaim(client: Client, path: Path, names: list[str]) -> Imported:
    from crypto.ids import from_text
    from replica.client.importing import import_claims
    from replica.retention import reclaiming

    if not _is_bundle(path):
        raise typer.BadParameter("it takes a bundle, from `replica export`", param_hint="--reclaim")
    with files.open_to_read(path) as file:
        cluster, contracts = from_text(client.status().cluster), client.contracts().items
        claims = reclaiming.from_bundle(file, cluster, names, contracts)
    return import_claims(client, [(claim.claim_id, reclaiming.again(claim)) for claim in claims])


def _report(result: Merged) -> None:
    say(
        f"{result.added:,} added, {count(result.duplicates, 'duplicate')}, "
        f"{result.quarantined:,} quarantined."
    )
    if result.quarantined:
        say("See `replica quarantine list` for the reasons.", err=True)


def import_markdown(
    home: Home,
    client: Client,
    target: Path,
    namespace: str | None,
    encoding: str | None = None,
    *,
    as_json: bool = False,
) -> None:
    from replica.agents import project_records
    from replica.client.importing_notes import import_notes

    namespace = namespace or project_records.usual_namespace(home, target.resolve())
    warnings: dict[str, None] = {}
    with working("Importing"):
        done = import_notes(client, target, namespace, encoding, warnings.setdefault)
    said = (
        f"From {count(done.files, 'file')} into {namespace}: {count(done.added, 'note')} added, "
        f"{done.duplicates:,} known, {done.withdrawn:,} withdrawn."
    )
    show({**done._asdict(), "quarantined": 0}, as_json, said)
    warn(warnings)
    if done.added and not as_json:
        say("`replica review` lists the pairs that may contradict each other.", err=True)


def _is_markdown(path: Path) -> bool:
    """A table of claims, or claims in a code block, is read as such whatever its name."""
    from replica.files import instructions
    from replica.files.claims import read_claims

    if path.is_dir() or instructions.hosts_of(path.as_posix()) is not None:
        return True
    if not (instructions.is_markdown(path.name) and path.is_file()):
        return False
    try:
        return next(read_claims(path, "any"), None) is None
    except ReplicaError:  # a faulty file of claims must not pass for prose
        with files.open_to_read(path) as file:
            return not re.search(rb'(?i)["|,] *predicate *["|,]', file.read(4096))


def import_(
    home: opt.Located,
    client: opt.Connected,
    file: opt.File,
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
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=HEADER", help="Read that column as this field."),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="HEADER", help="Leave that column out.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook.")] = None,
    reclaim: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Only claim anew this purged claim, or ref, of a bundle."),
    ] = None,
    markdown: Annotated[
        bool, typer.Option("--markdown", help="Read it as notes, whatever its name.")
    ] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Import claims (JSON, JSON Lines, CSV, Excel, MCP memory, Mem0), Markdown or a bundle.

    For a checkout, such as `.`, it takes every coding agent's tracked instruction files.
    """
    if markdown or (not (column or ignore or reclaim) and _is_markdown(file)):
        import_markdown(home, client, file, namespace, encoding, as_json=as_json)
        return
    from replica.client.importing import import_claims
    from replica.files.claims import read_claims
    from replica.files.columns import Columns

    try:
        columns = Columns.of(opt.pairs(column, "--column"), ignore or ())
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--column") from None
    file = Path("/dev/stdin") if str(file) == "-" else file
    result: Merged
    guesses: dict[str, None] = {}
    try:
        with working("Importing") as progress:
            if reclaim:
                result = _reclaim(client, file, reclaim)
            elif _is_bundle(file):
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
                    columns=columns,
                    sheet=sheet,
                )
                result = import_claims(client, claims, progress)
    except ReplicaError as error:
        if error.message.startswith(("line ", "row ")):
            raise ReplicaError(error.code, f"{file}: {error}") from None
        raise
    show(Merged(result.added, result.duplicates, result.quarantined), as_json, _report)
    warn([*guesses, *(result.warnings if isinstance(result, Imported) else ())])
