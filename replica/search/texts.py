"""What search reads in a claim."""

from typing import NamedTuple

from replica.api.writes import SEARCH_TEXT
from replica.memory.links import KINDS
from replica.memory.records import Claim
from replica.memory.values import as_text
from replica.search import words
from replica.store.bodies import ClaimAdded

SELF_CONTAINED = ("note", "langgraph_item")
"""Predicates whose values say it all, and whose subjects are only where they are filed."""


class Parts(NamedTuple):
    subject: str
    predicate: str
    value: str

    @property
    def is_prose(self) -> bool:
        return not self.subject or self.predicate in SELF_CONTAINED

    @property
    def sentence(self) -> str:
        """For a model to read."""
        if self.is_prose:
            return self.value.strip()
        return f"{self.subject} {words.spaced(self.predicate)}: {self.value}"


def parts(claim: ClaimAdded | Claim) -> Parts:
    key = claim.key if isinstance(claim, Claim) else claim
    if key.predicate in KINDS:
        return Parts("", "", "")
    if claim.provenance and isinstance(chosen := claim.provenance.get(SEARCH_TEXT), str):
        return Parts("", "", chosen)
    return Parts(key.subject, key.predicate, as_text(claim.value))
