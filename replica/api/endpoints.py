"""The table of routes. The server, the clients and the OpenAPI document are thin over it."""

from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from replica.api import branches as b
from replica.api import brokers, reads, status, tokens, writes
from replica.api import membership as m
from replica.api import retention as r
from replica.api.fields import Empty, Request
from replica.api.reads import Page
from replica.memory.records import Claim, Conflict, Decision, Evidence, Stale

Q = TypeVar("Q", bound=Request)
R = TypeVar("R")

Reach = Literal["public", "any", "confined", "whole", "metrics", "never"]
"""Who may use a route over TCP: anyone; any token; any, within its namespaces; a token for all
namespaces; one of those or a token for metrics; or nobody."""

ALL: list["Endpoint[Any, Any]"] = []


@dataclass(frozen=True, eq=False)
class Endpoint(Generic[Q, R]):
    """A GET takes its request as query parameters, and a POST as a JSON body."""

    method: Literal["GET", "POST"]
    path: str
    request: type[Q]
    response: type[R]
    summary: str
    kind: Literal["open", "read", "write", "admin"] = "open"
    """A write takes `WriteOptions`. An admin route answers only the daemon's user and root."""
    reach: Reach | None = None
    """Until this is declared, the route is closed to tokens."""

    def __post_init__(self) -> None:
        ALL.append(self)


def _read(
    path: str, request: type[Q], response: type[R], summary: str, reach: Reach
) -> Endpoint[Q, R]:
    return Endpoint("GET", path, request, response, summary, "read", reach)


def _write(
    path: str, request: type[Q], response: type[R], summary: str, reach: Reach
) -> Endpoint[Q, R]:
    return Endpoint("POST", path, request, response, summary, "write", reach)


def _admin(path: str, request: type[Q], response: type[R], summary: str) -> Endpoint[Q, R]:
    return Endpoint("POST", path, request, response, summary, "admin", "never")


CLAIM = _write("/v1/claims", writes.ClaimRequest, writes.Claimed, "Add a claim", "confined")
CORRECT = _write(
    "/v1/corrections",
    writes.CorrectionRequest,
    writes.Corrected,
    "Add a claim and retract the rivals that this replica sees",
    "confined",
)
RETRACT = _write(
    "/v1/retractions",
    writes.RetractionRequest,
    writes.Retracted,
    "Retract a claim by id, or a value for good",
    "confined",
)
ADD_EVIDENCE = _write(
    "/v1/evidence", writes.EvidenceRequest, writes.EvidenceAdded, "Add evidence", "confined"
)
DECIDE = _write(
    "/v1/decisions", writes.DecisionRequest, writes.DecisionAdded, "Add a decision", "confined"
)
ADD_LINK = _write(
    "/v1/links",
    writes.AddLinkRequest,
    writes.Linked,
    "Say how other claims are to be read",
    "confined",
)
FORGET = _write(
    "/v1/forget", writes.ForgetRequest, writes.Forgotten, "Retract the claims that fit", "confined"
)
KEEP = _write(
    "/v1/keep",
    writes.KeepRequest,
    writes.Corrected,
    "Claim one side again, and retract the rivals that were shown",
    "confined",
)
JUDGE = _write(
    "/v1/verdicts",
    writes.VerdictsRequest,
    writes.Judged,
    "Say how pairs of claims stand",
    "confined",
)
MERGE = _write(
    "/v1/branches/merge",
    b.MergeRequest,
    b.BranchMerged,
    "Restate a branch's work in its namespace",
    "confined",
)
DISCARD = _write(
    "/v1/branches/discard", b.DiscardRequest, b.Discarded, "Empty a branch", "confined"
)
BATCH = _write(
    "/v1/batch", writes.BatchRequest, writes.BatchWritten, "Write all or nothing", "confined"
)
IMPORT = Endpoint(
    "POST",
    "/v1/import",
    writes.ImportRequest,
    writes.Imported,
    "Add the claims that are new",
    reach="confined",
)

