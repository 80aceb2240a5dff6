"""Raw HTTP on a daemon's socket, as a program in any language would speak it."""

import json
import socket
from contextlib import closing
from http.client import HTTPConnection


def connect(path):
    connection = HTTPConnection("replica")
    connection.sock = socket.socket(socket.AF_UNIX)
    connection.sock.connect(str(path))
    return connection


def request(path, method, target, body=None, headers=()):
    """The status, and the answer as JSON if it is that."""
    with closing(connect(path)) as connection:
        data = json.dumps(body) if isinstance(body, dict) else body
        connection.request(method, target, data, dict(headers))
        response = connection.getresponse()
        text = response.read().decode()
    is_json = response.headers["Content-Type"] == "application/json"
    return response.status, json.loads(text) if is_json else text
