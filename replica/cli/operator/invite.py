"""Print a secret token with which another host can join; or list or cancel invitations."""

from typing import Annotated, Literal

import typer

from replica.api.membership import OpenInvitation
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.agents.project import ask_before_sharing
from replica.cli.output import count, say, show, table, when
from replica.cli.showing import remind


def invite(
    context: typer.Context,
    home: opt.Located,
    client: opt.Connected,
    role: Annotated[Literal["writer", "reader"], typer.Option()] = "writer",
    namespace: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Limit a writer to these, such as 'team-a/*'."),
    ] = None,
    expires: Annotated[float, opt.duration_option("How long it can be used.")] = "1h",  # type: ignore[assignment]
    uses: Annotated[int, typer.Option(help="How many replicas may join with it.")] = 1,
    reads: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Let it hold only these namespaces."),
    ] = None,
    force: opt.Force = False,
    ephemeral: Annotated[
        float | None, opt.duration_option("Retire such a member once it has been away this long.")
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Which of the brokers in use it names.")
    ] = None,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Print a secret token with which another host can join."""
    if context.invoked_subcommand:
        return
    if not reads and (agreed := ask_before_sharing(home, client, yes=yes)):
        client.sharing(agreed, agree=True)
    invited = client.invite(
        role,
        namespace or (),
        expires_s=expires,
        uses=uses,
        ephemeral_s=ephemeral,
        reads=reads or (),
        force=force,
        broker=broker,
    )
    show(invited, as_json, invited.token)
    if not as_json:
        say(f"Before {when(invited.expires)}, run there: replica join TOKEN --name NAME", err=True)
        remind(client)


def _print_invitations(page: Page[OpenInvitation]) -> None:
    rows = (
        (
            i.id,
            i.role,
            " ".join(i.namespaces),
            " ".join(i.reads),
            when(i.expires),
            i.uses_left,
            " ".join(i.joined),
            " ".join(i.readmits),
        )
        for i in page.items
    )
    table(
        ("id", "role", "namespaces", "reads", "expires", "uses left", "joined", "may let back in"),
        rows,
    )
    say(f"{count(page.total, 'open invitation')}.")


def list_(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """List this admin's invitations that can still let anyone in."""
    show(client.invitations(), as_json, _print_invitations)


def cancel(
    client: opt.Connected,
    invitation_id: Annotated[str, typer.Argument(metavar="ID", help="From `replica invite list`.")],
    as_json: opt.AsJson = False,
) -> None:
    """Make an invitation useless. Its members stay, but for ephemeral ones that are away."""
    cancelled = client.cancel_invitation(invitation_id)
    joined = f" It had let in {', '.join(cancelled.joined)}." if cancelled.joined else ""
    show(cancelled, as_json, f"Cancelled {cancelled.id}.{joined}")


COMMANDS = list_, cancel
BY_DEFAULT = invite
