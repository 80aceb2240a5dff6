"""Arguments and options that several commands share."""

import re
import sys
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, TypedDict

import typer

from replica.api import fields
from replica.cli.connecting import Place, connect, in_branch
from replica.cli.option_groups import From
from replica.client.blocking import Client
from replica.client.calls import WaitOptions
from replica.errors import ReplicaError
from replica.home import Home
from replica.limits import DEFAULT_PAGE
from replica.memory import contexts, normalizers
from replica.memory.values import Json, key_part
from replica.times import parse_duration


def not_options(*words: str) -> None:
    """Or a mistyped option would be stored as a value."""
    quoted = sys.argv[sys.argv.index("--") :] if "--" in sys.argv else []
    for word in words:
        if re.match("--?[a-zA-Z]", word) and word not in quoted:
            raise typer.BadParameter(f"there is no option {word}; if it is text, put -- before it")


def _own(context: typer.Context) -> Home:
    place: Place = context.obj
    return place.own


def _home(context: typer.Context) -> Home:
    place: Place = context.obj
    return place.home_for(context.params.get("namespace"))


def _client(context: typer.Context) -> Client:
    home = _home(context)
    return context.with_resource(connect(Client, home, patient=context.command.name == "watch"))


def _duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _time(text: str) -> datetime:
    try:
        if text.endswith("ago"):
            return datetime.now(UTC) - timedelta(seconds=parse_duration(text.removesuffix("ago")))
        if ":" not in text:
            return datetime.combine(normalizers.read_date(text), time(), UTC)
        moment = normalizers.read_datetime(text)
    except (ValueError, OverflowError) as error:
        raise typer.BadParameter(
            f"{text!r} is not a time ({error}); write 2026-03-25T09:00Z, 2026-03-25 or '2h ago'"
        ) from None
    if moment.tzinfo is None:
        raise typer.BadParameter(f"{text!r} names no time zone; add Z for UTC, or +01:00")
    return moment


def time_option(help_text: str) -> Any:
    return typer.Option(parser=_time, metavar="TIME", help=help_text)


def duration_option(help_text: str) -> Any:
    return typer.Option(parser=_duration, metavar="DURATION", help=help_text)


def json_argument(text: str, name: str) -> Json:
    try:
        return fields.decode(text.encode(errors="surrogateescape"), object)
    except ReplicaError as error:
        raise typer.BadParameter(error.message, param_hint=name) from None


def value_of(text: str, is_json: bool) -> Json:
    return json_argument(text, "VALUE") if is_json else text


def key_option(text: str, name: str) -> str:
    try:
        return key_part(text, name)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def pairs(items: Sequence[str] | None, name: str) -> dict[str, str]:
    split = [item.partition("=") for item in items or ()]
    if not all(key and equals for key, equals, _ in split):
        raise typer.BadParameter("write it as KEY=VALUE", param_hint=name)
    return {key: value for key, _, value in split}


Namespace = Annotated[str, typer.Argument(metavar="NS", show_default=False)]
AnyNamespace = Annotated[str | None, typer.Argument(metavar="NS", show_default=False)]
Word = Annotated[str, typer.Argument(show_default=False)]
AnyWord = Annotated[str | None, typer.Argument(show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print what the socket API returns.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Don't ask before going ahead.")]
Start = Annotated[
    bool, typer.Option("--start", help="Make a home and start its daemon, if either is missing.")
]
FollowsGit = Annotated[
    bool, typer.Option("--branches", help="Read through the git branch's layer.")
]
Force = Annotated[
    bool, typer.Option("--force", help="Go ahead, though members are older or unheard.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what would happen.")]
Why = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why. It is kept in history.")]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait.")]

JsonValue = Annotated[bool, typer.Option("--json-value", help="Read VALUE as JSON.")]
WaitFor = Annotated[int, typer.Option(metavar="N", help="Return once N peers hold it durably.")]
File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]
Cursor = Annotated[str | None, typer.Option(help="Go on from where an earlier page ended.")]


class PageOptions(TypedDict):
    limit: int
    cursor: str | None


def _waiting(wait_for: WaitFor = 0, timeout: Timeout = 10.0) -> WaitOptions:
    return WaitOptions(wait_for=wait_for, timeout=timeout)


def _context(
    where: Annotated[
        list[str] | None,
        typer.Option("--context", metavar="K=V", help="Where it holds, such as env=prod."),
    ] = None,
) -> dict[str, str]:
    try:
        return contexts.from_pairs(where or ())
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--context") from None


def _paging(
    limit: Annotated[int, typer.Option(help="The most entries on a page.")] = DEFAULT_PAGE,
    cursor: Cursor = None,
) -> PageOptions:
    return PageOptions(limit=limit, cursor=cursor)


_Branch = Annotated[
    str | None, typer.Option(metavar="NAME", help="In this layer over the namespace.")
]


def _reading(context: typer.Context, branch: _Branch = None) -> Client:
    return in_branch(_client(context), _home(context), branch)


def _writing(context: typer.Context, branch: _Branch = None, force: Force = False) -> Client:
    return in_branch(_client(context), _home(context), branch, force=force)


Reading = Annotated[Client, From(_reading)]
Writing = Annotated[Client, From(_writing)]
Located = Annotated[Home, From(_home)]
Own = Annotated[Home, From(_own)]
"""The person's home, even in a team's checkout."""
Connected = Annotated[Client, From(_client)]
Waiting = Annotated[WaitOptions, From(_waiting)]
Context = Annotated[dict[str, str], From(_context)]
Paging = Annotated[PageOptions, From(_paging)]
