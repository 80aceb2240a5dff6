"""Make, list and revoke the tokens with which agents reach a daemon over TCP."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replica.api import fields
from replica.api.reads import Page
from replica.api.tokens import Token, TokenRequest
from replica.cli import options as opt
from replica.cli.output import count, say, show, table, tell, when
from replica.times import wall_clock_us

if TYPE_CHECKING:
    from replica.membership.tokens import Known

InFile = Annotated[
    Path | None,
    typer.Option("--file", metavar="FILE", help="Work on a file for `serve --tokens-file`."),
]


def _save(file: Path, known: "Known") -> None:
    from crypto.keyfile import write_private
    from replica.membership import tokens

    mode = file.stat().st_mode if file.exists() else 0o644  # it holds only hashes
    write_private(file.resolve(), tokens.as_file(known))
    file.chmod(mode)


def create(
    client: opt.Connected,
    name: Annotated[str, typer.Argument(help="The agent's. Its writes will carry it.")],
    namespace: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Confine it to these, such as 'team-a/*'."),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="It may not write.")] = False,
    expires: Annotated[float | None, opt.duration_option("By default it never does.")] = None,
    metrics: Annotated[bool, typer.Option("--metrics", help="It reaches only /metrics.")] = False,
    file: InFile = None,
    as_json: opt.AsJson = False,
) -> None:
    """Print a new token's secret, once."""
    if file:
        from replica.membership import tokens

        terms = {"namespaces": namespace or (), "read_only": read_only, "expires_s": expires}
        request = fields.check({"name": name, "metrics": metrics, **terms}, TokenRequest)
        known = tokens.read_file(file) if file.exists() else {}
        made = tokens.add(known, request, wall_clock_us())
        _save(file, known)
    else:
        made = client.create_token(
            name, namespace or (), read_only=read_only, expires_s=expires, metrics=metrics
        )
    show(made, as_json, made.token)
    tell("Only its hash is stored, so this can't be shown again.")


def _print_tokens(page: Page[Token]) -> None:
    rows = (
        (
            t.name,
            "metrics" if t.metrics else "read" if t.read_only else "write",
            " ".join(t.namespaces),
            when(t.created),
            when(t.expires) if t.expires else "never",
        )
        for t in page.items
    )
    table(("name", "may", "namespaces", "created", "expires"), rows)
    say(f"{count(page.total, 'token')}.")


def list_(client: opt.Connected, file: InFile = None, as_json: opt.AsJson = False) -> None:
    """List tokens, without their secrets."""
    if file:
        from replica.membership import tokens

        page = tokens.listed(tokens.read_file(file))
    else:
        page = client.tokens()
    show(page, as_json, _print_tokens)


def revoke(
    client: opt.Connected, name: opt.Word, file: InFile = None, as_json: opt.AsJson = False
) -> None:
    """End a token, and its open connections."""
    if file:
        from replica.membership import tokens

        gone = tokens.remove(known := tokens.read_file(file), opt.key_option(name, "NAME"))
        _save(file, known)
    else:
        gone = client.revoke_token(name)
    show(gone, as_json, f"Revoked the token of {gone.name}.")


COMMANDS = create, list_, revoke
