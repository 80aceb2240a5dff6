"""The page's buttons, as calls. A card names what it showed, and the routes hold the rules."""

from msgspec import UNSET
from msgspec.structs import astuple

from replica.api import fields
from replica.api.writes import Corrected, Forgotten
from replica.client.asynchronous import AsyncClient
from replica.errors import refused
from replica.memory.values import Json

AGENT: dict[str, Json] = {"agent": "dashboard"}


class Act(fields.Request):
    """It is about `claim_id`. `text` is a value that was typed, to stand in for that claim's."""

    claim_id: str
    reason: fields.Reason
    conflict_id: str | None = None
    other_id: str | None = None
    text: str | None = None
    is_json: bool = False

    @property
    def value(self) -> Json:
        if self.text is None:
            return UNSET
        return fields.decode(self.text.encode(), object) if self.is_json else self.text


async def keep(client: AsyncClient, act: Act) -> Corrected:
    """One side of a conflict or of two suspects, or a typed value, wins over the rest."""
    if act.other_id is not None:
        shown = (await _forget(client, act.other_id, act.reason, dry_run=True)).retracted
    else:
        shown = await _candidates(client, act)
    return await client.keep(act.claim_id, shown, act.reason, value=act.value, provenance=AGENT)


async def renew(client: AsyncClient, act: Act) -> Corrected:
    return await client.keep(
        act.claim_id, (), act.reason, value=act.value, renew=True, provenance=AGENT
    )


async def withdraw(client: AsyncClient, act: Act) -> Forgotten:
    return await _forget(client, act.claim_id, act.reason, dry_run=False)


async def _forget(client: AsyncClient, claim_id: str, reason: str, *, dry_run: bool) -> Forgotten:
    namespace = (await client.get_claim(claim_id)).key.namespace
    forgotten = await client.forget(
        namespace, claim_id=claim_id, reason=reason, provenance=AGENT, dry_run=dry_run
    )
    if not forgotten.retracted:
        raise refused("that claim is no longer active; look at it again")
    return forgotten


async def _candidates(client: AsyncClient, act: Act) -> tuple[str, ...]:
    fact = await client.get(*astuple((await client.get_claim(act.claim_id)).key))
    for conflict in filter(None, (fact.conflict, *fact.disputes)):
        if conflict.conflict_id == act.conflict_id:
            return tuple(claim.claim_id for claim in conflict.candidates)
    raise refused("the conflict has changed since it was shown; look at it again")


ACTS = {"keep": keep, "renew": renew, "withdraw": withdraw}
