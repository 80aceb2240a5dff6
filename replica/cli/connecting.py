"""A command's client."""

import os
from typing import TypeVar

from replica.client import wire
from replica.home import Home

C = TypeVar("C", bound=wire.Reconnecting)


def connect(kind: type[C], home: Home, *, patient: bool = False) -> C:
    """`REPLICA_URL` applies unless an option names another home or socket."""
    wait_s = wire.RECONNECT_S if patient else wire.IMPATIENT_S
    if os.environ.get("REPLICA_URL") and home == Home.locate():
        return kind(reconnect_timeout=wait_s)
    return kind(home.path, socket=home.socket, reconnect_timeout=wait_s)
