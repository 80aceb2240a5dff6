"""The page's port and token. They are kept in the home, so that bookmarks outlast a restart."""

import secrets
import socket
from contextlib import suppress
from typing import Annotated

import msgspec

from crypto.keyfile import write_private
from replica.errors import refused
from replica.home import Home

_FILE = "dashboard.json"


class _Saved(msgspec.Struct):
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)]
    token: Annotated[str, msgspec.Meta(pattern=r"\A[\w-]{32}\Z")]


def saved_token(home: Home) -> str | None:
    saved = _read(home)
    return saved.token if saved else None


def _read(home: Home) -> _Saved | None:
    with suppress(OSError, ValueError):
        return msgspec.json.decode((home.path / _FILE).read_bytes(), type=_Saved)
    return None


def listen(home: Home, port: int, *, anew: bool) -> tuple[socket.socket, str]:
    """A token belongs to one port. A program that has taken that may have seen the token."""
    saved = _read(home)
    if saved and not anew and port in (0, saved.port):
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", saved.port)), saved.token
    if anew:  # first, so that the old address ends even if no new one can be had
        with suppress(FileNotFoundError, PermissionError):
            (home.path / _FILE).unlink()
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise refused(f"can't listen on port {port}: {error.strerror}") from None
    token = secrets.token_urlsafe(24)
    with suppress(OSError):  # a user who shares only the socket gets a new address each time
        write_private(
            home.path / _FILE, msgspec.json.encode(_Saved(listener.getsockname()[1], token))
        )
    return listener, token
