"""The daemon's log, on standard error or in a file: one line per event, as text or JSON."""

import logging
import os
from datetime import UTC, datetime
from io import TextIOWrapper
from logging.handlers import RotatingFileHandler
from pathlib import Path

import msgspec

from replica.printable import printable
from replica.times import to_rfc_3339

MAX_FILE_BYTES = 2 * 1024 * 1024


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = to_rfc_3339(datetime.fromtimestamp(record.created, UTC))
        level, message = record.levelname.lower(), printable(record.getMessage())
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if not self._as_json:
            return f"{time} {level:<7} {message}" + (f"\n{trace}" if trace else "")
        line = {"time": time, "level": level, "logger": record.name, "message": message}
        if trace:
            line["traceback"] = trace.encode(errors="replace").decode()
        return msgspec.json.encode(line).decode()


class _BoundedFile(RotatingFileHandler):
    def _open(self) -> TextIOWrapper:
        Path(self.baseFilename).touch(0o600)
        stream = super()._open()
        os.dup2(stream.fileno(), 2)  # so that what a crash prints lands there too
        return stream


def configure(level: str, *, as_json: bool = False, file: Path | None = None) -> None:
    """A file that is full becomes `FILE.1`, which replaces the one before."""
    handler: logging.Handler = logging.StreamHandler()
    if file:
        handler = _BoundedFile(file, "a", MAX_FILE_BYTES, 1, "utf-8")
    handler.setFormatter(_Formatter(as_json=as_json))
    # Libraries stay at errors: at debug, aiosqlite would log the arguments of every call.
    libraries = logging.CRITICAL if level == "critical" else logging.ERROR
    logging.basicConfig(level=libraries, handlers=[handler], force=True)
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it logs a traceback for any mishap
    for name in ("replica", "sync"):
        logging.getLogger(name).setLevel(level.upper())
