"""The table of acts, row by row, on views that are made by hand."""

import pytest
from msgspec.structs import replace

from replica.node import when_to_retire_or_purge as table
from replica.node.clock import Clock
from replica.node.peers import Peers, Pulled

HEARD_ALL = Peers(
    now=100,
    runs=(),
    others={b"a": "alpha", b"p": "pod"},
    unconsulted={},
    ephemeral=frozenset([b"p"]),
    has_link=True,
    is_online=True,
    unreached=frozenset(),
    silent=frozenset(),
    online_for_s=60,
    first_online_ago_s=60,
    hears_newer_protocol=False,
    is_member=True,
    is_complete=True,
    clock=Clock(),
    pulled=Pulled((), ()),
)
ACTS = {name: act for name, act in vars(table).items() if isinstance(act, table.Act)}
RETIRING = {"RETIRE_KEY_UNATTENDED", "RETIRE_ABSENT_MEMBER"}
ROTATING = {
    "ASK_FOR_NEXT_KEY",
    "RETIRE_KEY_BY_HAND",
    "ROTATE_ADMIN_KEY",
    "COMPACT_UNATTENDED",
    "ERASE_UNATTENDED",
}
BOTH = ("alpha", "pod")


@pytest.mark.parametrize(
    ("change", "held_up"),
    [
        ({}, set()),
        ({"unconsulted": {b"p": "pod"}}, {"RETIRE_KEY_UNATTENDED"}),
        ({"unconsulted": {b"a": "alpha"}}, RETIRING),
        ({"is_complete": False}, RETIRING | ROTATING | {"RETIRE_AT_ONCE"}),
        (
            {"unconsulted": HEARD_ALL.others, "pulled": Pulled((), BOTH)},
            RETIRING | ROTATING | {"RETIRE_KEY_OF_A_PEER", "REPLACE_ROOT"},
        ),
        (
            {"is_online": False, "pulled": Pulled((), BOTH, was_online=False)},
            {
                *RETIRING,
                "RETIRE_AT_ONCE",
                "ROTATE_ADMIN_KEY",
                "COMPACT_UNATTENDED",
                "ERASE_UNATTENDED",
                "REPLACE_ROOT",
            },
        ),
    ],
    ids=["all heard", "a pod away", "a member away", "restored", "nobody heard", "offline"],
)
def test_which_acts_are_held_up(change, held_up):
    peers = replace(HEARD_ALL, **change)
    assert {name for name, act in ACTS.items() if act.objection(peers)} == held_up


def test_an_operator_is_warned_of_whoever_is_away():
    peers = replace(HEARD_ALL, unconsulted={b"a": "alpha"}, pulled=Pulled((), ("alpha",)))
    warned = {name for name, act in ACTS.items() if "alpha" in " ".join(act.cautions(peers))}
    assert warned == {"RETIRE_KEY_BY_HAND", "REVOKE_MEMBER", "COMPACT", "REPLACE_ROOT"}
