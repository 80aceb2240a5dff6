"""A command's client."""

from replica.client import wire
from replica.client.blocking import Client
from replica.home import Home


def connect(home: Home, *, patient: bool = False) -> Client:
    wait_s = wire.RECONNECT_S if patient else wire.IMPATIENT_S
    return Client(home.path, socket=home.socket, reconnect_timeout=wait_s)
