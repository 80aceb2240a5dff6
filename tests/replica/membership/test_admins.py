"""An operator is told when admins and their hosts have come apart."""

from replica.api import endpoints
from tests.simulation.world import simulated
from tests.support.tools import refusal


@simulated
async def test_revoking_a_member_that_is_an_admin_says_that_its_admin_key_remains(world):
    first, second = await world.cluster(2)
    await world.make_admin(second)
    await world.settle()
    assert await first.warnings() == await second.warnings() == ""
    (warning,) = (await first.revoke(second.name)).warnings
    assert "replica admin revoke host1" in warning
    assert "its admin key is still valid" in await first.warnings()
    await world.revoke_admin(first, second)
    assert await first.warnings() == ""


@simulated
async def test_losing_the_last_admin_is_named_before_and_after(world):
    admin, member = await world.cluster(2)
    (warning,) = (await member.call(endpoints.ADMIN_REVOKE, name=admin.name)).warnings
    assert "the last admin" in warning
    await world.revoke_admin(member, admin)
    await world.settle()
    assert "no admin is left" in await member.warnings()
    with refusal("timeout", "has no admin"):
        await member.rotate_key(timeout=5)
    await world.make_admin(member)
    await member.rotate_key()
    assert await member.warnings() == ""


@simulated
async def test_a_lost_admin_key_is_named_until_it_is_revoked(world):
    (host,) = await world.cluster(1)
    lost = await host.clone("lost")
    await lost.crash()
    await host.crash()
    host.keyring.admin = None
    await host.start()
    assert "is not in its home" in await host.warnings()
    await world.make_admin(host)
    assert "admin revoke host0~" in await host.warnings()
    await world.revoke_admin(host, lost)
    assert await host.warnings() == ""


@simulated
async def test_a_member_whose_grant_was_undone_keeps_its_name_and_learns_the_way_back(world):
    first, second = await world.cluster(2)
    await world.make_admin(second)
    since = world.now
    honest = await world.add("honest", by=second)
    await world.settle()
    await world.revoke_admin(first, second, since=since)
    await world.until(lambda: not honest.is_member, "the revocation")
    assert (await honest.status()).name == "honest"
    assert "replica member readmit" in await honest.warnings()
