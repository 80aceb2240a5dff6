"""What can make a status unhealthy. `daemon/health.py` gathers them, and the runbook lists them."""

from enum import StrEnum, auto
from typing import NamedTuple


class Code(StrEnum):
    """Programs match on these, so none is ever renamed."""

    # This replica's own key
    KEY_REVOKED = auto()
    KEY_RETIRED = auto()
    KEY_UNGRANTED = auto()
    KEY_CLONED = auto()
    ROOT_UNKNOWN = auto()
    ROTATION_HELD_UP = auto()
    ROTATION_WAITING = auto()

    # Its files and its work
    NOT_CAUGHT_UP = auto()
    OPS_MISSING = auto()
    PUT_BACK = auto()
    TRUST_FILE_LOST = auto()
    ERASED_COPIES = auto()
    WRITES_FAILING = auto()
    EVICTING = auto()
    CONTRACT_UNUSABLE = auto()
    FUTURE_OPS = auto()
    NEWER_OPS = auto()
    JOB_FAILING = auto()
    MODEL_UNUSABLE = auto()
    MODEL_CHANGED = auto()
    TOKENS_FILE_UNREADABLE = auto()
    TOKEN_NAME_TAKEN = auto()
    OUTDATED = auto()

    # The broker and the peers
    NO_BROKER = auto()
    CUT_OFF = auto()
    BROKER_UNREACHABLE = auto()
    BROKER_SILENT = auto()
    NEWER_PROTOCOL = auto()
    PEER_DEAF = auto()
    PEER_CLONED = auto()
    PULL_FAILED = auto()
    CLOCK_SKEW = auto()
    OTHER_ROOT = auto()
    ERASURE_UNFINISHED = auto()
    ERASURE_REQUESTED = auto()

    # The cluster's trust
    NO_ADMIN = auto()
    ADMIN_OF_REVOKED_HOST = auto()
    ADMIN_KEY_MISSING = auto()
    KEY_FORKED = auto()
    KEEP_LISTS_MISSING = auto()
    RELEASES_CANCEL_OUT = auto()
    ACTS_UNDONE = auto()
    OPS_EXCLUDED = auto()
    TOO_MANY_EXCLUDED = auto()


class Problem(NamedTuple):
    code: Code
    message: str
    fix: str | None = None
    """The command that mends it, or that starts to. Words in capitals are to be filled in."""
