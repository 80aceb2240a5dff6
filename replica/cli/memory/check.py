"""`check` and `cites`."""

import posixpath
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.paging import whole
from replica.api.reads import Citation, Page
from replica.checkouts import pointers
from replica.checkouts.checkout import Checkout
from replica.cli import options as opt
from replica.cli.output import count, name_of, say, short, show, spell, warn
from replica.cli.showing import standing
from replica.client import sources
from replica.client.blocking import Client
from replica.client.methods import every, make

_OUTDATED = "changed", "gone"
_VALUE_CHARS = 100


def _checked(client: Client, namespace: str | None, path: str = "") -> Page[Citation]:
    """In one look at the checkout, however many pages there are."""
    found = every(
        lambda **page: client._send(
            make(endpoints.SOURCES, namespace=namespace, path=path, branch=client._branch, **page)
        )
    )
    return sources.checked(whole([*found]), Path())


def _print(items: Sequence[Citation]) -> None:
    for one in items:
        say(standing(one), "yellow" if one.state in _OUTDATED else None)
        if len(value := spell(one.claim.value)) > _VALUE_CHARS:
            value = value[:_VALUE_CHARS] + "…"
        say(f"  {name_of(one.claim.key)}: {value}  {short(one.claim.claim_id)}")


def _print_verdicts(page: Page[Citation]) -> None:
    _print([one for one in page.items if one.state in _OUTDATED or one.now_at])
    states = Counter(one.state for one in page.items)
    tally = ", ".join(f"{n:,} {state}" for state, n in sorted(states.items()))
    say(f"{count(page.total, 'source')}{': ' if tally else ''}{tally}.")


def check(
    client: opt.Reading, namespace: opt.AnyNamespace = None, as_json: opt.AsJson = False
) -> None:
    """Check the files that facts cite against this checkout.

    Exits with 3 if a source is changed or gone.
    """
    if Checkout.at(Path()) is None:
        warn(["this folder is in no git checkout, so no source can be checked"])
    show(page := _checked(client, namespace), as_json, _print_verdicts)
    if any(one.state in _OUTDATED for one in page.items):
        raise typer.Exit(3)


def _print_citing(page: Page[Citation]) -> None:
    _print(page.items)
    say(f"{count(page.total, 'citation')}.")


def cites(
    client: opt.Reading,
    path: opt.Word,
    namespace: Annotated[str | None, typer.Option(metavar="NS")] = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the facts that cite a file or a folder."""
    checkout, path = Checkout.at(Path()), pointers.parse(path).path
    if checkout is None:
        show(_checked(client, namespace, posixpath.normpath(path)), as_json, _print_citing)
        return
    located = checkout.locate(path, Path())
    place = located.path if located else checkout.inside(Path(path))
    found = _checked(client, namespace, path if place is None else place).items
    ours = [one for one in found if one.mark is None or checkout.is_ours(one.mark)]
    show(whole(ours), as_json, _print_citing)
