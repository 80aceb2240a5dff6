"""Links: claims that say how other claims are to be read. Order of arrival never matters."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Literal, NamedTuple, get_args

from replica.limits import MAX_SPELLINGS
from replica.memory.contracts import LINK_PREFIX, Registry
from replica.memory.records import Claim, Key
from replica.memory.unicode import fold
from replica.memory.values import REF, Json, canonical, key_part, ref_to_text

Kind = Literal[
    "same_subject",
    "same_predicate",
    "contradicts",
    "compatible",
    "many_values",
    "same_value",
    "pinned",
]
KINDS: dict[str, Kind] = {LINK_PREFIX + kind: kind for kind in get_args(Kind)}
"""By predicate."""
OF_VALUES: tuple[Kind, ...] = ("contradicts", "compatible", "same_value")
"""Their ends are refs, so they outlive any one claim of a value. The others' are spellings."""
OVERRULED = "the link has no effect, because it would join values that are linked as contradicting"


class Link(NamedTuple):
    claim_id: str
    kind: Kind
    a: str
    b: str
    """Empty for `many_values`."""


def in_order(kind: Kind, *ends: str) -> list[str]:
    """A pin's are a subject and a predicate. Any other link says the same either way round."""
    return [*ends] if kind == "pinned" else sorted(filter(None, ends))


def statement(kind: Kind, a: str, b: str) -> tuple[str, str, Json]:
    """A link's subject, predicate and value. Each pair has a key of its own, either way round."""
    value = dict(zip("ab", in_order(kind, a, b), strict=False))
    return f"link-{sha256(canonical(value).encode()).hexdigest()[:16]}", LINK_PREFIX + kind, value


def read(claim_id: str, predicate: str, value: Json) -> Link | None:
    """None if the claim is not a link. Raises ValueError if it is a malformed one."""
    if (kind := KINDS.get(predicate)) is None:
        return None
    names = "a" if kind == "many_values" else "ab"
    ends = [value.get(name) if isinstance(value, dict) else None for name in names]
    for name, end in zip(names, ends, strict=True):
        if not isinstance(end, str):
            raise ValueError(f"a `{kind}` link needs a value with `{name}`, as text")
        if kind in OF_VALUES and not REF.fullmatch(end):
            raise ValueError(f"`{name}` of a `{kind}` link must be a claim_ref")
    checked = (key_part(str(end), name) for name, end in zip(names, ends, strict=True))
    first, *rest = in_order(kind, *checked)
    if [first] == rest and kind != "pinned":
        raise ValueError("`a` and `b` are the same")
    return Link(claim_id, kind, first, "".join(rest))


def parse(claim_id: str, predicate: str, value: Json) -> Link | None:
    """A malformed link is a claim like any other, and links nothing."""
    try:
        return read(claim_id, predicate, value)
    except ValueError:
        return None


def among(claims: Iterable[Claim]) -> Iterator[tuple[Claim, Link]]:
    for claim in claims:
        if link := parse(claim.claim_id, claim.key.predicate, claim.value):
            yield claim, link


