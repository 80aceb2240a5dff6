"""Rotate this replica's key, or every member's."""

from typing import Annotated

import typer

from replica.cli import options as opt
from replica.cli.output import show, warn, working

Alone = Annotated[
    bool, typer.Option("--alone", help="Go ahead without catching up: no peer holds more.")
]


def rotate(
    client: opt.Connected,
    timeout: opt.Timeout = 60.0,
    alone: Alone = False,
    everyone: Annotated[
        bool, typer.Option("--all", help="On an admin: every member, now or on its return.")
    ] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Replace this replica's key while writes go on. Returns once the old key is revoked."""
    if everyone:
        if alone:
            raise typer.BadParameter("--alone is for one replica's key, and not for --all")
        with working("Rotating"):
            ordered = client.rotate_all(timeout)
        done = f"Rotated: {', '.join(ordered.rotated) or 'none yet'}."
        pending = ", ".join(ordered.pending)
        rest = f" Still to finish by themselves: {pending}." if pending else ""
        show(ordered, as_json, done + rest, "green")
        warn(ordered.warnings)
        return
    with working("Rotating"):
        rotated = client.rotate_key(timeout, alone=alone)
    show(rotated, as_json, f"Rotated to {rotated.key}. The old key is revoked.", "green")
    warn(rotated.warnings)


COMMANDS = (rotate,)
