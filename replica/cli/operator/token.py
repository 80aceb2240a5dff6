"""Make, list and revoke the tokens with which agents reach a daemon over TCP."""

from contextlib import nullcontext
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import asdict

from replica.api import fields
from replica.api.reads import Page
from replica.api.tokens import RevokedToken, Token, TokenRequest
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.operator.member import EVEN_SO
from replica.cli.output import count, say, show, table, tell, warn, when
from replica.cli.showing import print_examples
from replica.times import wall_clock_us

InFile = Annotated[
    Path | None,
    typer.Option("--file", metavar="FILE", help="Work on a file for `serve --tokens-file`."),
]


def create(
    client: opt.Connected,
    name: Annotated[str, typer.Argument(help="The agent's. Its writes will carry it.")],
    namespace: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Confine it to these, such as 'team-a/*'."),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="It may not write.")] = False,
    append_only: Annotated[
        bool, typer.Option("--append-only", help="It may add claims, and take back only its own.")
    ] = False,
    expires: Annotated[float | None, opt.duration_option("By default it never does.")] = None,
    metrics: Annotated[bool, typer.Option("--metrics", help="It reaches only /metrics.")] = False,
    file: InFile = None,
    as_json: opt.AsJson = False,
) -> None:
    """Print a new token's secret, once."""
    if file:
        from replica.membership import tokens

        terms = {"namespaces": namespace or (), "read_only": read_only, "expires_s": expires}
        request = fields.check(
            {"name": name, "metrics": metrics, "append_only": append_only, **terms}, TokenRequest
        )
        with tokens.editing(file) as known:
            made = tokens.add(known, request, wall_clock_us())
    else:
        made = client.create_token(
            name,
            namespace or (),
            read_only=read_only,
            expires_s=expires,
            metrics=metrics,
            append_only=append_only,
        )
    show(made, as_json, made.token)
    tell("Only its hash is stored, so this can't be shown again.")


def _print_tokens(page: Page[Token]) -> None:
    rows = (
        (
            t.name,
            t.may,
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


def _preview(plan: RevokedToken) -> str:
    tell(
        f"Revoking {plan.name} withdraws {count(len(plan.withdrawn), 'claim')}, "
        f"and restores {len(plan.restored):,} that it retracted."
    )
    print_examples(plan.examples, len(plan.withdrawn))
    warn(plan.warnings)
    return "Go ahead?"


def _report(done: RevokedToken) -> None:
    if not done.revoked:
        _preview(done)
        return
    say(f"Revoked the token of {done.name}.")
    if done.withdrawn or done.restored:
        say(f"Withdrew {count(len(done.withdrawn), 'claim')}, and restored {len(done.restored):,}.")
    warn(done.warnings)


def revoke(
    client: opt.Connected,
    name: opt.Word,
    file: InFile = None,
    since: Annotated[datetime | None, opt.time_option("Also undo what it wrote since.")] = None,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """End a token, and its open connections."""
    if file:
        from replica.membership import tokens

        # At once: the undoing can wait for a question, and be repeated.
        with nullcontext(tokens.read_file(file)) if dry_run else tokens.editing(file) as known:
            gone = tokens.remove(known, opt.key_option(name, "NAME"))
        if since is None:
            show(RevokedToken(**asdict(gone), revoked=not dry_run), as_json, _report)
            return
        if not dry_run:
            tell(f"The token is out of {file}.")
    act = partial(client.revoke_token, name, since=since, filed=file is not None)
    unasked = yes or since is None
    done = previewed(act, _preview, "Revoking", dry_run=dry_run, yes=unasked, even_so=EVEN_SO)
    show(done, as_json, _report)


COMMANDS = create, list_, revoke
