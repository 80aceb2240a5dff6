"""The log, lists and previews say who did what, and with which of a host's keys."""

import logging
import re

from crypto.ids import to_text
from replica.api import endpoints
from tests.simulation.world import simulated
from tests.support.tools import KEY


async def a_busy_admin(world):
    first, second, victim = await world.cluster(3)
    await world.make_admin(second)
    await world.settle()
    since = world.now
    written = await victim.claim(*KEY, "late", wait_for=2)
    await second.revoke(victim.name, since=since)
    await world.settle()  # or the release might overtake it
    await second.release([written.claim_id])
    await second.erase([written.claim_id], "private")
    await second.set_contract("tag", multi=True)
    await world.settle()
    return first, second, since


@simulated
async def test_the_audit_lists_each_act_in_order_of_receipt_and_marks_what_was_undone(world):
    first, second, since = await a_busy_admin(world)
    await world.revoke_admin(first, second, since=since, undo=["contracts"])
    page = await first.audit(since, limit=2)
    entries = [*page.items, *(await first.audit(since, cursor=page.next)).items]
    assert [(e.kind, e.by, e.subject, e.counts) for e in entries] == [
        ("revocation", "host1", "host2", True),
        ("release", "host1", "host2", False),
        ("purge", "host1", None, True),
        ("contract", "host1", "tag", False),
        ("revocation", "root", "host1", True),
    ]
    assert (page.total, entries[2].summary) == (5, "purged 1 ops: private")
    assert [e.kind for e in (await first.audit()).items[:5]] == ["grant"] * 5


@simulated
async def test_every_replica_logs_a_revocation_with_who_and_which_key(world, caplog):
    caplog.set_level(logging.INFO, "replica")
    first, second, _ = await a_busy_admin(world)
    key = to_text(second.keyring.admin.key.public)[:12]
    await world.revoke_admin(first, second)
    await world.settle()
    assert caplog.text.count(f"root revoked the admin key {key} of host1") == 3
    assert len(re.findall(r"the admin host1 revoked the member key \w+ of host2", caplog.text)) == 3
    assert "1 ops by host2 (member key" in caplog.text


@simulated
async def test_a_preview_names_whom_the_admin_had_revoked(world):
    first, second, since = await a_busy_admin(world)
    for options, text in (
        ({}, "it revoked host2, and that stays"),
        ({"since": since}, "(1) stay in force: it revoked the member key"),
        ({"since": since, "undo": ["revocations"]}, "its revocation of host2 is undone"),
    ):
        plan = await first.call(endpoints.ADMIN_REVOKE, name=second.name, **options)
        assert (plan.rank, text in " ".join(plan.warnings)) == ("admin", True)


@simulated
async def test_quarantine_tells_a_hosts_two_keys_and_their_kinds_of_op_apart(world):
    first, second, since = await a_busy_admin(world)
    await second.claim(*KEY, "lie", wait_for=1)
    await world.revoke_admin(first, second, since=since, undo=["contracts"])
    await first.revoke(second.name, since=since)
    items = (await first.quarantine(author=second.name)).items
    found = {(item.rank, item.kind, item.namespace) for item in items}
    assert found >= {("admin", "ContractSet", None), ("member", "ClaimAdded", KEY[0])}