FACT = _read("/v1/fact", reads.FactQuery, reads.Fact, "Read one key", "confined")
VIEW = _read("/v1/view", reads.ViewQuery, reads.View, "Read a page of keys", "confined")
CONFLICTS = _read(
    "/v1/conflicts", reads.ConflictsQuery, Page[Conflict], "List conflicts", "confined"
)
HISTORY = _read(
    "/v1/history", reads.HistoryQuery, Page[reads.HistoryEntry], "Read a key's history", "confined"
)
SEARCH = _read("/v1/search", reads.SearchQuery, Page[reads.Hit], "Search active claims", "confined")
RECENT = _read(
    "/v1/recent", reads.RecentQuery, Page[reads.Hit], "List claims, the newest first", "confined"
)
PATHS = _read(
    "/v1/paths",
    reads.PathsQuery,
    Page[reads.Path],
    "Answer a question by following facts",
    "confined",
)
SIMILAR = _read(
    "/v1/similar", reads.ClaimQuery, Page[reads.Hit], "Find a claim's likely rivals", "confined"
)
NEARBY = _read(
    "/v1/nearby", reads.ClaimQuery, Page[reads.Hit], "Find a claim's nearest facts", "confined"
)
REVIEW = _read(
    "/v1/review", reads.ReviewQuery, Page[reads.Pair], "List pairs that await a verdict", "confined"
)
SUSPECTS = _read(
    "/v1/suspects",
    reads.SuspectsQuery,
    Page[reads.Suspect],
    "List pairs that may disagree",
    "confined",
)
BRIEF = Endpoint(
    "POST",
    "/v1/brief",
    reads.BriefRequest,
    reads.Brief,
    "Read what an agent should know",
    "read",
    "confined",
)
HOOK = Endpoint(
    "POST", "/v1/hook", reads.HookRequest, reads.Brief, "Answer an agent's hook", reach="never"
)
SHARING = Endpoint(
    "POST",
    "/v1/sharing",
    reads.SharingRequest,
    reads.Sharing,
    "Ask or say where agents may capture",
    reach="never",
)
BRANCHES = _read("/v1/branches", b.BranchesQuery, Page[b.Branch], "List branches", "confined")
SOURCES = _read(
    "/v1/sources",
    reads.SourcesQuery,
    Page[reads.Citation],
    "List claims that cite files",
    "confined",
)
SECRETS = _read(
    "/v1/secrets", reads.SecretsQuery, Page[reads.Secret], "List claims with secrets", "whole"
)
STALE = _read("/v1/stale", reads.StaleQuery, Page[Stale], "List stale conclusions", "confined")
DECISIONS = _read(
    "/v1/decisions", reads.DecisionsQuery, Page[Decision], "List decisions", "confined"
)
GET_CLAIM = _read(
    "/v1/claim", reads.ClaimQuery, Claim, "Read a claim by id, active or not", "confined"
)
EVIDENCE = _read("/v1/evidence", reads.EvidenceQuery, Evidence, "Read evidence by id", "confined")
NAMESPACES = _read(
    "/v1/namespaces",
    reads.NamespacesQuery,
    Page[str],
    "List namespaces with active claims",
    "confined",
)

HEALTH = _read("/v1/health", Empty, status.Health, "Check that the daemon answers", "public")
READY = _read(
    "/v1/ready", status.ReadyQuery, status.Health, "Check that it is fit to serve", "public"
)
STATUS = _read("/v1/status", Empty, status.Status, "Read the replica's status", "whole")
SYNC = Endpoint(
    "POST", "/v1/sync", status.SyncRequest, status.Synced, "Wait until peers agree", reach="whole"
)
MEMBERS = _read("/v1/members", Empty, Page[m.Member], "List members and admins", "whole")
CONTRACTS = _read("/v1/contracts", Empty, Page[writes.ContractInfo], "List contracts", "whole")
AUDIT = _read(
    "/v1/audit", m.AuditQuery, Page[m.AuditEntry], "List what root and admins did", "whole"
)
QUARANTINE = _read(
    "/v1/quarantine", m.QuarantineQuery, Page[m.QuarantineItem], "List quarantined ops", "whole"
)
QUARANTINE_ITEM = _read(
    "/v1/quarantine/item",
    m.QuarantineItemQuery,
    m.QuarantineDetail,
    "Read a quarantined op",
    "whole",
)


