"""A program written against the first release. It uses every method of its client."""

import sys
from pathlib import Path

from replica import Client, ReplicaError

KEY = ("project", "deadline", "date")
home = Path(sys.argv[1])

with Client(home) as memory:
    watch = memory.watch()
    cited = memory.evidence("project", "calendar://1", {"quality": "primary"}).evidence_id
    first = memory.claim(*KEY, "monday", evidence_ids=[cited], ttl=3600)
    memory.batch(
        [
            dict(
                zip(("namespace", "subject", "predicate"), KEY, strict=True),
                type="claim",
                value="friday",
            )
        ]
    )
    memory.decide("project", "launch", select=first.claim_id)
    print(next(watch).type, memory.get_evidence(cited).pointer, memory.decisions().total)
    print(memory.get(*KEY).status, memory.conflicts().total, len(memory.view().explanations))
    print(memory.search("friday").items[0].disputed, memory.namespaces().items)
    last = memory.correct(*KEY, "sunday", "moved")
    memory.retract(last.claim_id, reason="cancelled")
    print(len(last.retracted), [entry.type for entry in memory.history(*KEY).items])
    print(memory.set_contract("tag", multi=True).version, memory.contracts().total)
    print(memory.compact(grace_s=0).kinds, memory.erase([cited], "tidy").ops)
    memory.backup(home.parent / "copy.db")
    memory.export_bundle(home.parent / "all.bundle")
    print(memory.import_bundle(home.parent / "all.bundle").added, memory.verify().ok)
    print(memory.invite().token[:4], memory.rotate_key().key == memory.status().key)
    print(memory.sync(0).peers, memory.set_online(False).online, memory.quarantine().total)
    print(memory.revoke("alpha", dry_run=True).dropped)
    try:
        memory.release(author="alpha")
    except ReplicaError as error:
        print(error.code)
    watch.close()
