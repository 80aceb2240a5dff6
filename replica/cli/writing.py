"""Commands that write to memory."""

from datetime import datetime
from typing import Annotated

import typer
from msgspec import UNSET

from replica.api.writes import Claimed, Corrected
from replica.cli import options as opt
from replica.cli.options import AsJson, Namespace, Timeout, Why, Word
from replica.cli.output import count, say, show, warn
from replica.client.calls import ClaimOptions

app = typer.Typer()
_PANEL = "Write"

Value = Annotated[str, typer.Argument(help="Text, or JSON with --json-value.", show_default=False)]
JsonValue = Annotated[bool, typer.Option("--json-value", help="Read VALUE as JSON.")]
Confidence = Annotated[float, typer.Option(min=0, max=1)]
Observed = Annotated[datetime | None, opt.time_option("When it was observed, if not now.")]
Cited = Annotated[list[str] | None, typer.Option(metavar="ID", help="From `replica evidence`.")]
Agent = Annotated[str | None, typer.Option(help="The agent that says so, as provenance.")]
ValidFrom = Annotated[datetime | None, opt.time_option("When it starts to hold.")]
ValidUntil = Annotated[datetime | None, opt.time_option("When it stops holding.")]
Ttl = Annotated[float | None, opt.duration_option("How long it holds, such as 30d.")]
WaitFor = Annotated[int, typer.Option(metavar="N", help="Return once N peers hold it durably.")]


def _report(result: Claimed) -> None:
    colour = {"active": "green", "conflict": "yellow", "suppressed": "red"}[result.status]
    say(f"{result.claim_id}  {result.status}", colour)
    if isinstance(result, Corrected):
        say(f"Retracted {count(len(result.retracted), 'rival claim')}.")
    if result.status == "conflict":
        say("Another value is claimed too. `replica get` shows both.", err=True)
    warn(result.warnings)


@app.command(rich_help_panel=_PANEL, context_settings=opt.ANY_VALUE)
def claim(
    context: typer.Context,
    namespace: Namespace,
    subject: Word,
    predicate: Word,
    value: Value,
    json_value: JsonValue = False,
    confidence: Confidence = 1.0,
    timestamp: Observed = None,
    evidence: Cited = None,
    agent: Agent = None,
    valid_from: ValidFrom = None,
    valid_until: ValidUntil = None,
    ttl: Ttl = None,
    wait_for: WaitFor = 0,
    timeout: Timeout = 10.0,
    as_json: AsJson = False,
) -> None:
    """Assert a value. A rival value becomes a conflict, and is never overwritten."""
    given = _claim_options(confidence, timestamp, evidence, agent, valid_from, valid_until, ttl)
    given["wait_for"], given["timeout"] = wait_for, timeout
    opt.not_options(namespace, subject, predicate, value)
    parsed = opt.json_argument(value, "VALUE") if json_value else value
    show(
        opt.client_of(context).claim(namespace, subject, predicate, parsed, **given),
        as_json,
        _report,
    )


@app.command(rich_help_panel=_PANEL, context_settings=opt.ANY_VALUE)
def correct(
    context: typer.Context,
    namespace: Namespace,
    subject: Word,
    predicate: Word,
    value: Value,
    reason: Why,
    json_value: JsonValue = False,
    confidence: Confidence = 1.0,
    timestamp: Observed = None,
    evidence: Cited = None,
    agent: Agent = None,
    valid_from: ValidFrom = None,
    valid_until: ValidUntil = None,
    ttl: Ttl = None,
    wait_for: WaitFor = 0,
    timeout: Timeout = 10.0,
    as_json: AsJson = False,
) -> None:
    """Assert a value, and retract the rival claims that this replica sees."""
    given = _claim_options(confidence, timestamp, evidence, agent, valid_from, valid_until, ttl)
    given["wait_for"], given["timeout"] = wait_for, timeout
    opt.not_options(namespace, subject, predicate, value)
    parsed = opt.json_argument(value, "VALUE") if json_value else value
    result = opt.client_of(context).correct(namespace, subject, predicate, parsed, reason, **given)
    show(result, as_json, _report)


def _claim_options(
    confidence: float,
    timestamp: datetime | None,
    evidence: list[str] | None,
    agent: str | None,
    valid_from: datetime | None,
    valid_until: datetime | None,
    ttl: float | None,
) -> ClaimOptions:
    return ClaimOptions(
        confidence=confidence,
        timestamp=timestamp,
        evidence_ids=evidence or (),
        provenance={"agent": agent} if agent else {},
        valid_from=valid_from,
        valid_until=valid_until,
        ttl=ttl,
    )


@app.command(rich_help_panel=_PANEL, context_settings=opt.ANY_VALUE)
def retract(
    context: typer.Context,
    target: Annotated[
        list[str], typer.Argument(metavar="CLAIM_ID | --value NS SUBJECT PREDICATE VALUE")
    ],
    reason: Why,
    by_value: Annotated[
        bool, typer.Option("--value", help="Retract the value for good, later claims included.")
    ] = False,
    json_value: JsonValue = False,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="Needed for a claim not yet seen here.")
    ] = None,
    wait_for: WaitFor = 0,
    timeout: Timeout = 10.0,
    as_json: AsJson = False,
) -> None:
    """Retract one claim by its id, or a value for good."""
    opt.not_options(*target)
    if len(target) != (4 if by_value else 1):
        raise typer.BadParameter("give one CLAIM_ID, or --value and NS SUBJECT PREDICATE VALUE")
    claim_id, subject, predicate = target[0], None, None
    value: object = UNSET
    if by_value:
        namespace, subject, predicate, text = target
        value = opt.json_argument(text, "VALUE") if json_value else text
    result = opt.client_of(context).retract(
        None if by_value else claim_id,
        reason=reason,
        namespace=namespace,
        subject=subject,
        predicate=predicate,
        value=value,
        wait_for=wait_for,
        timeout=timeout,
    )
    show(result, as_json, lambda retracted: say(retracted.op_id))


@app.command(rich_help_panel=_PANEL)
def evidence(
    context: typer.Context,
    namespace: Namespace,
    pointer: Annotated[str, typer.Argument(help="A URL, a path, a ticket.", show_default=False)],
    meta: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="quality=verified|primary|secondary|unverified"),
    ] = None,
    wait_for: WaitFor = 0,
    timeout: Timeout = 10.0,
    as_json: AsJson = False,
) -> None:
    """Record evidence, and print the id by which claims can cite it."""
    metadata = opt.pairs(meta, "--meta")
    result = opt.client_of(context).evidence(
        namespace, pointer, metadata, wait_for=wait_for, timeout=timeout
    )
    show(result, as_json, lambda added: say(added.evidence_id))


@app.command(rich_help_panel=_PANEL)
def decide(
    context: typer.Context,
    namespace: Namespace,
    scope: Word,
    select: Annotated[
        str | None, typer.Option(metavar="CLAIM_ID", help="What the `decided` resolver chooses.")
    ] = None,
    payload: Annotated[str, typer.Option(metavar="JSON", help="A JSON object.")] = "{}",
    wait_for: WaitFor = 0,
    timeout: Timeout = 10.0,
    as_json: AsJson = False,
) -> None:
    """Record a decision for a scope. It changes no claim."""
    if not isinstance(details := opt.json_argument(payload, "--payload"), dict):
        raise typer.BadParameter("it must be a JSON object", param_hint="--payload")
    result = opt.client_of(context).decide(
        namespace, scope, details, select=select, wait_for=wait_for, timeout=timeout
    )
    show(result, as_json, lambda added: say(added.decision_id))
