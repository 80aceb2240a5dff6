"""Checks the ends of a new link, and turns claim ids into refs."""

from replica.api.writes import AddLinkRequest
from replica.errors import ReplicaError, invalid
from replica.facts.rows import Rows
from replica.memory import links
from replica.memory.contracts import LINK_PREFIX
from replica.memory.records import Claim
from replica.memory.values import ref_to_text


def ends(rows: Rows, request: AddLinkRequest) -> tuple[str, str]:
    if request.kind in links.OF_VALUES:
        a, b = _ref(rows, request, "a", request.a), _ref(rows, request, "b", request.b or "")
        if a == b:
            raise invalid("`a` and `b` claim the same value of the same key")
        return a, b
    if request.kind != "same_subject":
        for name in (request.a, request.b or ""):
            if name.startswith(LINK_PREFIX):
                raise invalid(f"`{name}` is reserved for links, and can't be linked itself")
    return request.a, request.b or ""


def _ref(rows: Rows, request: AddLinkRequest, field: str, claim_id: str) -> str:
    if (claim := rows.find(claim_id, field, Claim)) is None:
        raise ReplicaError("not_found", f"`{field}`: this replica holds no claim {claim_id}")
    if claim.key.namespace != request.namespace:
        raise invalid(f"`{field}` is a claim in another namespace, and a link acts only in its own")
    return ref_to_text(rows.registry[claim.key.predicate].lasting_ref(claim))
