"""Predicate contracts: how many values a predicate has, and when two of them are the same."""

import copy
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta, Struct

from replica.memory import normalizers
from replica.memory.records import Claim, Key
from replica.memory.values import Json, canonical, check_value, key_part, ref_digest

log = logging.getLogger(__name__)

MAX_SAMPLES = 64
LINK_PREFIX = "replica:"
Normalize = Callable[[Json], Json]
Equal = Callable[[Json, Json], bool]


class Sample(Struct, frozen=True):
    """What the admin's functions made of one value. Every replica must get the same."""

    value: Json
    normalized: Json
    group: int
    """The position of the first sample that it equals."""


class Contract(Struct, frozen=True):
    """The body of a `ContractSet` op. The highest (version, op id) per predicate holds."""

    predicate: str
    version: Annotated[int, Meta(ge=0, le=2**62)] = 0
    multi: bool = False
    normalize: str | None = None
    equal: str | None = None
    normalize_ref: bool = False
    samples: Annotated[tuple[Sample, ...], Meta(max_length=MAX_SAMPLES)] = ()

    def __post_init__(self) -> None:
        if key_part(self.predicate, "predicate") != self.predicate:
            raise ValueError("`predicate` is not in NFC")
        for sample in self.samples:
            check_value(sample.value, "samples")
            check_value(sample.normalized, "samples")


DEFAULTS = {name: Contract(name, multi=True) for name in ("note", "relation")}


@dataclass(frozen=True)
class Functions:
    """The normalizers and equalities that this replica has, by name."""

    normalizers: Mapping[str, Normalize] = field(default_factory=lambda: normalizers.BUILT_IN)
    equalities: Mapping[str, Equal] = field(default_factory=dict)


def apply(normalize: Normalize, value: Json) -> tuple[Json, str | None]:
    """The normalized value; or the value as it is, and why the function could not read it."""
    try:
        result = normalize(value if isinstance(value, str) else copy.deepcopy(value))
        check_value(result, "the result")
    except Exception as error:  # noqa: BLE001 - a plug-in's failure must not stop admission
        return value, str(error) or type(error).__name__
    return result, None


def group_values(values: Sequence[Json], equal: Equal | None) -> list[int]:
    """For each value, the position of the first one that it equals."""
    firsts: dict[str, int] = {}
    leaders: list[int] = []
    groups = []
    for at, value in enumerate(values):
        spelling = canonical(value)
        if spelling not in firsts:
            same = (i for i in leaders if _holds(equal, values[i], value)) if equal else iter(())
            firsts[spelling] = next(same, at)
            if firsts[spelling] == at:
                leaders.append(at)
        groups.append(firsts[spelling])
    return groups


def _holds(equal: Equal, left: Json, right: Json) -> bool:
    try:
        return bool(equal(copy.deepcopy(left), copy.deepcopy(right)))
    except Exception as error:  # noqa: BLE001 - values that can't be compared stay in conflict
        log.warning("a custom equality raised %s, so two values differ", type(error).__name__)
        return False


def take_samples(
    values: Sequence[Json], normalize: Normalize | None, equal: Equal | None
) -> tuple[Sample, ...]:
    normalized = [apply(normalize, value)[0] if normalize else value for value in values]
    return tuple(map(Sample, values, normalized, group_values(normalized, equal)))


