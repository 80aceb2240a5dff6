"""Opens a text file as people save it."""

from pathlib import Path

from replica.errors import ReplicaError


def bad_file(path: Path, problem: str) -> ReplicaError:
    return ReplicaError("invalid_file", f"{path}: {problem}")


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise bad_file(path, error.strerror or "it can't be read") from None
    except UnicodeDecodeError:
        raise bad_file(path, "it is not UTF-8 text") from None
