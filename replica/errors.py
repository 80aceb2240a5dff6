"""The errors that callers can meet. Each has a stable `code` and a message for a person."""

_HTTP_STATUS = {
    "invalid_request": 400,
    "invalid_file": 400,
    "secret": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_permitted": 403,
    "revoked": 403,
    "not_admin": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "refused": 409,
    "not_active": 409,
    "plan_changed": 409,
    "idempotency_mismatch": 409,
    "cursor_expired": 410,
    "too_large": 413,
    "not_ready": 503,
    "starting": 503,
    "busy": 503,
    "shutting_down": 503,
    "timeout": 504,
    "not_replicated": 504,
    "storage_full": 507,
}


class ReplicaError(Exception):
    """A request was refused, or failed. docs/api.md lists the codes."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class DaemonUnavailableError(ReplicaError):
    """No daemon answers on the socket."""


def invalid(message: str) -> ReplicaError:
    return ReplicaError("invalid_request", message)


def refused(message: str) -> ReplicaError:
    """The request is well formed, but the replica's state rules it out."""
    return ReplicaError("refused", message)


def missing_extra(extra: str, what: str) -> str:
    return (
        f"{what} needs the `{extra}` extra. Install statefuse-replica again with it: "
        f"in a checkout, `pip install '.[{extra}]'`"
    )


def http_status(error: ReplicaError) -> int:
    return _HTTP_STATUS.get(error.code, 500)
