"""The daemon's log, on standard error: one line per event, as text or JSON."""

import logging
from datetime import UTC, datetime

import msgspec

from replica.printable import printable
from replica.times import to_rfc_3339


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


def configure(level: str, *, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=as_json))
    # Libraries stay at errors: at debug, aiosqlite would log the arguments of every call.
    libraries = logging.CRITICAL if level == "critical" else logging.ERROR
    logging.basicConfig(level=libraries, handlers=[handler], force=True)
    for name in ("replica", "sync"):
        logging.getLogger(name).setLevel(level.upper())