@dataclass(frozen=True)
class Rule:
    """A contract, bound to this replica's functions."""

    contract: Contract
    normalize: Normalize | None = None
    equal: Equal | None = None
    ref_normalizers: Mapping[str, Normalize] = field(default_factory=dict)
    """Every normalizer that the predicate has had. Its claims answer to a ref under each."""
    problem: str | None = None
    """Why this replica can't honour the contract. Its keys are then left unresolved."""

    def normalized(self, value: Json) -> Json:
        return apply(self.normalize, value)[0] if self.normalize else value

    def complaint(self, value: Json) -> str | None:
        why = apply(self.normalize, value)[1] if self.normalize else None
        name = self.contract.normalize
        return why and f"the `{name}` normalizer left the value as it is, because {why}"

    def groups(self, values: Iterable[Json]) -> list[int]:
        return group_values([self.normalized(value) for value in values], self.equal)

    def refs(
        self, key: Key, value: Json, context: Mapping[str, str] | None = None
    ) -> dict[str | None, bytes]:
        """The value's refs in just that context: under None, and under each normalizer."""
        parts = key.namespace, key.subject, key.predicate
        found: dict[str | None, bytes] = {None: ref_digest(*parts, value, None, context)}
        for name, normalize in self.ref_normalizers.items():
            found[name] = ref_digest(*parts, apply(normalize, value)[0], name, context)
        return found

    def own_refs(self, claim: Claim) -> list[bytes]:
        return [*self.refs(claim.key, claim.value, claim.context).values()]

    def banning_refs(self, claim: Claim) -> list[bytes]:
        """A ref without a context bans the value in every one."""
        everywhere = [*self.refs(claim.key, claim.value).values()]
        return everywhere + self.own_refs(claim) if claim.context else everywhere

    def lasting_ref(self, claim: Claim) -> bytes:
        """The ref that the claims which say the same share, however they spell the value."""
        refs = self.refs(claim.key, claim.value, claim.context)
        return refs.get(self.contract.normalize) or refs[None]

    def shown_ref(self, refs: Mapping[str | None, bytes]) -> bytes:
        name = self.contract.normalize if self.contract.normalize_ref else None
        return refs.get(name) or refs[None]


_PLAIN = Rule(Contract("*"))


class Registry:
    """The rule for each predicate."""

    def __init__(
        self, contracts: Mapping[bytes, Contract] | None = None, functions: Functions | None = None
    ) -> None:
        """`contracts` are all that count, current or not, by op id."""
        history: defaultdict[str, list[Contract]] = defaultdict(list)
        for _, contract in sorted((contracts or {}).items(), key=lambda e: (e[1].version, e[0])):
            history[contract.predicate].append(contract)
        self._set = frozenset(history)
        self.rules = {name: Rule(contract) for name, contract in DEFAULTS.items()}
        for predicate, versions in history.items():
            self.rules[predicate] = _bind(versions, functions or Functions())

    def __getitem__(self, predicate: str) -> Rule:
        return self.rules.get(predicate, _PLAIN)

    def is_set_by_an_admin(self, predicate: str) -> bool:
        return predicate in self._set

    def terms(self, predicate: str) -> tuple[object, ...]:
        """Equal for two predicates whose values are compared alike."""
        c, is_link = self[predicate].contract, predicate.startswith(LINK_PREFIX)
        is_fixed = not c.multi and predicate in self._set
        return c.multi, c.normalize, c.equal, is_fixed, is_link and predicate


def _bind(versions: Sequence[Contract], functions: Functions) -> Rule:
    current = versions[-1]
    usable: dict[str, Normalize] = {}
    problems = []
    for contract in versions:
        # Earlier normalizers still matter: refs that were made with them may be in retractions.
        if (name := contract.normalize) is None:
            continue
        normalize = functions.normalizers.get(name)
        if normalize is None:
            problems.append(f"the normalizer `{name}` is not installed here")
        elif any(
            canonical(apply(normalize, sample.value)[0]) != canonical(sample.normalized)
            for sample in contract.samples
        ):
            problems.append(f"the normalizer `{name}` gives other results here than for the admin")
        else:
            usable[name] = normalize
    equal = functions.equalities.get(current.equal) if current.equal else None
    if current.equal and equal is None:
        problems.append(f"the equality `{current.equal}` is not installed here")
    elif equal and group_values([s.normalized for s in current.samples], equal) != [
        sample.group for sample in current.samples
    ]:
        problems.append(
            f"the equality `{current.equal}` gives other results here than for the admin"
        )
        equal = None
    normalize = usable.get(current.normalize) if current.normalize else None
    return Rule(current, normalize, equal, usable, problems[0] if problems else None)
