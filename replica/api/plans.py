"""Plans: what a preview showed, as a text with which its act does that or nothing.

A plan is a digest, so it is stored nowhere and outlasts a restart. The act works out its effect
again, and compares. Where the effect only grows with time, the plan also says how far it reached.
"""

from hashlib import sha256
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from replica.errors import ReplicaError
from replica.times import MAX_US

Plan = Annotated[str, Meta(pattern=r"^-?[0-9]{1,18}\.[0-9a-f]{32}$")]
S = TypeVar("S", bound=Struct)


def check(given: str | None, effect: object, reach: int = 0) -> str:
    """The plan of that effect. Raises if another one was given."""
    plan = f"{reach}.{sha256(msgspec.msgpack.encode(effect)).hexdigest()[:32]}"
    if given not in (None, plan):
        raise ReplicaError(
            "plan_changed", "that would now do something else than its preview showed; look again"
        )
    return plan


def checked(given: str | None, preview: S) -> S:
    """For a preview that shows the whole effect."""
    return replace(preview, plan=check(given, preview))


def reach_of(given: str | None) -> int:
    return MAX_US if given is None else int(given.partition(".")[0])