class Spellings:
    """What the active links of one namespace make of its subjects and predicates."""

    def __init__(self, links: Iterable[Link], registry: Registry) -> None:
        self.registry = registry
        self.subjects: dict[str, tuple[str, ...]] = {}
        self.predicates: dict[str, tuple[str, ...]] = {}
        """Each linked spelling, with all of its group, in order."""
        self.many: set[str] = set()
        self.skipped: dict[str, str] = {}
        """Why a link has no effect, by its claim's id."""
        for link in sorted(links):
            if why := self._apply(link):
                self.skipped[link.claim_id] = f"the link has no effect, because {why}"
        self.many = {name for one in self.many for name in self.predicates.get(one, (one,))}

    def _apply(self, link: Link) -> str | None:
        terms = self.registry.terms
        if link.kind == "many_values":
            if self.registry.is_set_by_an_admin(link.a):
                return f"an admin's contract covers `{link.a}`"
            self.many.add(link.a)
        elif link.kind == "same_subject":
            return _join(self.subjects, link)
        elif link.kind == "same_predicate":
            if terms(link.a) != terms(link.b):
                return f"`{link.a}` and `{link.b}` are under different contracts"
            return _join(self.predicates, link)
        return None

    def of(self, key: Key) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The subjects and predicates that are read as this key. A link's own key has no other."""
        if key.predicate in KINDS:
            return (key.subject,), (key.predicate,)
        subjects = self.subjects.get(key.subject, (key.subject,))
        return subjects, self.predicates.get(key.predicate, (key.predicate,))

    def group(self, key: Key) -> tuple[str, str, str]:
        subjects, predicates = self.of(key)
        return key.namespace, subjects[0], predicates[0]

    def spelled_like(self, name: str) -> Collection[str]:
        """The subjects that are linked to one which differs from a name only as near keys do."""
        return self._by_fold.get(fold(name), ()) if self.subjects else ()

    @cached_property
    def _by_fold(self) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {}
        for name, group in self.subjects.items():
            found.setdefault(fold(name), set()).update(group)
        return found

    def differences(self, other: "Spellings") -> tuple[set[str], set[str]]:
        """The subjects and the predicates that the two read differently."""
        subjects = {name for name, _ in self.subjects.items() ^ other.subjects.items()}
        predicates = {name for name, _ in self.predicates.items() ^ other.predicates.items()}
        return subjects, predicates | self.many ^ other.many

    def touches(self, subject: str, predicate: str) -> bool:
        return subject in self.subjects or predicate in self.predicates or predicate in self.many

    def takes_many(self, predicate: str) -> bool:
        return self.registry[predicate].contract.multi or predicate in self.many


def _join(groups: dict[str, tuple[str, ...]], link: Link) -> str | None:
    joined = tuple(sorted({*groups.get(link.a, (link.a,)), *groups.get(link.b, (link.b,))}))
    if len(joined) > MAX_SPELLINGS:
        return f"it would join more than {MAX_SPELLINGS} spellings"
    groups.update(dict.fromkeys(joined, joined))
    return None


class Sameness:
    """Which values of one namespace some active `same_value` links make one fact.

    Links join refs into sets, through values that have gone too. A set that holds both ends of a
    `contradicts` link joins nothing, since no order of links could say which of them is wrong.
    """

    def __init__(self, links: Iterable[Link], registry: Registry) -> None:
        self._registry = registry
        linked, at_odds = defaultdict[str, set[str]](set), list[Link]()
        for link in links:
            if link.kind == "same_value":
                linked[link.a].add(link.b)
                linked[link.b].add(link.a)
            elif link.kind == "contradicts":
                at_odds.append(link)
        sets: dict[str, frozenset[str]] = {}
        for ref in linked:
            if ref not in sets:
                joined = _reached(linked, ref)
                sets.update(dict.fromkeys(joined, joined))
        void = {sets[link.a] for link in at_odds if link.b in sets.get(link.a, ())}
        self.sets = {ref: joined for ref, joined in sets.items() if joined not in void}
        """Each joined ref, with all of its set."""

    def of(self, claim: Claim) -> frozenset[str]:
        """The refs that are one fact with the claim. Empty if no link joins it."""
        refs = self._registry[claim.key.predicate].own_refs(claim) if self.sets else ()
        return frozenset().union(*(self.sets.get(ref_to_text(ref), ()) for ref in refs))

    def groups(self, claims: Sequence[Claim], by_contract: Sequence[int]) -> tuple[int, ...]:
        """For each claim of a key, the position of the first that says the same."""
        if not self.sets:
            return tuple(by_contract)
        linked = defaultdict[str, set[str]](set)
        for claim, group in zip(claims, by_contract, strict=True):
            for ref in self._registry[claim.key.predicate].own_refs(claim):
                if joined := self.sets.get(ref_to_text(ref)):
                    linked[name := min(joined)].add(str(group))
                    linked[str(group)].add(name)
        firsts: dict[str, int] = {}
        for group in sorted(set(by_contract)):
            if str(group) not in firsts:
                firsts.update(dict.fromkeys(_reached(linked, str(group)), group))
        return tuple(firsts[str(group)] for group in by_contract)


def _reached(linked: defaultdict[str, set[str]], start: str) -> frozenset[str]:
    found, waiting = {start}, [start]
    while waiting:
        new = linked[waiting.pop()] - found
        found |= new
        waiting += new
    return frozenset(found)
