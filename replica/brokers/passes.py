"""What a member shows a shared broker in place of a password that has changed while it was away.

A pass is signed with the member's key. It names the broker's address, so that no broker can use it
on another, and it lapses, so that one which was overheard is soon worthless.
"""

from base64 import b64decode, b64encode
from collections.abc import Collection

import msgspec

from crypto.keys import SIGNATURE_BYTES, Domain, verify
from crypto.statements import Bytes32
from crypto.trust import Trust, find_chain
from sync import frames
from sync.messages import WireOp
from sync.session import Identity

_GOOD_FOR_US = 600 * 1_000_000


class _Pass(msgspec.Struct, frozen=True, array_like=True):
    key: Bytes32
    address: str
    time_us: int
    chain: tuple[WireOp, ...]
    """For a broker whose host was restored from before this key was granted."""


def make(identity: Identity, address: str, now_us: int) -> str:
    chain = tuple(map(frames.op_to_wire, identity.chain))
    body = msgspec.msgpack.encode(_Pass(identity.key.public, address, now_us, chain))
    return b64encode(identity.key.sign(Domain.BROKER, identity.cluster, body) + body).decode()


def is_good(text: str, trust: Trust, addresses: Collection[str], now_us: int) -> bool:
    try:
        raw = b64decode(text, validate=True)
        signature, body = raw[:SIGNATURE_BYTES], raw[SIGNATURE_BYTES:]
        shown = msgspec.msgpack.decode(body, type=_Pass)
    except (ValueError, RecursionError):
        return False
    return (
        shown.address in addresses
        and abs(shown.time_us - now_us) <= _GOOD_FOR_US
        and verify(shown.key, signature, Domain.BROKER, trust.cluster, body)
        and _may_enter(shown, trust)
    )


def _may_enter(shown: _Pass, trust: Trust) -> bool:
    if standing := trust.members.keys.get(shown.key):
        return not standing.revoked or standing.is_retired
    grants = map(frames.op_from_wire, shown.chain[:2])
    if (chain := find_chain(trust.cluster, shown.key, grants, trust.roots.line)) is None:
        return False
    admin = trust.admins.keys.get(chain[0].body.key)
    return not admin.revoked if admin else trust.roots.counts(chain[0].author, chain[0].op_id)
