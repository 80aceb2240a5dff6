"""Puts a call in a branch: one that was named, or the one that a checkout is on."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from replica.api.writes import ClaimRequest
from replica.client.methods import Call

R = TypeVar("R")


def into(branch: str, call: Call[R], *, force: bool = False) -> Call[R]:
    """A call that names a branch of its own keeps that."""
    request: Any = call.request
    if getattr(request, "branch", "") is None:
        request.branch = branch
    return (
        replace(call, options=msgspec.structs.replace(call.options, force=True)) if force else call
    )


def following(branch: str, folder: Path, call: Call[R], *, force: bool = False) -> Call[R]:
    """Most of what is learnt on a git branch is true everywhere, so most writes stay outside.

    One goes in if it cites lines that the default branch lacks, or is about a claim that is there.
    """
    if call.endpoint.kind != "write" or getattr(call.request, "branch", None):
        return into(branch, call, force=force)
    claims = (
        r for r in getattr(call.request, "writes", [call.request]) if isinstance(r, ClaimRequest)
    )
    if marks := [mark for claim in claims for mark in claim.marks.values()]:
        from replica.checkouts.checkout import Checkout

        if (checkout := Checkout.at(folder)) and not all(map(checkout.is_on_default_branch, marks)):
            return into(branch, call, force=force)
    return replace(
        call,
        options=msgspec.structs.replace(
            call.options, seen_in=branch, force=force or call.options.force
        ),
    )
