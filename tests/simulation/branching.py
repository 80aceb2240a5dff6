"""What agents do in branches. The property test plays these too, without a network."""

import asyncio

from crypto.ids import from_text
from tests.simulation.checks import KEYS
from tests.simulation.refusals import LEAVING, NO_KEY, Refused, may_meet

BRANCHES = "p", "q"
REFUSALS = (
    NO_KEY,
    LEAVING,
    ("not_permitted", "outside this replica's scope"),
    ("not_found", "holds anything here"),
    ("not_found", "holds no claim"),
    ("invalid_request", "neither holds nor withdraws"),
    ("refused", "takes many values"),
    ("refused", "take that too"),
)
_LINKS = ("same_subject", "x", "y"), ("same_predicate", "is", "was"), ("many_values", "was")


async def speculate(rng, memory):
    """One write. Returns the id of the claim that it made, if it made one."""
    key, value, act = rng.choice(KEYS[:5]), rng.choice("abcd"), rng.randrange(8)
    seen = [c for one in KEYS[:4] for c in (await memory.get(*one)).claims]
    rng.shuffle(seen)
    if act < 2 or not seen:
        made = await memory.claim(*key, value, context=rng.choice([{}, {}, {"env": "a"}]))
    elif act < 4:
        made = await memory.correct(*key, value, "tried")
    elif act == 4:
        made = await memory.claim("one", *key[1:], value, derived_from=[seen[0].claim_id])
    elif act == 5:
        links = [c for c in (await memory.view("one")).selected if ":" in c.key.predicate]
        await memory.retract(rng.choice([*links, seen[0]]).claim_id, namespace="one", reason="no")
        return None
    else:
        ids = [*{c.claim_ref: c.claim_id for c in seen}.values()][:2]
        of_values = [(kind, *ids) for kind in ("contradicts", "same_value")] * 2 * (len(ids) - 1)
        made = await memory.link("one", *rng.choice([*_LINKS, *of_values]), reason="it seems")
    return made.claim_id


async def finish(rng, memory, branch):
    if rng.random() < 0.25:
        await memory.discard_branch("one", branch, "no good")
        return ()
    added = [claim.claim_id for claim in (await memory.diff_branch("one", branch)).added]
    only = [rng.choice(added)] if added and rng.random() < 0.4 else None
    return (await memory.merge_branch("one", branch, only=only)).added


class BranchActions:
    def __init__(self, world, witness):
        self.world, self.witness, self.rng = world, witness, world.rng

    @may_meet(*REFUSALS)
    async def speculate(self, host):
        node = host.node
        claim_id = await speculate(self.rng, host.branch(self.rng.choice(BRANCHES)))
        if claim_id and host.node is node:
            self.witness.acknowledge(host, from_text(claim_id))

    @may_meet(*REFUSALS)
    async def _finish(self, host, branch):
        node, added = host.node, await finish(self.rng, host, branch)
        for claim in added if host.node is node else ():
            self.witness.acknowledge(host, from_text(claim.claim_id))

    async def finish(self, host):
        """Often on two hosts at once."""
        hosts, branch = (
            {host: None, self.rng.choice(self.world.running): None},
            self.rng.choice(BRANCHES),
        )
        for outcome in await asyncio.gather(
            *(self._finish(h, branch) for h in hosts), return_exceptions=True
        ):
            if outcome is not None and not isinstance(outcome, Refused):
                raise outcome
