"""How facts, claims and ops are shown."""

from collections.abc import Iterable, Sequence

from replica.api.membership import OpSummary
from replica.api.reads import Citation, Fact, Near, Read, Source
from replica.cli.output import name_of, rivals, say, short, show, spell, table, warn, when
from replica.client.blocking import Client
from replica.memory.materialize import ONLY_THE_TYPE
from replica.memory.records import Claim, Conflict, Key, Retraction, Stale

_EXIT_CODES = {"unresolved": 3, "absent": 4}
_COLOURS = {"agreed": "green", "resolved": "yellow", "unresolved": "red", "absent": None}
_CLAIMS_SHOWN = 20
_EXAMPLE_CHARS = 100


def source_of(said: Claim | Retraction) -> str:
    agent = said.provenance.get("agent")
    return said.author + (f" (agent {agent})" if agent else "")


def print_claims(
    claims: Iterable[Claim], selected: Iterable[str] = (), key: Key | None = None
) -> None:
    """Each value comes up once before any comes up again, so repetition can't bury a rival."""
    chosen, seen = set(selected), set()
    firsts: list[Claim] = []
    repeats: list[Claim] = []
    for claim in claims:
        is_new = claim.claim_id in chosen or claim.claim_ref not in seen
        (firsts if is_new else repeats).append(claim)
        seen.add(claim.claim_ref)
    shown = firsts + repeats[: max(0, _CLAIMS_SHOWN - len(firsts))]
    for claim in shown:
        where = "".join(f"  {name}={value}" for name, value in claim.context.items())
        under = "" if claim.key == key else f"{claim.key.subject} / {claim.key.predicate}: "
        until = f"  until {when(claim.valid_until)}" if claim.valid_until else ""
        say(
            f"  {'*' if claim.claim_id in chosen else '-'} {under}{spell(claim.value)}{where}  "
            f"by {source_of(claim)}  confidence {claim.confidence:g}  "
            f"{when(claim.timestamp)}{until}  {short(claim.claim_id)}"
        )
    if hidden := len(firsts) + len(repeats) - len(shown):
        say(f"  and {hidden:,} more of the same values")


def print_support(conflict: Conflict | None) -> None:
    if conflict and max(conflict.support, default=1) > 1:
        say(f"  Support: {rivals(conflict)}")


def print_dispute(dispute: Conflict) -> None:
    say(
        f"{dispute.key.namespace}: {dispute.reason} (link {short(dispute.link_id or '')})", "yellow"
    )
    print_claims(dispute.candidates)
    print_support(dispute)


def print_near(near: Iterable[Near]) -> None:
    for other in near:
        say(
            f"Nearly the same key: {name_of(other.key)}  {', '.join(map(spell, other.values))}",
            "yellow",
            err=True,
        )


def why_stale(stale: Stale) -> str:
    return ", ".join(f"{short(cause.claim_id)} is {cause.why}" for cause in stale.because)


def standing(cited: Source | Citation) -> str:
    state = f" {cited.state}" if cited.mark else ""
    moved = f", now at {cited.now_at}" if cited.now_at else ""
    return f"{cited.source}{state}{moved}" + (
        f" (of its input {short(cited.via)})" if cited.via else ""
    )


def outdated(sources: Iterable[Source]) -> list[str]:
    return [standing(one) for one in sources if one.state in ("changed", "gone") or one.now_at]


def warn_if_isolated(read: Read) -> None:
    if not (read.connected or read.alone):
        warn(["this replica is offline, so its peers may hold claims that it has not seen"])


def _print_fact(fact: Fact) -> None:
    explanation, values = fact.explanation, ", ".join(map(spell, fact.values))
    say(
        f"{name_of(fact.key)}: {fact.status}{'  ' + values if values else ''}",
        _COLOURS[fact.status],
    )
    if explanation.resolver:
        verb = "chose this" if fact.values else "abstained"
        say(f"In conflict. The {explanation.resolver} resolver {verb}: {explanation.reason}.")
    elif fact.status == "unresolved":
        say(f"Not resolved: {explanation.reason}.")
    if fact.conflict and fact.conflict.reason.endswith(ONLY_THE_TYPE):
        say(f"{ONLY_THE_TYPE.capitalize()}.")
    print_claims(fact.claims, explanation.selected, fact.key)
    print_support(fact.conflict)
    for dispute in fact.disputes:
        print_dispute(dispute)
    for stale in fact.stale:
        say(f"{spell(stale.value)} is stale: {why_stale(stale)}", "yellow")
    for one in fact.sources:
        colour = "yellow" if one.state in ("changed", "gone") else None
        say(f"Source of {short(one.claim_id)}: {standing(one)}", colour)
    print_near(fact.near)
    warn_if_isolated(fact.read)


def show_fact(fact: Fact, as_json: bool) -> int:
    """Returns the exit code."""
    show(fact, as_json, _print_fact)
    return _EXIT_CODES.get(fact.status, 0)


def print_ops(ops: tuple[OpSummary, ...], total: int) -> None:
    """A preview, on standard error so that --json stays clean."""
    rows = [
        (
            short(op.op_id),
            op.kind,
            op.namespace or "",
            op.summary or spell(op.body)[:_EXAMPLE_CHARS],
        )
        for op in ops
    ]
    table(("op", "kind", "namespace", "content"), rows, err=True)
    if rows and total > len(rows):
        say(f"and {total - len(rows):,} more", err=True)


def print_examples(claims: Sequence[Claim], total: int) -> None:
    """The same, for claims."""
    rows = (
        (short(c.claim_id), name_of(c.key), spell(c.value)[:_EXAMPLE_CHARS], source_of(c))
        for c in claims
    )
    table(("claim", "fact", "value", "by"), rows, err=True)
    if claims and total > len(claims):
        say(f"and {total - len(claims):,} more", err=True)


def remind(client: Client) -> None:
    for reminder in client.status().reminders:
        say(f"reminder: {reminder}", err=True)
