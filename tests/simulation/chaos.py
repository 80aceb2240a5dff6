"""One seeded run: random work under random faults and operators' histories, then healing."""

import asyncio
import os
import traceback
from contextlib import nullcontext, suppress
from functools import partial
from unittest import mock

from msgspec.structs import replace

from replica.retention import purging, reclaiming
from replica.search.index import SearchIndex
from replica.search.rivals.comparing import Comparing
from replica.store import eviction
from sync.messages import Ask, Digests, Part, Ping
from tests.simulation.actions import Actions
from tests.simulation.brokers import BrokerActions
from tests.simulation.checks import SCOPES, check_run
from tests.simulation.histories import HISTORIES
from tests.simulation.network import Weather
from tests.simulation.openings import OPENINGS
from tests.simulation.refusals import Refused
from tests.simulation.witness import Witness
from tests.simulation.world import simulate

_SIZES = (3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 4, 5, 5, 5, 6, 6, 7, 8)
_STEPS = 60
_LIMIT_S = 6 * 3600


def run_seed(seed):
    """Returns a hash of every frame that was sent, or raises AssertionError."""
    step = 2 if seed % 2 else 1000  # so that long jobs meet every fault halfway
    opening = OPENINGS[seed // 8 % len(OPENINGS)] if seed % 8 == 5 else None
    with (
        mock.patch.object(eviction, "STEP_OPS", step),
        mock.patch.object(purging, "STEP_IDS", step),
        mock.patch.object(reclaiming, "_BATCH_CLAIMS", 2),
        # Nothing here judges search. One run in eight shows that it does no harm.
        mock.patch.object(Comparing, "_fill", _idle) if seed % 8 else nullcontext(),
        mock.patch.object(SearchIndex, "_follow", _idle) if seed % 8 else nullcontext(),
    ):
        return simulate(partial(_run, opening=opening, has_brokers=seed % 5 == 4), seed, _LIMIT_S)


def attempt(seed):
    """Returns why it failed, if it did."""
    try:
        run_seed(seed)
    except Exception:  # noqa: BLE001 - any failure is reported with its seed
        return traceback.format_exc().strip().splitlines()[-1]
    return None


async def _idle(_):
    await asyncio.Event().wait()


async def _run(world, opening, has_brokers):
    rng, witness = world.rng, Witness(world)
    world.after_change = witness.after_change
    size = rng.randint(9, 20) if rng.random() < 0.02 else rng.choice(_SIZES)
    unscoped = rng.randint(2, size - 1) if rng.random() < 0.4 else size
    hosts = await world.cluster(size, [rng.choice(SCOPES) for _ in range(size - unscoped)])
    await world.make_admin(hosts[1])
    liar = await world.add("liar", "reader", ()) if rng.random() < 0.2 else None
    await world.settle()
    if liar:
        del world.hosts["liar"]
        _corrupt(liar, silent=rng.random() < 0.5)

    # Each run leaves some faults out, or the rarer ones would always hide behind the others.
    actions, tasks, share = Actions(world, witness), [], rng.choice((0.15, 0.4, 0.6))
    if opening:
        member = await world.add("subject")
        await world.settle()
        with suppress(Refused):
            await opening(actions, *hosts[:2], member)
    faults = [fault for fault in actions.faults if rng.random() < share]
    faults += [partial(history, actions) for history in HISTORIES if rng.random() < 0.3]
    brokers = BrokerActions(actions)
    if has_brokers:
        with suppress(Refused):
            await brokers.set_up(hosts[0])
        faults += brokers.faults
    for _ in range(_STEPS):
        action = rng.choice(faults if faults and rng.random() < 0.35 else actions.work)
        if host := rng.choice(world.running or [None]):
            tasks.append(asyncio.create_task(_attempt(action, host)))
        await asyncio.sleep(rng.choice((0, 0.001, 0.02, 0.2, 0.5, 2)))
        await witness.check_health()
        assert not world.errors, world.errors[0]

    await asyncio.gather(*tasks)
    brokers.heal()
    world.network.weather = Weather(size_limit=world.network.weather.size_limit)
    for host in world.hosts.values():
        host.skew_s, host.service.rotation._after_s = 0, None
        await host.set_online(True)
    try:
        await actions.roots.finish()
        await check_run(world, witness, liar)
    finally:
        if liar and liar.node:
            await liar.crash()
    return world.network.trace.hexdigest()


async def _attempt(action, host):
    with suppress(Refused):
        if host.node:
            await action(host)


def _corrupt(host, *, silent):
    """Make a member announce made-up digests, then answer with more of them or not at all."""
    protocol = host.node.replication.protocol
    session, state, answer = protocol.session, protocol._state, protocol._answer
    session._state = lambda peer: replace(state(peer), roots=(os.urandom(32), os.urandom(32)))

    def lie(peer, request, now):
        if isinstance(request, Ping) or not (silent or isinstance(request, Ask)):
            answer(peer, request, now)
        elif not silent:
            parts = tuple(Part(f"{digit:x}", 1000, os.urandom(8)) for digit in range(16))
            wrong = Digests(request.request, os.urandom(32), (parts,) * len(request.prefixes))
            session.send(peer, wrong)

    protocol._answer = lie
