"""Members and admins: listing them, and finding their keys by name."""

from crypto.ids import to_text
from crypto.trust import Rank, Standing, Trust
from replica.api.fields import Empty
from replica.api.membership import Member
from replica.api.paging import whole
from replica.api.reads import Page
from replica.errors import ReplicaError, invalid
from replica.node.node import Node
from replica.times import from_us

_MIN_KEY_PREFIX = 6


async def list_members(node: Node, _: Empty) -> Page[Member]:
    return whole(members(node))


def members(node: Node) -> tuple[Member, ...]:
    now_us = node.clock_us()

    def describe(rank: Rank, first: Standing) -> Member:
        line = [rank.keys[key] for key in rank.line(first.key)]
        active = [standing for standing in line if not standing.revoked]
        newest = (active or line)[-1]
        grant = newest.grants[0]
        return Member(
            rank.labels[first.key],
            to_text(first.key),
            to_text(newest.key),
            "writer" if newest.namespaces else grant.body.role,
            newest.namespaces,
            "revoked" if not active else "rotating" if len(active) > 1 else "active",
            from_us(grant.time_us),
            max(0.0, round((now_us - grant.time_us) / 1e6, 3)),
            not active and newest.is_retired,
            newest.reads or ("*",),
            rank.is_ephemeral(first.key),
        )

    found = [
        describe(rank, standing)
        for rank in (node.trust.members, node.trust.admins)
        for standing in rank.keys.values()
        if standing.key == standing.first_key
    ]
    return tuple(sorted(found, key=lambda member: (member.role == "admin", member.name)))


def find_holder(rank: Rank, name: str, what: str) -> Standing:
    """The first key of the member or admin with that label, or with a key that starts so."""
    holders = {rank.keys[key].first_key for key, label in rank.labels.items() if label == name}
    holders = holders or {
        standing.first_key
        for key, standing in rank.keys.items()
        if standing.name == name or (len(name) >= _MIN_KEY_PREFIX and to_text(key).startswith(name))
    }
    if not holders:
        raise ReplicaError("not_found", f"no {what} is named {name!r}; see `replica member list`")
    if len(holders) > 1:
        labels = ", ".join(sorted(rank.labels[key] for key in holders))
        raise invalid(f"{name!r} could be any of {labels}; name one of those")
    return rank.keys[holders.pop()]


def keys_named(trust: Trust, name: str) -> list[bytes]:
    """The keys with that label. A revoked holder's label gets a suffix once its name is reused."""
    labels = [*trust.members.labels.items(), *trust.admins.labels.items()]
    if not (keys := [key for key, label in labels if label == name]):
        raise ReplicaError("not_found", f"nobody is named {name!r}; see `replica member list`")
    return keys


def namesakes(trust: Trust, name: str) -> list[bytes]:
    standings = [*trust.members.keys.values(), *trust.admins.keys.values()]
    return [standing.key for standing in standings if standing.name == name]
