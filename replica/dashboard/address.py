"""The page's port and token. They are kept in the home, so that bookmarks outlast a restart."""

import secrets
import socket
from contextlib import suppress
from typing import Annotated

import msgspec

from crypto.keyfile import write_private
from replica.errors import refused
from replica.home import Home


class _Saved(msgspec.Struct):
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)]
    token: Annotated[str, msgspec.Meta(pattern=r"\A[\w-]{32}\Z")]


def listen(home: Home, port: int, *, anew: bool) -> tuple[socket.socket, str]:
    """A token belongs to one port. A program that has taken that may have seen the token."""
    file = home.path / "dashboard.json"
    with suppress(OSError, ValueError):
        saved = msgspec.json.decode(file.read_bytes(), type=_Saved)
        if not anew and port in (0, saved.port):
            return socket.create_server(("127.0.0.1", saved.port)), saved.token
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise refused(f"can't listen on port {port}: {error.strerror}") from None
    token = secrets.token_urlsafe(24)
    with suppress(OSError):  # a user who shares only the socket gets a new address each time
        write_private(file, msgspec.json.encode(_Saved(listener.getsockname()[1], token)))
    return listener, token
