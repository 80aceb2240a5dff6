"""Shared memory for AI agents on many hosts that never hides a disagreement.

The names here, and `replica.integrations.langgraph`, are the public Python API. They
load on first use, so that a short-lived client never pays for the daemon's imports.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from replica.version import VERSION

if TYPE_CHECKING:
    from replica.api.branches import Branch, BranchMerged, Discarded
    from replica.api.brokers import Broker, BrokerChange, Left
    from replica.api.reads import (
        Brief,
        BriefItem,
        Citation,
        Event,
        Fact,
        HistoryEntry,
        Hit,
        Near,
        Page,
        Pair,
        Path,
        Read,
        Secret,
        Sharing,
        Source,
        Step,
        Suspect,
        View,
    )
    from replica.api.status import Status, StatusProblem
    from replica.api.writes import Claimed, Corrected, Forgotten, Judged, Linked, Merged
    from replica.client.asynchronous import AsyncClient
    from replica.client.blocking import Client
    from replica.embedded import Replica
    from replica.errors import DaemonUnavailableError, ReplicaError
    from replica.memory.ranking import Rank
    from replica.memory.records import (
        Cause,
        Claim,
        Conflict,
        Decision,
        Evidence,
        Key,
        Retraction,
        Stale,
    )
    from replica.memory.resolvers import Resolution, Resolver
    from replica.memory.view import Explanation

__version__ = VERSION

__all__ = [
    "AsyncClient",
    "Branch",
    "BranchMerged",
    "Brief",
    "BriefItem",
    "Broker",
    "BrokerChange",
    "Cause",
    "Citation",
    "Claim",
    "Claimed",
    "Client",
    "Conflict",
    "Corrected",
    "DaemonUnavailableError",
    "Decision",
    "Discarded",
    "Event",
    "Evidence",
    "Explanation",
    "Fact",
    "Forgotten",
    "HistoryEntry",
    "Hit",
    "Judged",
    "Key",
    "Left",
    "Linked",
    "Merged",
    "Near",
    "Page",
    "Pair",
    "Path",
    "Rank",
    "Read",
    "Replica",
    "ReplicaError",
    "Resolution",
    "Resolver",
    "Retraction",
    "Secret",
    "Sharing",
    "Source",
    "Stale",
    "Status",
    "StatusProblem",
    "Step",
    "Suspect",
    "View",
]

_MODULES = {
    "api.branches": ("Branch", "BranchMerged", "Discarded"),
    "api.brokers": ("Broker", "BrokerChange", "Left"),
    "api.status": ("Status", "StatusProblem"),
    "api.reads": (
        "Brief",
        "BriefItem",
        "Event",
        "Fact",
        "HistoryEntry",
        "Hit",
        "Near",
        "Page",
        "Path",
        "Read",
        "Secret",
        "Sharing",
        "Source",
        "Citation",
        "Step",
        "Pair",
        "Suspect",
        "View",
    ),
    "api.writes": ("Claimed", "Corrected", "Forgotten", "Judged", "Linked", "Merged"),
    "client.asynchronous": ("AsyncClient",),
    "client.blocking": ("Client",),
    "embedded": ("Replica",),
    "errors": ("DaemonUnavailableError", "ReplicaError"),
    "memory.ranking": ("Rank",),
    "memory.records": (
        "Cause",
        "Claim",
        "Conflict",
        "Decision",
        "Evidence",
        "Key",
        "Retraction",
        "Stale",
    ),
    "memory.resolvers": ("Resolution", "Resolver"),
    "memory.view": ("Explanation",),
}

if not TYPE_CHECKING:  # hidden from type checkers, which would let it excuse any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
