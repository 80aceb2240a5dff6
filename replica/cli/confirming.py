"""What a person confirmed is what happens: an act gets the plan of the preview that they saw."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from replica.api.endpoints import Endpoint
from replica.cli.output import confirm, tell, working
from replica.client.blocking import Client
from replica.client.methods import make
from replica.errors import ReplicaError


class Preview(Protocol):
    @property
    def plan(self) -> str | None: ...


P = TypeVar("P", bound=Preview)
P_co = TypeVar("P_co", bound=Preview, covariant=True)


class Act(Protocol[P_co]):
    def __call__(self, *, dry_run: bool = ..., plan: str | None = ...) -> P_co: ...


def drafting(client: Client, endpoint: Endpoint[Any, P], **fields: object) -> Act[P]:
    """For an act that the root key signs here. The daemon drafts it, and checks the plan."""

    def draft(*, dry_run: bool = False, plan: str | None = None) -> P:
        return client._send(make(endpoint, **fields, plan=plan))

    return draft


def previewed(
    act: Act[P],
    show: Callable[[P], str | None],
    doing: str,
    *,
    dry_run: bool,
    yes: bool,
    even_so: str | None = None,
) -> P:
    """`show` prints a preview, and returns the question, or None if there is nothing to ask.

    Where a thief can keep changing the plan, that must not hold up the act: `even_so` is asked.
    """
    plan = None
    if not (yes or dry_run):
        with working("Planning"):
            preview = act(dry_run=True)
        if question := show(preview):
            confirm(question)
        plan = preview.plan
    try:
        with working("Planning" if dry_run else doing):
            return act(dry_run=dry_run, plan=plan)
    except ReplicaError as error:
        if error.code != "plan_changed" or even_so is None:
            raise
    tell("That has changed since the preview, so nothing was done. Here it is again.")
    show(act(dry_run=True))
    confirm(even_so)
    with working(doing):
        return act()
