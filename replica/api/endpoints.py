"""The table of routes. The server, the clients and the OpenAPI document are thin over it."""

from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from replica.api import operations as ops
from replica.api import reads, writes
from replica.api.fields import Empty, Request
from replica.api.reads import Page
from replica.memory.records import Conflict, Decision, Evidence

Q = TypeVar("Q", bound=Request)
R = TypeVar("R")

ALL: list["Endpoint[Any, Any]"] = []


@dataclass(frozen=True, eq=False)
class Endpoint(Generic[Q, R]):
    """A GET takes its request as query parameters, and a POST as a JSON body."""

    method: Literal["GET", "POST"]
    path: str
    request: type[Q]
    response: type[R]
    summary: str
    kind: Literal["open", "write", "admin"] = "open"
    """A write takes `WriteOptions`. An admin route answers only the daemon's user and root."""

    def __post_init__(self) -> None:
        ALL.append(self)


CLAIM = Endpoint("POST", "/v1/claims", writes.ClaimRequest, writes.Claimed, "Add a claim", "write")
CORRECT = Endpoint(
    "POST",
    "/v1/corrections",
    writes.CorrectionRequest,
    writes.Corrected,
    "Add a claim and retract the rivals that this replica sees",
    "write",
)
RETRACT = Endpoint(
    "POST",
    "/v1/retractions",
    writes.RetractionRequest,
    writes.Retracted,
    "Retract a claim by id, or a value for good",
    "write",
)
ADD_EVIDENCE = Endpoint(
    "POST", "/v1/evidence", writes.EvidenceRequest, writes.EvidenceAdded, "Add evidence", "write"
)
DECIDE = Endpoint(
    "POST", "/v1/decisions", writes.DecisionRequest, writes.DecisionAdded, "Add a decision", "write"
)
BATCH = Endpoint(
    "POST", "/v1/batch", writes.BatchRequest, writes.BatchWritten, "Write all or nothing", "write"
)
IMPORT = Endpoint(
    "POST", "/v1/import", writes.ImportRequest, writes.Imported, "Add the claims that are new"
)

FACT = Endpoint("GET", "/v1/fact", reads.FactQuery, reads.Fact, "Read one key")
VIEW = Endpoint("GET", "/v1/view", reads.ViewQuery, reads.View, "Read a page of keys")
CONFLICTS = Endpoint("GET", "/v1/conflicts", reads.ConflictsQuery, Page[Conflict], "List conflicts")
HISTORY = Endpoint(
    "GET", "/v1/history", reads.HistoryQuery, Page[reads.HistoryEntry], "Read a key's history"
)
SEARCH = Endpoint("GET", "/v1/search", reads.SearchQuery, Page[reads.Hit], "Search active claims")
DECISIONS = Endpoint("GET", "/v1/decisions", reads.DecisionsQuery, Page[Decision], "List decisions")
EVIDENCE = Endpoint("GET", "/v1/evidence", reads.EvidenceQuery, Evidence, "Read evidence by id")
NAMESPACES = Endpoint(
    "GET", "/v1/namespaces", reads.NamespacesQuery, Page[str], "List namespaces with active claims"
)

HEALTH = Endpoint("GET", "/v1/health", Empty, ops.Health, "Check that the daemon answers")
STATUS = Endpoint("GET", "/v1/status", Empty, ops.Status, "Read the replica's status")
SYNC = Endpoint("POST", "/v1/sync", ops.SyncRequest, ops.Synced, "Wait until peers agree")
MEMBERS = Endpoint("GET", "/v1/members", Empty, Page[ops.Member], "List members and admins")
CONTRACTS = Endpoint("GET", "/v1/contracts", Empty, Page[ops.ContractInfo], "List contracts")
QUARANTINE = Endpoint(
    "GET", "/v1/quarantine", ops.QuarantineQuery, Page[ops.QuarantineItem], "List quarantined ops"
)
QUARANTINE_ITEM = Endpoint(
    "GET",
    "/v1/quarantine/item",
    ops.QuarantineItemQuery,
    ops.QuarantineDetail,
    "Read a quarantined op",
)


def _admin(path: str, request: type[Q], response: type[R], summary: str) -> Endpoint[Q, R]:
    return Endpoint("POST", path, request, response, summary, "admin")


LINK = _admin("/v1/link", ops.LinkRequest, ops.LinkRequest, "Leave or rejoin the broker")
INVITE = _admin("/v1/invitations", ops.InviteRequest, ops.Invited, "Make an invitation")
REVOKE = _admin("/v1/members/revoke", ops.RevokeRequest, ops.Revocation, "Revoke a member")
ROTATE = _admin("/v1/key/rotate", ops.RotateRequest, ops.Rotated, "Rotate this replica's key")
ADMIN_KEY = _admin("/v1/admins/key", ops.AdminKeyRequest, ops.AdminKey, "Prepare an admin key")
ADMIN_REVOKE = _admin(
    "/v1/admins/revoke", ops.AdminRevokeRequest, ops.Revocation, "Draft an admin's revocation"
)
RELEASE = _admin("/v1/quarantine/release", ops.ReleaseRequest, ops.Released, "Release revoked ops")
DROP = _admin("/v1/quarantine/drop", ops.DropRequest, ops.Dropped, "Drop quarantined ops")
SET_CONTRACT = _admin("/v1/contracts", ops.ContractRequest, ops.ContractInfo, "Set a contract")
CHECK_CONTRACTS = _admin(
    "/v1/contracts/check", Empty, Page[ops.ContractInfo], "Run the contract checker"
)
COMPACT = _admin("/v1/compact", ops.CompactRequest, ops.Purge, "Purge long-retracted claims")
ERASE = _admin("/v1/erase", ops.EraseRequest, ops.Purge, "Erase ops from every replica")
VERIFY = _admin("/v1/verify", ops.VerifyRequest, ops.Verified, "Check, and repair, the database")

# These carry streams rather than one JSON document.
WATCH_PATH = "/v1/watch"
BUNDLE_PATH = "/v1/bundle"
BACKUP_PATH = "/v1/backup"
METRICS_PATH = "/metrics"
OPENAPI_PATH = "/openapi.json"
