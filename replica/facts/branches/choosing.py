"""Whether a write belongs in the branch that its writer reads, though it names none."""

from contextlib import suppress

from msgspec import UNSET

from replica.api import writes as api
from replica.errors import ReplicaError
from replica.facts.branches.reading import BranchReading, reading_in
from replica.memory.links import OF_VALUES
from replica.memory.records import Claim, Key
from replica.store.transaction import Snapshot


def is_about(snapshot: Snapshot, branch: str, request: api.InBranch) -> bool:
    """It is if it names one of the branch's claims, or corrects or forgets one."""
    if not isinstance(reading := reading_in(snapshot, branch), BranchReading):
        return False
    if isinstance(request, api.BatchRequest):
        return any(is_about(snapshot, branch, write) for write in request.writes)
    for text in _ids(request):
        with suppress(ReplicaError):  # the write itself will name a bad id
            if (
                claim := reading.rows.find(text, "id", Claim)
            ) and claim.claim_id in reading.layer.claims:
                return True
    if isinstance(request, api.CorrectionRequest):
        keys = reading.keys(Key(request.namespace, request.subject, request.predicate))
        return any(map(reading.rows.added, keys))
    if isinstance(request, api.ForgetRequest) and request.subject and request.predicate:
        own = reading.rows.added(Key(request.namespace, request.subject, request.predicate))
        return any(request.value in (UNSET, claim.value) for claim in own)
    return False


def _ids(request: api.InBranch) -> list[str]:
    found = [getattr(request, name, None) for name in ("claim_id", "target_claim_id")]
    found += (*getattr(request, "derived_from", ()), *getattr(request, "rivals", ()))
    found.append(getattr(request, "payload", {}).get("selected_claim_id"))
    for pair in getattr(
        request, "verdicts", [request] if getattr(request, "kind", "") in OF_VALUES else ()
    ):
        found += getattr(pair, "a", None), getattr(pair, "b", None)
    return [text for text in found if isinstance(text, str)]
