"""`claim`, `correct` and `retract`, and the `evidence` that claims cite."""

from datetime import datetime
from typing import Annotated, Any

import typer

from replica.api.writes import Claimed, Corrected
from replica.cli import options as opt
from replica.cli.option_groups import From
from replica.cli.output import count, say, show, warn
from replica.cli.showing import print_near
from replica.client.calls import ClaimOptions
from replica.memory.values import Json

Observed = Annotated[datetime | None, opt.time_option("When it was observed, if not now.")]
Cited = Annotated[list[str] | None, typer.Option(metavar="ID", help="From `replica evidence`.")]
Inputs = Annotated[list[str] | None, typer.Option(metavar="ID", help="A claim that it rests on.")]
Sources = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="A URL, a path, or lines such as a.py:10-14."),
]
Agent = Annotated[str | None, typer.Option(help="The agent that says so, as provenance.")]
Statement = tuple[str, str, str, Json]


def _statement(
    namespace: opt.Namespace,
    subject: opt.Word,
    predicate: opt.Word,
    value: Annotated[
        str, typer.Argument(help="Text, or JSON with --json-value.", show_default=False)
    ],
    json_value: opt.JsonValue = False,
) -> Statement:
    opt.not_options(namespace, subject, predicate, value)
    return namespace, subject, predicate, opt.value_of(value, json_value)


def _options(
    waiting: opt.Waiting,
    context: opt.Context,
    confidence: Annotated[float, typer.Option(min=0, max=1)] = 1.0,
    timestamp: Observed = None,
    evidence: Cited = None,
    agent: Agent = None,
    valid_from: Annotated[datetime | None, opt.time_option("When it starts to hold.")] = None,
    valid_until: Annotated[datetime | None, opt.time_option("When it stops holding.")] = None,
    ttl: Annotated[float | None, opt.duration_option("How long it holds, such as 30d.")] = None,
    derived_from: Inputs = None,
    source: Sources = None,
) -> ClaimOptions:
    return ClaimOptions(
        confidence=confidence,
        timestamp=timestamp,
        evidence_ids=evidence or (),
        provenance={"agent": agent} if agent else {},
        valid_from=valid_from,
        valid_until=valid_until,
        ttl=ttl,
        context=context,
        derived_from=derived_from or (),
        sources=source or (),
        wait_for=waiting["wait_for"],
        timeout=waiting["timeout"],
    )


Said = Annotated[Statement, From(_statement)]
Options = Annotated[ClaimOptions, From(_options)]


def report(result: Claimed) -> None:
    colour = {"active": "green", "conflict": "yellow", "suppressed": "red"}[result.status]
    say(f"{result.claim_id}  {result.status}", colour)
    if isinstance(result, Corrected):
        say(f"Retracted {count(len(result.retracted), 'rival claim')}.")
    if result.status == "conflict":
        say("Another value is claimed too. `replica get` shows both.", err=True)
    warn(result.warnings)
    print_near(result.near)


def claim(client: opt.Writing, said: Said, options: Options, as_json: opt.AsJson = False) -> None:
    """Assert a value. A rival value becomes a conflict, and is never overwritten."""
    show(client.claim(*said, **options), as_json, report)


def correct(
    client: opt.Writing,
    said: Said,
    reason: opt.Why,
    options: Options,
    as_json: opt.AsJson = False,
) -> None:
    """Assert a value, and retract the rival claims that this replica sees."""
    show(client.correct(*said, reason, **options), as_json, report)


def retract(
    client: opt.Writing,
    target: Annotated[
        list[str], typer.Argument(metavar="CLAIM_ID | --value NS SUBJECT PREDICATE VALUE")
    ],
    reason: opt.Why,
    waiting: opt.Waiting,
    context: opt.Context,
    by_value: Annotated[
        bool, typer.Option("--value", help="Retract the value for good, later claims included.")
    ] = False,
    json_value: opt.JsonValue = False,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="Needed for a claim not yet seen here.")
    ] = None,
    agent: Agent = None,
    as_json: opt.AsJson = False,
) -> None:
    """Retract one claim by its id, or a value for good."""
    opt.not_options(*target)
    if len(target) != (4 if by_value else 1):
        raise typer.BadParameter("give one CLAIM_ID, or --value and NS SUBJECT PREDICATE VALUE")
    if by_value:
        namespace, subject, predicate, text = target
        value = opt.value_of(text, json_value)
        key: dict[str, Any] = {"subject": subject, "predicate": predicate, "value": value}
    else:
        key = {"target_claim_id": target[0]}
    key["provenance"] = {"agent": agent} if agent else {}
    result = client.retract(reason=reason, namespace=namespace, context=context, **key, **waiting)
    show(result, as_json, result.op_id)
    warn(result.warnings)


def evidence(
    client: opt.Connected,
    namespace: opt.Namespace,
    pointer: Annotated[str, typer.Argument(help="A URL, a path, a ticket.", show_default=False)],
    waiting: opt.Waiting,
    meta: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="quality=verified|primary|secondary|unverified"),
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Record evidence, and print the id by which claims can cite it."""
    metadata = opt.pairs(meta, "--meta")
    result = client.evidence(namespace, pointer, metadata, **waiting)
    show(result, as_json, result.evidence_id)
