"""`search`, `recent`, `nearby`, `similar` and `ask`."""

from datetime import datetime
from typing import Annotated

import typer

from replica.api.reads import Hit, Page, Path
from replica.cli import options as opt
from replica.cli.memory.get import Options
from replica.cli.output import count, more, name_of, rivals, say, short, show, spell, table
from replica.cli.showing import outdated
from replica.limits import DEFAULT_PATHS, MAX_EXACT_TOTAL


def _doubt(hit: Hit) -> str:
    if hit.conflict:
        return rivals(hit.conflict)
    return f"perhaps, by {', '.join(map(short, hit.suspects))}" if hit.suspects else ""


def _notes(hit: Hit) -> list[str]:
    return [*(["stale"] if hit.stale else []), *outdated(hit.sources)]


def _print_hits(page: Page[Hit]) -> None:
    rows = [
        (
            name_of(hit.claim.key),
            spell(hit.excerpt or hit.claim.value) + "".join(f"  ({note})" for note in _notes(hit)),
            _doubt(hit),
            short(hit.claim.claim_id),
        )
        for hit in page.items
    ]
    table(("fact", "value", "disputed", "claim"), rows)
    at_least = " or more" if page.total == MAX_EXACT_TOTAL else ""
    say(f"{count(page.total, 'claim')}{at_least} found.")
    more(page.next)


def search(
    client: opt.Reading,
    text: opt.Word,
    paging: opt.Paging,
    context: opt.Context,
    namespace: Annotated[str | None, typer.Option(metavar="NS")] = None,
    prefix: Annotated[str, typer.Option(help="Only namespaces that start with this.")] = "",
    as_json: opt.AsJson = False,
) -> None:
    """Search active claims, the best match first."""
    opt.not_options(text)
    page = client.search(text, namespace, prefix=prefix, context=context, **paging)
    show(page, as_json, _print_hits)


def recent(
    client: opt.Reading,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    since: Annotated[datetime | None, opt.time_option("Only what was observed since.")] = None,
    agent: Annotated[str | None, typer.Option(metavar="NAME", help="Only its claims.")] = None,
    as_json: opt.AsJson = False,
) -> None:
    """List active claims, the latest observed first."""
    show(client.recent(namespace, since=since, agent=agent, **paging), as_json, _print_hits)


def nearby(client: opt.Reading, claim_id: opt.Word, as_json: opt.AsJson = False) -> None:
    """Find the three facts that are nearest to a claim, whatever they say."""
    show(client.nearby(claim_id), as_json, _print_hits)


def similar(client: opt.Reading, claim_id: opt.Word, as_json: opt.AsJson = False) -> None:
    """Find the claims that seem to be about the same thing as one, and to say something else."""
    show(client.similar(claim_id), as_json, _print_hits)


def _print_paths(page: Page[Path]) -> None:
    for path in page.items:
        say(
            spell(path.value) + ("  (disputed)" if path.disputed else ""),
            "yellow" if path.disputed else "green",
        )
        for step in path.steps:
            doubt = f"  {step.status}: {rivals(step.conflict)}" if step.conflict else ""
            stale = "  (stale)" if step.stale else ""
            say(f"  {step.key.subject} / {step.key.predicate}: {spell(step.value)}{doubt}{stale}")
    if not page.items:
        say("The question names no subject of this namespace. Try `replica search`.")


def ask(
    client: opt.Reading,
    namespace: opt.Namespace,
    question: opt.Word,
    options: Options,
    limit: Annotated[int, typer.Option(help="The most answers.")] = DEFAULT_PATHS,
    as_json: opt.AsJson = False,
) -> None:
    """Answer a question that takes several facts, and show each step."""
    show(client.ask(namespace, question, limit=limit, **options), as_json, _print_paths)
