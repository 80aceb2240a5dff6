"""`review`, `suspects` and `judge`: claims that may disagree in other words."""

import sys
from typing import Annotated

import typer

from replica.api.reads import Page, Pair, Suspect
from replica.api.writes import Judged, VerdictKind
from replica.cli import options as opt
from replica.cli.memory.claim import Agent
from replica.cli.output import count, more, say, show, warn
from replica.cli.showing import print_claims
from replica.client.blocking import Client

_HOW = "Settle one with `replica judge NS ID ID replaces|contradicts|same_value|neither`."
_QUESTION = "[n]either, [c]ontradict, [s]ame, keep only [1] or [2], s[k]ip, [q]uit? "
_ANSWERS = {"n": "neither", "c": "contradicts", "s": "same_value", "1": "replaces", "2": "replaces"}


def _print_suspects(page: Page[Suspect]) -> None:
    for suspect in page.items:
        why = (
            f"judged by {suspect.judged_by}" if suspect.judged_by else f"score {suspect.score:.2f}"
        )
        say(f"{suspect.a.key.namespace}: {why}", "yellow")
        print_claims((suspect.a, suspect.b))
    say(f"{count(page.total, 'suspect')}.")
    if page.items:
        say(_HOW, err=True)
    more(page.next)


def suspects(
    client: opt.Reading,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the pairs of claims that may disagree in other words, the likeliest first."""
    show(client.suspects(namespace, **paging), as_json, _print_suspects)


def _print_pair(pair: Pair) -> None:
    say(f"{pair.a.key.namespace}:", "yellow")
    print_claims((pair.a, pair.b))


def _print_review(page: Page[Pair]) -> None:
    for pair in page.items:
        _print_pair(pair)
    say(f"{count(page.total, 'pair')} to review.")
    if page.items:
        say(f"{_HOW} With --ask, this command asks about each.", err=True)
    more(page.next)


def _print_judged(done: Judged) -> None:
    for ruling in done.results:
        if ruling.link_id:
            say(f"Linked. Retracting {ruling.link_id} undoes that.")
        elif ruling.verdict == "replaces":
            say(f"Retracted {count(len(ruling.retracted), 'claim')}.")
        else:
            say("Taken off this replica's queue.")
        warn(ruling.warnings)


def _answer() -> str:
    while True:
        print(_QUESTION, end="", file=sys.stderr, flush=True)
        answer = (sys.stdin.readline() or "q").strip().lower()
        if answer in (*_ANSWERS, "k", "q"):
            return answer


def _ask_about(client: Client, page: Page[Pair]) -> None:
    gone: set[str] = set()
    for pair in page.items:
        ids = [pair.a.claim_id, pair.b.claim_id]
        if not gone.isdisjoint(ids):
            continue
        _print_pair(pair)
        if (answer := _answer()) == "q":
            return
        if answer != "k":
            a, b = reversed(ids) if answer == "2" else ids
            done = client.judge(
                pair.a.key.namespace, [{"a": a, "b": b, "verdict": _ANSWERS[answer]}]
            )
            gone.update(done.results[0].retracted)
            _print_judged(done)


def review(
    client: opt.Connected,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    of_all: Annotated[bool, typer.Option("--all", help="Other replicas' pairs too.")] = False,
    ask: Annotated[bool, typer.Option("--ask", help="Ask for a verdict on each.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """List the near pairs of claims that nobody has seen together, the nearest first."""
    if ask and as_json:
        raise typer.BadParameter("give --ask or --json, not both")
    page = client.review(namespace, all=of_all, **paging)
    if ask:
        _ask_about(client, page)
        say(f"{count(client.review(namespace, all=of_all, limit=1).total, 'pair')} left to review.")
    else:
        show(page, as_json, _print_review)


def judge(
    client: opt.Writing,
    namespace: opt.Namespace,
    a: opt.Word,
    b: opt.Word,
    verdict: Annotated[VerdictKind, typer.Argument(metavar="VERDICT", show_default=False)],
    waiting: opt.Waiting,
    reason: Annotated[str | None, typer.Option(help="Why, for the history.")] = None,
    agent: Agent = None,
    as_json: opt.AsJson = False,
) -> None:
    """Say how two claims stand, by their ids.

    replaces retracts B in favour of A, contradicts and same_value link them, and neither takes
    them off this replica's queue.
    """
    said = {"a": a, "b": b, "verdict": verdict} | ({"reason": reason} if reason else {})
    done = client.judge(namespace, [said], provenance={"agent": agent} if agent else {}, **waiting)
    show(done, as_json, _print_judged)
