"""The methods with which a program inspects and runs a replica. See `calls`."""

from collections.abc import Sequence
from typing import Literal

from replica.api import endpoints
from replica.api import operations as api
from replica.api.reads import Page
from replica.client.calls import Call, When, make
from replica.limits import DEFAULT_PAGE
from replica.memory.values import Json


def status() -> Call[api.Status]:
    """Read the replica's digest, peers, members and warnings."""
    return make(endpoints.STATUS)


def sync(peers: int = 1, timeout: float = 60.0) -> Call[api.Synced]:
    """Wait until that many peers, and all that are in reach, hold the same ops."""
    return make(endpoints.SYNC, peers=peers, timeout=timeout)


def set_online(online: bool) -> Call[api.LinkRequest]:
    """Cut the replica off from its broker, or reconnect it. For tests and drills."""
    return make(endpoints.LINK, online=online)


def invite(
    role: Literal["writer", "reader"] = "writer",
    namespaces: Sequence[str] = (),
    *,
    expires_s: float = 3600.0,
    uses: int = 1,
) -> Call[api.Invited]:
    """Make a token for `replica join`. A writer with no patterns may write anywhere."""
    return make(endpoints.INVITE, role=role, namespaces=namespaces, expires_s=expires_s, uses=uses)


def revoke(name: str, *, since: When | None = None, dry_run: bool = False) -> Call[api.Revocation]:
    """Revoke a member. With `since`, only what was received here before then stays valid."""
    return make(endpoints.REVOKE, name=name, since=since, dry_run=dry_run)


def rotate_key(timeout: float = 60.0, *, alone: bool = False) -> Call[api.Rotated]:
    """Replace this replica's key, and wait until the old one is revoked."""
    return make(endpoints.ROTATE, timeout=timeout, alone=alone)


def quarantine(
    reason: str | None = None,
    author: str | None = None,
    *,
    limit: int = DEFAULT_PAGE,
    cursor: str | None = None,
) -> Call[Page[api.QuarantineItem]]:
    """List quarantined ops, oldest first."""
    return make(endpoints.QUARANTINE, reason=reason, author=author, limit=limit, cursor=cursor)


def release(ids: Sequence[str] = (), *, author: str | None = None) -> Call[api.Released]:
    """Let ops of a revoked member count after all, on every replica."""
    return make(endpoints.RELEASE, ids=ids, author=author)


def set_contract(
    predicate: str,
    *,
    multi: bool = False,
    normalize: str | None = None,
    equal: str | None = None,
    normalize_ref: bool = False,
    samples: Sequence[Json] = (),
) -> Call[api.ContractInfo]:
    """Say, for every replica, how many values a predicate has and when two are the same."""
    return make(
        endpoints.SET_CONTRACT,
        predicate=predicate,
        multi=multi,
        normalize=normalize,
        equal=equal,
        normalize_ref=normalize_ref,
        samples=samples,
    )


def contracts() -> Call[Page[api.ContractInfo]]:
    """List the contracts in force."""
    return make(endpoints.CONTRACTS)


def compact(*, grace_s: float = 30 * 86400.0, dry_run: bool = False) -> Call[api.Purge]:
    """Purge, from every replica, claims whose retraction is older than the grace period."""
    return make(endpoints.COMPACT, grace_s=grace_s, dry_run=dry_run)


def erase(op_ids: Sequence[str], reason: str, *, dry_run: bool = False) -> Call[api.Purge]:
    """Erase data ops from every replica's files, for good."""
    return make(endpoints.ERASE, op_ids=op_ids, reason=reason, dry_run=dry_run)


def verify(*, repair: bool = False) -> Call[api.Verified]:
    """Check signatures, digests and indexes against the ops."""
    return make(endpoints.VERIFY, repair=repair)
