"""The embedded broker, so that a first run needs nothing else. It has no access control."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from amqtt.broker import Broker
from amqtt.errors import BrokerError


@asynccontextmanager
async def embedded_broker(host: str, port: int) -> AsyncIterator[None]:
    """Raises OSError if it can't listen there."""
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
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
