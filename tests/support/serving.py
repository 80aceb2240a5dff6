"""A replica in this process with a TCP listener on loopback."""

from contextlib import asynccontextmanager

from replica.cli.operator.serve import _load_tools
from replica.daemon.http import Api
from replica.daemon.remote.listener import Listener, Listening
from replica.lab.cluster import free_port


@asynccontextmanager
async def listening(memory, **settings):
    """Yields its URL."""
    listener = Listener(Listening(f"127.0.0.1:{free_port()}", load_tools=_load_tools, **settings))
    async with listener.open():
        await listener.serve(Api(memory._service))
        yield f"{'https' if 'tls_cert' in settings else 'http'}://{listener.address}"
