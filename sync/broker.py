"""The embedded broker, so that a first run needs nothing else. It has no TLS and no ACLs."""

import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.plugins.base import BaseAuthPlugin


class PasswordPlugin(BaseAuthPlugin):  # type: ignore[misc]
    """One random password for all. amqtt's own plug-in would spend an Argon2 hash on each guess."""

    @dataclass
    class Config:
        password: str = field(default="", repr=False)

    async def authenticate(self, *, session: Any) -> bool:
        wanted: str = self.context.config.password
        return not wanted or hmac.compare_digest((session.password or "").encode(), wanted.encode())


@asynccontextmanager
async def embedded_broker(host: str, port: int, password: str = "") -> AsyncIterator[None]:
    """Without a password, anyone may use it. Raises OSError if it can't listen there."""
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {f"{__name__}.PasswordPlugin": {"password": password}},
            "session_expiry_interval": 0,
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise OSError(str(error.__cause__ or error)) from None
    try:
        yield
    finally:
        await broker.shutdown()
