"""A daemon that is reached over TCP."""

import os
import ssl
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from replica.addresses import Address
from replica.errors import ReplicaError
from replica.files.text import read_text
from replica.home import StrPath

_IN_CLEAR = (
    "the token and memory cross the network in clear over http://; "
    "use https://, unless something else encrypts them"
)


@dataclass(frozen=True)
class Remote:
    url: str
    host: str
    port: int
    base: str
    """What a proxy in front of it wants before each path."""
    tls: ssl.SSLContext | None
    headers: dict[str, str] = field(repr=False)

    @classmethod
    def of(cls, url: str, token: str | None, ca_file: StrPath | None) -> Self:
        """No message quotes the URL or the token."""
        if token is None and (file := os.environ.get("REPLICA_TOKEN_FILE")):
            token = read_text(Path(file))
        token = (os.environ.get("REPLICA_TOKEN", "") if token is None else token).strip()
        try:
            parts = urlsplit(url := url.strip().rstrip("/"))
            if (
                parts.scheme not in ("http", "https")
                or not parts.hostname
                or "@" in url
                or "?" in url
            ):
                raise ValueError(
                    "`url` must be http:// or https:// and a host, with no password or query"
                )
            if not (token.isascii() and token.isprintable()):
                raise ValueError("the token is damaged; copy it again")
            parts.hostname.encode("idna")
            tls = (
                _trusting(ca_file or os.environ.get("REPLICA_CA_FILE"))
                if parts.scheme == "https"
                else None
            )
            port = parts.port or (443 if tls else 80)
        except ValueError as error:
            raise ReplicaError("invalid_config", str(error)) from None
        if token and tls is None and not Address(parts.hostname, port).is_loopback:
            warnings.warn(_IN_CLEAR, stacklevel=4)
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return cls(url, parts.hostname, port, parts.path, tls, headers)


def _trusting(ca_file: StrPath | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        raise ValueError(f"the CA file {ca_file} can't be used: {error}") from None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # so that a CA works alike on every Python
    return context
