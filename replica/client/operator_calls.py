"""The methods with which a program inspects and runs a replica."""

from collections.abc import Sequence
from typing import Literal

from replica.api import endpoints
from replica.api.brokers import Broker, BrokerChange, Left, Shared
from replica.api.membership import (
    AuditEntry,
    Invited,
    OpenInvitation,
    QuarantineItem,
    Readmitted,
    Released,
    Revocation,
    Root,
    RootChange,
    Rotated,
    RotationOrdered,
)
from replica.api.reads import Page
from replica.api.retention import Erasure, Purge, Verified
from replica.api.status import DismissRequest, Health, LinkRequest, Status, Synced
from replica.api.tokens import NewToken, RevokedToken, Token
from replica.api.writes import ContractInfo
from replica.client.calls import When
from replica.client.methods import Call, Method, make
from replica.limits import DEFAULT_PAGE
from replica.memory.values import Json


class OperatorCalls:
    @Method
    def status(self) -> Call[Status]:
        """Read the replica's digest, peers, members and warnings."""
        return make(endpoints.STATUS)

    @Method
    def dismiss(self, code: str) -> Call[DismissRequest]:
        """End a problem that only an operator can say is dealt with."""
        return make(endpoints.DISMISS, code=code)

    @Method
    def ready(self, *, connected: bool = False) -> Call[Health]:
        """Raises `not_ready` until the replica has caught up, and while it can't store writes."""
        return make(endpoints.READY, connected=connected)

    @Method
    def create_token(
        self,
        name: str,
        namespaces: Sequence[str] = (),
        *,
        read_only: bool = False,
        expires_s: float | None = None,
        metrics: bool = False,
        append_only: bool = False,
    ) -> Call[NewToken]:
        """Make a token with which an agent reaches this daemon over TCP."""
        terms = {"read_only": read_only, "expires_s": expires_s, "metrics": metrics}
        terms["append_only"] = append_only
        return make(endpoints.CREATE_TOKEN, name=name, namespaces=namespaces, **terms)

    @Method
    def tokens(self) -> Call[Page[Token]]:
        """List this daemon's tokens, without their secrets."""
        return make(endpoints.TOKENS)

    @Method
    def revoke_token(
        self,
        name: str,
        *,
        since: When | None = None,
        dry_run: bool = False,
        plan: str | None = None,
        filed: bool = False,
    ) -> Call[RevokedToken]:
        """End a token and its open connections. With `since`, undo what it wrote from then on."""
        how = {"dry_run": dry_run, "plan": plan, "filed": filed}
        return make(endpoints.REVOKE_TOKEN, name=name, since=since, **how)

    @Method
    def sync(self, peers: int = 1, timeout: float = 60.0) -> Call[Synced]:
        """Wait until that many peers, and all that are in reach, hold the same ops."""
        return make(endpoints.SYNC, peers=peers, timeout=timeout)

    @Method
    def set_online(self, online: bool) -> Call[LinkRequest]:
        """Cut the replica off from its broker, or reconnect it. For tests and drills."""
        return make(endpoints.LINK, online=online)

    @Method
    def share(
        self,
        listen: str | None = None,
        *,
        advertise: str | None = None,
        new_password: bool = False,
        force: bool = False,
    ) -> Call[Shared]:
        """Run a broker in the daemon from now on, and offer it to the other members."""
        how = {"new_password": new_password, "force": force}
        return make(endpoints.SHARE, listen=listen, advertise=advertise, **how)

    @Method
    def brokers(self) -> Call[Page[Broker]]:
        """List the brokers that this replica uses, and where it learned of each."""
        return make(endpoints.BROKERS)

    @Method
    def add_broker(
        self,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        force: bool = False,
        timeout: float = 10.0,
    ) -> Call[BrokerChange]:
        """On an admin, have every host use that broker too. Elsewhere, only this one."""
        login = {"username": username, "password": password}
        return make(endpoints.ADD_BROKER, url=url, **login, force=force, timeout=timeout)

    @Method
    def remove_broker(
        self, url: str, *, dry_run: bool = False, plan: str | None = None
    ) -> Call[BrokerChange]:
        """Stop using a broker. The answer names the members that know of no other."""
        return make(endpoints.REMOVE_BROKER, url=url, dry_run=dry_run, plan=plan)

    @Method
    def leave(
        self,
        *,
        dry_run: bool = False,
        plan: str | None = None,
        force: bool = False,
        timeout: float = 60.0,
    ) -> Call[Left]:
        """Hand every op over, and have an admin revoke this replica. It then only serves reads."""
        return make(endpoints.LEAVE, dry_run=dry_run, plan=plan, force=force, timeout=timeout)

    @Method
    def invite(
        self,
        role: Literal["writer", "reader"] = "writer",
        namespaces: Sequence[str] = (),
        *,
        expires_s: float = 3600.0,
        uses: int = 1,
        ephemeral_s: float | None = None,
        reads: Sequence[str] = (),
        force: bool = False,
        broker: str | None = None,
    ) -> Call[Invited]:
        """Make a token for `replica join`. A writer with no patterns may write anywhere."""
        return make(
            endpoints.INVITE,
            role=role,
            namespaces=namespaces,
            expires_s=expires_s,
            uses=uses,
            ephemeral_s=ephemeral_s,
            reads=reads,
            force=force,
            broker=broker,
        )

    @Method
    def readmit(
        self, key: str, *, dry_run: bool = False, plan: str | None = None
    ) -> Call[Readmitted]:
        """On an admin: let a member back in whose grant was undone with the admin that made it."""
        return make(endpoints.READMIT, key=key, dry_run=dry_run, plan=plan)

    @Method
    def rotate_all(self, timeout: float = 60.0) -> Call[RotationOrdered]:
        """On an admin: have every member rotate its key, now or on its return."""
        return make(endpoints.ROTATE_ALL, timeout=timeout)

    @Method
    def root(self) -> Call[Root]:
        """Read which root this replica pins, and which peers pin another."""
        return make(endpoints.ROOT)

    @Method
    def pin_root(
        self, root: str, *, dry_run: bool = False, plan: str | None = None
    ) -> Call[RootChange]:
        """Trust that root key from now on, whatever any op says."""
        return make(endpoints.PIN_ROOT, root=root, dry_run=dry_run, plan=plan)

    @Method
    def invitations(self) -> Call[Page[OpenInvitation]]:
        """List the invitations of this admin that can still be used."""
        return make(endpoints.INVITATIONS)

    @Method
    def cancel_invitation(self, invitation_id: str) -> Call[OpenInvitation]:
        """Make an invitation useless. Members that have joined with it stay."""
        return make(endpoints.CANCEL_INVITATION, id=invitation_id)

    @Method
    def audit(
        self,
        since: When | None = None,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        tokens: bool = False,
    ) -> Call[Page[AuditEntry]]:
        """List grants, revocations, releases, purges and contracts, as they were received here."""
        return make(endpoints.AUDIT, since=since, limit=limit, cursor=cursor, tokens=tokens)

    @Method
    def revoke(
        self,
        name: str,
        *,
        since: When | None = None,
        dry_run: bool = False,
        plan: str | None = None,
    ) -> Call[Revocation]:
        """Revoke a member. With `since`, only what was received here before then stays valid."""
        return make(endpoints.REVOKE, name=name, since=since, dry_run=dry_run, plan=plan)

    @Method
    def rotate_key(self, timeout: float = 60.0, *, alone: bool = False) -> Call[Rotated]:
        """Replace this replica's key, and wait until the old one is revoked."""
        return make(endpoints.ROTATE, timeout=timeout, alone=alone)

    @Method
    def quarantine(
        self,
        reason: str | None = None,
        author: str | None = None,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
    ) -> Call[Page[QuarantineItem]]:
        """List quarantined ops, oldest first."""
        return make(endpoints.QUARANTINE, reason=reason, author=author, limit=limit, cursor=cursor)

    @Method
    def release(self, ids: Sequence[str] = (), *, author: str | None = None) -> Call[Released]:
        """Let ops of a revoked member count after all, on every replica."""
        return make(endpoints.RELEASE, ids=ids, author=author)

    @Method
    def set_contract(
        self,
        predicate: str,
        *,
        multi: bool = False,
        normalize: str | None = None,
        equal: str | None = None,
        normalize_ref: bool = False,
        samples: Sequence[Json] = (),
    ) -> Call[ContractInfo]:
        """Say, for every replica, how many values a predicate has and when two are the same."""
        rule = {"normalize": normalize, "equal": equal, "normalize_ref": normalize_ref}
        return make(
            endpoints.SET_CONTRACT, predicate=predicate, multi=multi, samples=samples, **rule
        )

    @Method
    def contracts(self) -> Call[Page[ContractInfo]]:
        """List the contracts in force."""
        return make(endpoints.CONTRACTS)

    @Method
    def compact(
        self,
        *,
        grace_s: float = 30 * 86400.0,
        dry_run: bool = False,
        expired: Sequence[str] = (),
        plan: str | None = None,
    ) -> Call[Purge]:
        """Purge, from every replica, claims whose retraction is older than the grace period."""
        return make(endpoints.COMPACT, grace_s=grace_s, dry_run=dry_run, plan=plan, expired=expired)

    @Method
    def erase(
        self,
        op_ids: Sequence[str],
        reason: str,
        *,
        dry_run: bool = False,
        plan: str | None = None,
        with_repeats: bool = False,
    ) -> Call[Purge]:
        """Erase data ops from every replica's files, for good."""
        how = {"dry_run": dry_run, "plan": plan, "with_repeats": with_repeats}
        return make(endpoints.ERASE, op_ids=op_ids, reason=reason, **how)

    @Method
    def erasures(self) -> Call[Page[Erasure]]:
        """On an admin: list erasures, the latest first, with who has finished each."""
        return make(endpoints.ERASURES)

    @Method
    def verify(self, *, repair: bool = False) -> Call[Verified]:
        """Check signatures, digests and indexes against the ops."""
        return make(endpoints.VERIFY, repair=repair)
