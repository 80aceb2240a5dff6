"""What is wrong with a replica's link, peers or store, and the likely cause."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations

from crypto.envelope import Reason
from crypto.ids import to_text
from crypto.patterns import includes
from replica.node.catch_up import INCOMPLETE
from replica.node.node import Node
from replica.node.peers import Peer, Peers
from replica.printable import name_some
from replica.problems import Code, Problem
from replica.store import quarantine
from replica.store.store import Store
from replica.store.transaction import Snapshot
from replica.times import describe_duration
from sync import limits
from sync.link import Trouble

_UNANSWERED_S = 10.0
_HELD = {
    Reason.FUTURE_TIMESTAMP: (
        Code.FUTURE_OPS,
        "are dated in the future, and held until then; "
        "the clock of that host, or of this one, is or was wrong",
    ),
    Reason.UNSUPPORTED: (
        Code.NEWER_OPS,
        "are from a newer version; upgrade statefuse-replica on this host to see them",
    ),
}
IF_IT_MOVED = "replica broker add mqtt://NEW_ADDRESS:PORT"
WITH_A_LOGIN = "--username NAME --password-file FILE"
ABOUT_SHARED = (
    f"If its host has a new address, run `{IF_IT_MOVED}`. To do without it, run `replica share`"
)


def _broker_problems(node: Node, peers: Peers) -> Iterator[Problem]:
    """While another is in reach, a member's broker is no more missed than that member.

    If our own is down, the job that runs it says why.
    """
    for path, (link, is_shared, is_expected, source) in node.replication.routes.items():
        state = link.state
        is_missed = is_expected and not is_shared and state.error is not None
        if path in peers.silent:
            yield Problem(
                Code.BROKER_SILENT,
                f"the broker at {state.url} accepts our connection but does not deliver what we "
                "publish; its ACL probably denies this client write or read access to statefuse/#",
            )
        elif not (state.is_connected or source == "own") and (is_missed or not peers.is_online):
            why, fix = state.error or f"not yet connected to the broker at {state.url}", None
            if is_shared and state.trouble is Trouble.CREDENTIALS:
                why = (
                    f"the shared broker at {state.url} refused this replica's password and its "
                    "key. It may have been revoked, or its clock may be wrong"
                )
            elif is_shared and state.error:
                why, fix = f"{why}. {ABOUT_SHARED}", IF_IT_MOVED
            elif state.trouble is Trouble.CREDENTIALS and source != "config":
                fix = f"replica broker add {state.url} {WITH_A_LOGIN}"
                why = f"the broker at {state.url} refused this host's login. Run `{fix}`"
            yield Problem(Code.BROKER_UNREACHABLE, why, fix)


def link_problems(node: Node, peers: Peers) -> Iterator[Problem]:
    if not peers.has_link:
        return
    if node.replication.wanted_online:
        yield from _broker_problems(node, peers)
    else:
        yield Problem(Code.CUT_OFF, "this replica was cut off from its broker on request")
    if peers.hears_newer_protocol:
        yield Problem(
            Code.NEWER_PROTOCOL,
            "a peer speaks a newer protocol version; upgrade statefuse-replica on this host",
        )
    for peer in peers.runs:
        # Ever newer hellos can't be a replay, so that peer is alive and does not hear us.
        if (
            peers.is_online
            and not (peer.has_answered or peer.has_left)
            and peer.heard_at - peer.first_heard > _UNANSWERED_S
            and peers.now - peer.heard_at < limits.PRESENCE_S
        ):
            yield Problem(
                Code.PEER_DEAF,
                f"{peer.name} is heard but answers no challenge; "
                "the broker's ACL may deny the `to/` topics, or it may be replaying old frames",
            )


def twin_problems(peers: Peers) -> Iterator[Problem]:
    runs: defaultdict[bytes, list[Peer]] = defaultdict(list)
    for peer in peers.members:
        runs[peer.key].append(peer)
    for twins in runs.values():
        # After a restart the earlier run may look present, but it answers nothing that is newer.
        pairs = combinations(sorted(twins, key=lambda peer: peer.first_heard), 2)
        if any(earlier.contact_at >= later.first_heard for earlier, later in pairs):
            yield Problem(
                Code.PEER_CLONED,
                f"two replicas are running with the key of {twins[0].name}: a clone, a "
                "restored copy or a thief. Stop one, or revoke that member if it is not yours",
            )


def peer_problems(node: Node, peers: Peers) -> Iterator[Problem]:
    for peer in peers.present:
        name, offset = peer.name, peer.clock_offset_s
        if peer.key == node.signer.member.public:
            yield Problem(
                Code.KEY_CLONED,
                "another replica is running with this one's key: a clone, a restored backup or a "
                "thief. Nothing is lost, but give each host its own key with `replica invite`",
            )
        if peer.disputes_our_clock:
            yield Problem(
                Code.CLOCK_SKEW,
                f"the clock of {name} is {describe_duration(offset)} "
                f"{'ahead of' if offset > 0 else 'behind'} ours; check NTP on both hosts",
            )
        if peer.has_excluded_ops and not node.replication.has_room_for_reports(peer.key, name):
            yield Problem(
                Code.TOO_MANY_EXCLUDED,
                f"{name} may hold more excluded ops than this admin fetches at a time; "
                "release or drop those that are here",
                "replica quarantine list --reason revoked_key",
            )
        if peer.pull_failure:
            yield Problem(
                Code.PULL_FAILED, f"the last pull from {name} failed: {peer.pull_failure}"
            )


def root_problems(
    node: Node, peers: Peers, pins: Mapping[bytes, bytes | None]
) -> Iterator[Problem]:
    """A host that is away goes on obeying the root that it was last heard with."""
    heard = {name: pins.get(key) for key, name in peers.others.items()}
    here = {peer.name: peer.pin for peer in peers.present}
    for name, pin in sorted((heard | here).items()):
        if pin and pin != node.trust.roots.pin.key:
            says = "pins" if name in here else "is away, and when last heard it pinned"
            # The fix names no key: a thief can cause this warning.
            yield Problem(
                Code.OTHER_ROOT,
                f"{name} {says} another root, {to_text(pin)[:12]}. Compare `replica root show` "
                "with the key that you hold, and run `replica root pin KEY` wherever it differs",
                "replica root pin KEY",
            )


def needs_peers(node: Node, peers: Peers) -> bool:
    """Whether the database is new or restored, and another member may hold what it lacks."""
    is_alone = node.signer.admin is not None and not peers.others
    return not peers.is_complete and peers.has_link and not is_alone


def catch_up_problems(node: Node, peers: Peers) -> Iterator[Problem]:
    dismiss = f"replica dismiss {Code.NOT_CAUGHT_UP}"
    if needs_peers(node, peers):
        members = node.trust.members.keys
        whole = [
            n for k, n in peers.others.items() if includes(members[k].reads, node.replication.reads)
        ]
        whom = (
            f"one of {name_some(sorted(whole))}"
            if whole
            else "a member that holds all that it does"
        )
        yield Problem(
            Code.NOT_CAUGHT_UP,
            f"{INCOMPLETE}. It needs {whom}. If none holds more, run `{dismiss}`",
            "replica sync",
        )
    elif node.completeness.was_lost and not peers.is_complete:
        yield Problem(
            Code.NOT_CAUGHT_UP,
            "replica.db was lost, and no peer can supply what it held. Restore a backup, or import "
            f"a bundle and run `{dismiss}`",
            "replica restore BACKUP",
        )


def held_problems(snapshot: Snapshot) -> list[Problem]:
    return [
        Problem(code, f"{count} ops by {snapshot.trust.label(author) or to_text(author)} {text}")
        for reason, (code, text) in _HELD.items()
        for author, count in quarantine.count_by_author(snapshot.db, reason).items()
    ]


def store_problems(store: Store) -> Iterator[Problem]:
    if store.failure:
        yield Problem(Code.WRITES_FAILING, store.failure.message)
    if store.is_evicting:
        yield Problem(
            Code.EVICTING,
            "a revocation is still being applied, so reads may show ops that no longer count",
        )
    for predicate, rule in store.control.registry.rules.items():
        if rule.problem:
            yield Problem(
                Code.CONTRACT_UNUSABLE,
                f"keys of `{predicate}` are left unresolved: {rule.problem}",
            )


def job_problems(node: Node) -> Iterator[Problem]:
    """A job that fails only because writes do adds nothing to that."""
    cause = node.store.failure
    for job in node.jobs:
        if job.failure and job.problem and not (cause and cause.message == job.failure.message):
            yield job.problem
