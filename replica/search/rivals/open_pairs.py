"""Which two claims could disagree unnoticed, as the database has them now."""

from itertools import product

from replica.api.reads import Suspect
from replica.facts import changes
from replica.facts.across import links
from replica.facts.reading import Reading
from replica.memory import contexts
from replica.memory.links import OF_VALUES, Spellings
from replica.memory.records import Claim
from replica.memory.values import ref_to_text
from replica.search import texts
from replica.search.rivals.pairs import Row


def can_disagree(spellings: Spellings, a: Claim, b: Claim) -> bool:
    if a.key.namespace != b.key.namespace or not contexts.overlap(a.context, b.context):
        return False
    if spellings.group(a.key) != spellings.group(b.key):
        return True
    # Under one key they are a conflict already, or just two of its many values.
    are_prose = texts.parts(a).is_prose and texts.parts(b).is_prose
    return are_prose and spellings.takes_many(a.key.predicate)


def can_be_suspects(spellings: Spellings, a: Claim, b: Claim) -> bool:
    """One value of many is too little to guess from."""
    return can_disagree(spellings, a, b) and not any(
        spellings.takes_many(c.key.predicate) and not texts.parts(c).is_prose for c in (a, b)
    )


def is_linked(reading: Reading, a: Claim, b: Claim) -> bool:
    """Whether a link has said how the two stand."""
    if not reading.has_link(namespace := a.key.namespace):
        return False
    ours, theirs = refs_of(reading, a), refs_of(reading, b)
    return bool(reading.sameness([a]).of(a).intersection(theirs)) or any(
        links.between(reading.db, namespace, *ends) for ends in product(OF_VALUES, ours, theirs)
    )


def refs_of(reading: Reading, claim: Claim) -> list[str]:
    return [ref_to_text(ref) for ref in reading.registry[claim.key.predicate].own_refs(claim)]


def claims_of(reading: Reading, row: Row) -> tuple[Claim, Claim] | None:
    """The earlier and the later, if both hold now."""
    b = changes.claim_of(reading, row.newer)
    a = changes.claim_of(reading, row.older, b.context) if b else None
    if not (a and b):
        return None
    return (a, b) if a.claim_id < b.claim_id else (b, a)


def suspect(reading: Reading, row: Row) -> Suspect | None:
    """None if it has been settled."""
    if (both := claims_of(reading, row)) is None or is_linked(reading, *both):
        return None
    is_possible = can_disagree if row.judged_by else can_be_suspects
    if not is_possible(reading.spellings(both[0].key.namespace), *both):
        return None
    return Suspect(*both, min(1.0, row.position[0]), row.judged_by)
