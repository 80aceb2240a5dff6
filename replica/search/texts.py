"""What search reads in a claim."""

from typing import NamedTuple

from replica.api.writes import SEARCH_TEXT
from replica.search import words
from replica.store.bodies import ClaimAdded

_SELF_CONTAINED = ("note", "langgraph_item")
"""Predicates whose values say it all, and whose subjects are only where they are filed."""


class Parts(NamedTuple):
    subject: str
    predicate: str
    value: str


def parts(claim: ClaimAdded) -> Parts:
    if claim.provenance and isinstance(chosen := claim.provenance.get(SEARCH_TEXT), str):
        return Parts("", "", chosen)
    return Parts(claim.subject, claim.predicate, words.as_text(claim.value))


def sentence(claim: ClaimAdded) -> str:
    """For a model to read."""
    subject, predicate, value = parts(claim)
    if not subject or predicate in _SELF_CONTAINED:
        return value.strip()
    return f"{subject} {words.spaced(predicate)}: {value}"
