"""Where a broker is, and how to prove ourselves to it."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class EndpointError(ValueError):
    pass


def _is_this_machine(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def proxy_for(url: str) -> str | None:
    """By `https_proxy`, `http_proxy`, `all_proxy` and `no_proxy`. This machine is never proxied."""
    parts = urlsplit(url)
    scheme = {"ws": "http", "wss": "https"}.get(parts.scheme, parts.scheme)
    if scheme not in ("http", "https") or _is_this_machine(parts.hostname or ""):
        return None
    if proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    proxies = getproxies()
    found = proxies.get(parts.scheme) or proxies.get(scheme) or proxies.get("all")
    return f"http://{found}" if found and "://" not in found else found


@dataclass(frozen=True)
class Endpoint:
    url: str
    """Without its query, which may hold a secret."""
    host: str
    port: int
    tls: bool
    websocket_path: str | None = field(repr=False)
    username: str | None
    whole_url: str = field(default="", repr=False)

    @property
    def place(self) -> str:
        """The same for every spelling of one URL, whoever logs in."""
        scheme, path = self.url.partition(":")[0].lower(), self.websocket_path or ""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.port}{path.partition('?')[0]}"

    @classmethod
    def parse(cls, url: str) -> Self:
        # No message here quotes the URL, which might hold a password.
        try:
            parts = urlsplit(url.strip())
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise EndpointError("the broker URL has a bad host or port") from None
        if parts.scheme not in _PORTS or not parts.hostname:
            raise EndpointError(
                "a broker URL is mqtt://, mqtts://, ws:// or wss:// and a host, "
                "such as mqtt://127.0.0.1:1883"
            )
        if not url.strip().isprintable() or " " in url.strip():
            raise EndpointError("the broker URL holds a space or a control character")
        if parts.password is not None:
            raise EndpointError(
                "the broker URL holds a password, which would reach logs and invitations; "
                "use `password_file` or `password_env` instead"
            )
        path = (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")
        return cls(
            url.strip().partition("?")[0],
            parts.hostname,
            port or _PORTS[parts.scheme],
            parts.scheme in ("mqtts", "wss"),
            path if parts.scheme.startswith("ws") else None,
            unquote(parts.username) if parts.username else None,
            url.strip(),
        )


@dataclass(frozen=True)
class Access:
    """Endpoints in order of preference, and what they all need."""

    endpoints: tuple[Endpoint, ...]
    username: str | None = None
    read_password: Callable[[], str | None] = lambda: None
    """Called for each connection, so that a new password needs no restart."""
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    max_publishes_per_s: float | None = None
    alpn: tuple[str, ...] = ()
    client_id_prefix: str = "sf"

    def tls_context(self) -> ssl.SSLContext:
        """Verifies the certificate and the host name. Files are read anew for each connection."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise EndpointError(f"the CA file {self.ca_file} can't be used: {error}") from None
        # From 3.13 on, Python would refuse a CA without extensions, as many guides make them.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.alpn:
            context.set_alpn_protocols(self.alpn)
        if self.cert_file:
            try:
                # An empty password makes an encrypted key an error instead of a prompt.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise EndpointError(
                    f"the client certificate {self.cert_file} or its key can't be used: {error}"
                ) from None
        return context
