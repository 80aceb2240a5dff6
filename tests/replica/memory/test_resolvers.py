import pytest

from replica.memory.contracts import Registry
from replica.memory.materialize import materialize
from replica.memory.resolvers import RANKED, Decided
from replica.memory.view import build_view
from tests.support.records import NOW, claim, decision, evidence, retraction


def choice(records, resolver, prefer=()):
    resolver = RANKED.get(resolver, resolver)
    view = build_view(materialize(records, Registry(), NOW), resolver, prefer)
    assert len(view.surfaced_conflicts) == 1
    assert len(view.selected) + len(view.unresolved) == 1
    return view.selected[0].value if view.selected else None


VERIFIED = evidence("e", "verified")
FAVOURS_2 = retraction("r", target_claim_id="gone", supersedes_claim_id="2")
# In each row `b` wins on one criterion, and loses on the next.
RANKING = {
    "prefers": [claim("2", "a"), FAVOURS_2, claim("3", "b", agent="trusted")],
    "replacement": [claim("1", "a", cites=("e",)), VERIFIED, claim("2", "b"), FAVOURS_2],
    "evidence": [claim("1", "a"), claim("2", "b", cites=("e",), confidence=0.1), VERIFIED],
    "confidence": [claim("1", "a", confidence=0.5, at=9), claim("2", "b")],
    "later": [claim("1", "a"), claim("2", "a", by="b"), claim("3", "b", at=1)],
    "more members": [claim("1", "a"), claim("2", "b"), claim("3", "b", by="b")],
    "lowest claim id": [claim("2", "a"), claim("3", "a"), claim("1", "b")],
}


@pytest.mark.parametrize(("criterion", "records"), RANKING.items(), ids=RANKING)
def test_each_criterion_outranks_the_next_and_is_given_as_the_reason(criterion, records):
    view = build_view(materialize(records, Registry(), NOW), RANKED["heuristic"], ["trusted"])
    assert [chosen.value for chosen in view.selected] == ["b"]
    assert criterion in view.explanations[0].reason


@pytest.mark.parametrize(
    ("support", "chosen"),
    [
        ({"confidence": 0.8}, None),
        ({"confidence": 0.81}, "b"),
        ({"confidence": 0.75, "at": 300}, None),
        ({"confidence": 0.75, "at": 301}, "b"),
        ({"confidence": 0.75, "cites": ("e",)}, "b"),
    ],
)
def test_conservative_abstains_only_on_a_close_call(support, chosen):
    records = [claim("1", "a", confidence=0.75), claim("2", "b", **support), VERIFIED]
    assert choice(records, "conservative") == chosen


def test_repeating_a_claim_does_not_win():
    records = [claim(f"x{n}", "x", at=n / 10) for n in range(500)] + [claim("y", "y", at=5, by="b")]
    assert choice(records, "conservative") is None


def test_latest_goes_by_time_alone_and_strict_never_chooses():
    records = [claim("1", "a"), claim("2", "b", confidence=0.1, at=1)]
    assert (choice(records, "latest"), choice(records, "strict")) == ("b", None)


def test_decided_follows_its_own_scope_on_this_exact_conflict_if_the_decisions_agree():
    records = [claim("1", "a"), claim("2", "b")]
    about = {"conflict_id": materialize(records, Registry(), NOW).conflicts[0].conflict_id}
    for_a, for_b = (decision(n, "plan", **about, selected_claim_id=n) for n in "12")
    assert choice(records, Decided([for_b], "plan")) == "b"
    assert choice(records, Decided([for_b], "another plan")) is None
    assert choice(records, Decided([for_a, for_b], "plan")) is None
    assert choice([*records, claim("3", "c")], Decided([for_b], "plan")) is None


def test_a_resolver_that_raises_leaves_the_conflict_unresolved_and_is_logged(caplog):
    class Broken:
        name = "broken"

        def resolve(self, conflict, ranking):
            raise RuntimeError

    assert choice([claim("1", "a"), claim("2", "b")], Broken()) is None
    assert "'broken' failed" in caplog.text
