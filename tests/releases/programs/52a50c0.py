"""A program written against the second release. It uses what that added to the client."""

import sys
from pathlib import Path

from replica import Client, ReplicaError

KEY = ("project", "deadline", "date")
NS = KEY[0]

with Client(Path(sys.argv[1])) as memory:
    watch = memory.watch(NS)
    first = memory.claim(*KEY, "monday", context={"env": "prod"}, provenance={"agent": "planner"})
    plan = memory.claim(NS, "launch", "day", "tuesday", derived_from=[first.claim_id])
    fixed = memory.correct(*KEY, "friday", "moved", context={"env": "prod"})
    print(fixed.status, [next(watch).type for _ in range(5)])
    print([cause.why for item in memory.stale().items for cause in item.because])
    print(memory.get_claim(plan.claim_id).value, memory.get(*KEY, context={"env": "test"}).status)
    memory.claim(NS, "API", "port", 8080)
    near = memory.claim(NS, "api", "port", 9090)
    print([n.key.subject for n in near.near], memory.similar(near.claim_id).total)
    print(memory.suspects(NS).total, [hit.claim.value for hit in memory.recent(NS).items])
    link = memory.link(NS, "same_subject", "API", "api", reason="one service")
    print(memory.conflicts(prefix="pro").total, memory.search("port", under=NS).total)
    print(memory.ask(NS, "which day is the launch?").items[0].value, memory.paths("x", NS).total)
    memory.retract(link.claim_id, reason="two services", if_active=True)
    print([entry.type for entry in memory.history(*KEY).items])
    made = memory.create_token("agent", [NS], read_only=True)
    print(made.token[:4], memory.tokens().total, memory.revoke_token("agent").read_only)
    invited = memory.invite(uses=2, ephemeral_s=60, reads=[NS])
    print(memory.invitations().total, memory.cancel_invitation(invited.id).uses_left)
    root = memory.root()
    print(memory.pin_root(root.root, dry_run=True).pinned, memory.ready().status)
    purge = memory.compact(grace_s=0, expired=["*"], dry_run=True)
    print(purge.kinds, [entry.kind for entry in memory.audit().items])
    print(memory.rotate_all(0.1).pending, memory.status().reads)
    for refused in (
        lambda: memory.retract(link.claim_id, reason="again", if_active=True),
        lambda: memory.readmit(root.root),
    ):
        try:
            refused()
        except ReplicaError as error:
            print(error.code)
    watch.close()
