"""A branch's claims, as documents for one query. The index holds those of namespaces alone."""

from functools import lru_cache

from replica.api.reads import RecentQuery, SearchQuery
from replica.facts import listing
from replica.facts.branches import layer as layers
from replica.facts.branches.layer import Layer
from replica.search import documents, texts
from replica.search.meaning.meaning import Meaning
from replica.search.ranking import Added
from replica.store.store import Store
from replica.times import to_us


@lru_cache(maxsize=16)
def _documents(layer: Layer) -> list[Added]:
    """One for each value that the branch has not withdrawn. They are checked again when shown."""
    kept = (
        c for c in layer.claims.values() if (c.key.namespace, c.claim_id) not in layer.withdrawn
    )
    found = []
    for claim in {claim.claim_ref: claim for claim in kept}.values():
        parts, seq = texts.parts(claim), layer.seqs[claim.claim_id]
        if (terms := documents.terms_of(parts)).strip():
            said = terms, frozenset(terms.split()), parts.sentence
            found.append(Added(-seq, claim.key.namespace, to_us(claim.timestamp), *said))
    return found


async def of(
    store: Store, meaning: Meaning, query: SearchQuery | RecentQuery
) -> tuple[list[Added], int]:
    """With how many claims the branch withdraws, which may each cost a page one hit."""
    if query.branch is None:
        return [], 0
    layer = await store.read(layers.load, query.branch)
    found = [one for one in _documents(layer) if listing.covers(query, one.namespace)]
    if isinstance(query, SearchQuery):
        found = [one for one in found if query.covers(one.namespace)]
        alike = await meaning.likeness_of_some(query.q, [one.text for one in found])
        found = [
            one._replace(likeness=alike[one.text]) if one.text in alike else one for one in found
        ]
    return found, len(layer.withdrawn)