LINK = _admin("/v1/link", status.LinkRequest, status.LinkRequest, "Leave or rejoin the broker")
DISMISS = _admin("/v1/dismiss", status.DismissRequest, status.DismissRequest, "End a problem")
SHARE = _admin("/v1/share", brokers.ShareRequest, brokers.Shared, "Run a broker for other hosts")
BROKERS = _read("/v1/brokers", Empty, Page[brokers.Broker], "List the brokers in use", "whole")
ADD_BROKER = _admin("/v1/brokers", brokers.AddBrokerRequest, brokers.BrokerChange, "Add a broker")
REMOVE_BROKER = _admin(
    "/v1/brokers/remove", brokers.RemoveBrokerRequest, brokers.BrokerChange, "Remove a broker"
)
LEAVE = _admin("/v1/leave", brokers.LeaveRequest, brokers.Left, "End this replica's membership")
INVITE = _admin("/v1/invitations", m.InviteRequest, m.Invited, "Make an invitation")
INVITATIONS = Endpoint(
    "GET",
    "/v1/invitations",
    Empty,
    Page[m.OpenInvitation],
    "List open invitations",
    "admin",
    "never",
)
CANCEL_INVITATION = _admin(
    "/v1/invitations/cancel", m.CancelRequest, m.OpenInvitation, "Cancel an invitation"
)
CREATE_TOKEN = _admin("/v1/tokens", tokens.TokenRequest, tokens.NewToken, "Make a token")
TOKENS = Endpoint("GET", "/v1/tokens", Empty, Page[tokens.Token], "List tokens", "admin", "never")
REVOKE_TOKEN = _admin(
    "/v1/tokens/revoke", tokens.RevokeTokenRequest, tokens.RevokedToken, "Revoke a token"
)
REVOKE = _admin("/v1/members/revoke", m.RevokeRequest, m.Revocation, "Revoke a member")
ROTATE = _admin("/v1/key/rotate", m.RotateRequest, m.Rotated, "Rotate this replica's key")
READMIT = _admin(
    "/v1/members/readmit", m.ReadmitRequest, m.Readmitted, "Grant a locked-out key anew"
)
ROTATE_ALL = _admin(
    "/v1/key/rotate-all", m.RotateAllRequest, m.RotationOrdered, "Have every member rotate"
)
ROOT = _read("/v1/root", Empty, m.Root, "Read which root is pinned", "whole")
REPLACE_ROOT = _admin(
    "/v1/root/replace", m.ReplaceRootRequest, m.RootChange, "Draft a new root's statement"
)
PIN_ROOT = _admin("/v1/root/pin", m.PinRequest, m.RootChange, "Pin a root")
ADMIN_KEY = _admin("/v1/admins/key", m.AdminKeyRequest, m.AdminKey, "Prepare an admin key")
ADMIN_REVOKE = _admin(
    "/v1/admins/revoke", m.AdminRevokeRequest, m.Revocation, "Draft an admin's revocation"
)
ADMIN_RECOVER = _admin(
    "/v1/admins/recover", m.RecoverRequest, m.Recovery, "Undo the theft of an admin's home"
)
RELEASE = _admin("/v1/quarantine/release", m.ReleaseRequest, m.Released, "Release revoked ops")
DROP = _admin("/v1/quarantine/drop", m.DropRequest, m.Dropped, "Drop quarantined ops")
SET_CONTRACT = _admin(
    "/v1/contracts", writes.ContractRequest, writes.ContractInfo, "Set a contract"
)
CHECK_CONTRACTS = _admin(
    "/v1/contracts/check", Empty, Page[writes.ContractInfo], "Run the contract checker"
)
COMPACT = _admin("/v1/compact", r.CompactRequest, r.Purge, "Purge long-retracted claims")
ERASE = _admin("/v1/erase", r.EraseRequest, r.Purge, "Erase ops from every replica")
ERASURES = Endpoint(
    "GET",
    "/v1/erasures",
    Empty,
    Page[r.Erasure],
    "List who has finished erasures",
    "admin",
    "never",
)
VERIFY = _admin("/v1/verify", r.VerifyRequest, r.Verified, "Check, and repair, the database")

# These carry streams rather than one JSON document.
WATCH_PATH = "/v1/watch"
BUNDLE_PATH = "/v1/bundle"
BACKUP_PATH = "/v1/backup"
METRICS_PATH = "/metrics"
OPENAPI_PATH = "/openapi.json"
MCP_PATH = "/mcp"
"""On TCP alone."""

_STREAMS: dict[tuple[str, str], Reach | None] = {
    ("GET", WATCH_PATH): "confined",
    ("GET", BUNDLE_PATH): "whole",
    ("POST", BUNDLE_PATH): "never",  # its ops would carry no token's name
    ("GET", BACKUP_PATH): "never",
    ("GET", METRICS_PATH): "metrics",
    ("GET", OPENAPI_PATH): "any",
}
REACH = {(e.method, e.path): e.reach for e in ALL} | _STREAMS
POSTED_READS = {e.path for e in ALL if (e.method, e.kind) == ("POST", "read")}
