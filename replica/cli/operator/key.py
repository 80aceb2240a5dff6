"""Rotate this replica's key."""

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
    as_json: opt.AsJson = False,
) -> None:
    """Replace this replica's key while writes go on. Returns once the old key is revoked."""
    with working("Rotating"):
        rotated = client.rotate_key(timeout, alone=alone)
    show(rotated, as_json, f"Rotated to {rotated.key}. The old key is revoked.", "green")
    warn(rotated.warnings)


COMMANDS = (rotate,)
