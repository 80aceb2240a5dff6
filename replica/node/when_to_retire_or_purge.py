"""When a key may be retired, and whom each other act that can lose ops must have heard from.

A revocation keeps the ops that are here, and throws out the rest. A purge trusts the retractions
that are here. A new root keeps the acts that are here. So each must know that nothing is missing,
as far as it can. An operator needs the members in reach, and is warned of the others. A schedule
has nobody to warn, so it needs them all, and a clock that none disputes. `--alone` and `--force`
are an operator's word that no peer holds more, and stand in for a row's needs.

A home that was put back from a disk image looks whole, so every start is taken for one.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from replica.node import waiting
from replica.node.catch_up import INCOMPLETE
from replica.node.clock import SETTLE_S
from replica.node.node import Node
from replica.node.peers import Peers, Pulled
from replica.printable import name_some
from sync.messages import Lane

_ALONE_S = 20.0
"""How long a replica that knows of no other member listens for one. Its image may predate them."""

Need = Callable[[Peers], Iterator[str]]
"""Yields what is missing, if anything is."""


def caught_up(peers: Peers) -> Iterator[str]:
    if not peers.is_complete:
        yield INCOMPLETE


def valid_key(peers: Peers) -> Iterator[str]:
    if not peers.is_member:
        yield "this replica's own key does not count, so no peer gives it ops"


def connected(peers: Peers) -> Iterator[str]:
    if peers.has_link and not peers.is_online:
        yield "this replica is offline"


def every_broker(peers: Peers) -> Iterator[str]:
    """A member that seems to be away may be on that one."""
    if peers.is_online and not peers.hears_every_broker:
        yield f"out of reach: the broker {name_some(sorted(peers.unreached | peers.silent))}"


def every_member(peers: Peers) -> Iterator[str]:
    return _not_pulled_from(peers.unconsulted.values())


def lasting_members(peers: Peers) -> Iterator[str]:
    return _not_pulled_from([n for k, n in peers.unconsulted.items() if k not in peers.ephemeral])


def members_in_reach(peers: Peers) -> Iterator[str]:
    """And at least one, if there is any other member."""
    awaited = {peer.member for peer in peers.worth_waiting_for if not peer.pull_failure}
    is_listening = not (peers.has_looked_around and awaited.isdisjoint(peers.unconsulted))
    has_heard_nobody = len(peers.unconsulted) == len(peers.others)
    if peers.has_link and (has_heard_nobody or (peers.is_online and is_listening)):
        yield from every_member(peers)


def nothing_left(peers: Peers) -> Iterator[str]:
    """An op may have moved to a peer since, from a member that has then lost it."""
    has_listened = peers.has_looked_around and (
        peers.others or peers.first_online_ago_s >= _ALONE_S
    )
    is_drained = all(p.pull_failure or peers.has_all_of(p) for p in peers.worth_waiting_for)
    if peers.has_link and not (has_listened and is_drained):
        yield "this replica is still hearing from its peers"


def trusted_clock(peers: Peers) -> Iterator[str]:
    """One that is in doubt needs a member to agree or, with no lasting member, to hold still."""
    clock = peers.clock
    has_witnesses = any(key not in peers.ephemeral for key in peers.others) and peers.has_link
    if names := sorted({peer.name for peer in peers.members if peer.disputes_our_clock}):
        yield f"this replica's clock differs from that of {name_some(names)}"
    elif clock.since_jump_s < SETTLE_S:
        yield "this replica's clock has just jumped"
    elif (
        clock.is_in_doubt
        and not peers.members
        and (has_witnesses or clock.since_start_s < SETTLE_S)
    ):
        yield "no member has confirmed this replica's clock"


def finished_pulls(peers: Peers) -> Iterator[str]:
    for name in _pulled(peers).unfinished:
        yield f"could not finish pulling from {name} first"


def fresh_pull(peers: Peers) -> Iterator[str]:
    """From the members in reach, just now."""
    if not _pulled(peers).was_online:
        yield "this replica is offline: writes that only its peers hold will be quarantined"
        return
    yield from finished_pulls(peers)
    if not peers.is_complete:
        yield f"{INCOMPLETE}: ops that it lacks will be quarantined"


def everyone_just_now(peers: Peers) -> Iterator[str]:
    if missed := _pulled(peers).missed:
        yield f"out of reach: {name_some(missed)}"


def every_holder(peers: Peers) -> Iterator[str]:
    for missed in everyone_just_now(peers):
        yield (
            f"{missed}. Ops of this key that only they hold will be excluded, and an admin's "
            "status will name them for release"
        )


def anyone_just_now(peers: Peers) -> Iterator[str]:
    if peers.others and len(_pulled(peers).missed) == len(peers.others):
        yield "no other member is in reach"


class Verdict(NamedTuple):
    objection: str | None
    cautions: list[str]
    peers: Peers


@dataclass(frozen=True)
class Act:
    needs: tuple[Need, ...] = ()
    wants: tuple[Need, ...] = ()
    """It goes ahead without these, and warns."""
    pulls: Lane | None = None
    """What it fetches first, from the peers in reach."""
    needs_to_pull: tuple[Need, ...] = ()

    def objection(self, peers: Peers) -> str | None:
        return "; ".join(_first_unmet((*self.needs_to_pull, *self.needs), peers)) or None

    def cautions(self, peers: Peers) -> list[str]:
        return _first_unmet(self.wants, peers)

    async def consult(self, node: Node, except_keys: Collection[bytes] = ()) -> Verdict:
        """Pull what it pulls, and judge. The holders of `except_keys` are not waited for."""
        pulled = None
        if self.pulls is Lane.TRUST:
            pulled = await waiting.pull_trust(node)
        elif self.pulls and not _first_unmet(self.needs_to_pull, node.peers()):
            pulled = await waiting.pull_ops(node, except_keys)
        peers = replace(node.peers(), pulled=pulled)
        return Verdict(self.objection(peers), self.cautions(peers), peers)


# fmt: off
# A member's rotation. An old home may hold a key that was rotated since, and must not fork it.
ASK_FOR_NEXT_KEY      = Act(needs=(caught_up, members_in_reach))
ROTATE_BY_AGE         = Act(needs=(trusted_clock,))
RETIRE_KEY_BY_HAND    = Act(needs=(caught_up, members_in_reach), wants=(caught_up, every_member))
RETIRE_KEY_UNATTENDED = Act(needs=(caught_up, every_member, connected, nothing_left))
# On the admin that signs it, since a member of the first release asks without looking around.
RETIRE_KEY_OF_A_PEER  = Act(needs=(members_in_reach,))
ROTATE_ADMIN_KEY      = Act(pulls=Lane.OPS,
                            needs=(caught_up, connected, finished_pulls, members_in_reach))
ORDER_ROTATION        = Act(pulls=Lane.TRUST)

# Ephemeral members: one that has been away too long, and one that is away when a newcomer asks
# for its name, or when its invitation is cancelled.
RETIRE_ABSENT_MEMBER  = Act(needs_to_pull=(valid_key, caught_up, lasting_members, trusted_clock),
                            pulls=Lane.OPS, needs=(fresh_pull, every_broker))
RETIRE_AT_ONCE        = Act(pulls=Lane.OPS, needs=(fresh_pull, every_broker))

# A theft can't wait, so nothing stops a revocation. What it misses can be released later.
REVOKE_MEMBER         = Act(pulls=Lane.OPS, wants=(fresh_pull, every_holder))
REVOKE_ADMIN          = Act(pulls=Lane.OPS, wants=(fresh_pull,))

# A member that is away may be citing any evidence, so without everyone that is kept.
COMPACT               = Act(pulls=Lane.OPS, wants=(everyone_just_now,))
# An old home may still take a revoked thief's retractions for good ones.
COMPACT_UNATTENDED    = Act(needs=(caught_up, connected, members_in_reach, trusted_clock))
# Whoever asked may have been revoked since.
ERASE_UNATTENDED      = Act(pulls=Lane.TRUST,
                            needs=(caught_up, connected, members_in_reach, trusted_clock))
EXPIRE_RECEIPTS       = Act(needs=(trusted_clock,))

REPLACE_ROOT          = Act(pulls=Lane.TRUST, needs=(anyone_just_now,), wants=(everyone_just_now,))
PIN_ROOT              = Act(pulls=Lane.TRUST)
# fmt: on


def _first_unmet(needs: tuple[Need, ...], peers: Peers) -> list[str]:
    return next(filter(None, (list(need(peers)) for need in needs)), [])


def _not_pulled_from(names: Collection[str]) -> Iterator[str]:
    if names:
        yield f"this replica has not pulled from {name_some(sorted(names))} since it started"


def _pulled(peers: Peers) -> Pulled:
    return peers.pulled or Pulled((), tuple(sorted(peers.others.values())), was_online=False)
