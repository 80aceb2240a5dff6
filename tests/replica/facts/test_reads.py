import asyncio
from datetime import timedelta

from replica import Resolution
from tests.simulation.world import simulated
from tests.support.tools import KEY, claims, refusal


async def found(memory, text):
    return [hit.claim.value for hit in (await memory.search(text)).items]


async def test_a_large_namespace_comes_in_bounded_pages(memory):
    await memory.batch(claims(5000))
    page = await memory.view("bulk")
    assert len(page.selected) == 100
    values = [claim.value for claim in page.selected]
    while page.next:
        page = await memory.view("bulk", limit=1000, cursor=page.next)
        values += [claim.value for claim in page.selected]
    assert values == list(range(5000))
    with refusal("invalid_request", "1000"):
        await memory.view(limit=1001)
    with refusal("invalid_request", "`cursor`"):
        await memory.view(cursor="nonsense")


async def test_a_page_of_large_values_ends_early(memory):
    await memory.batch(claims(60, value="x" * 200_000))
    page = await memory.view()
    assert len(page.selected) < 60
    assert len(page.selected + (await memory.view(cursor=page.next)).selected) == 60


@simulated
async def test_reading_and_writing_one_key_take_the_same_steps_in_a_longer_log(world):
    (a,) = await world.cluster(1)

    async def steps(subject):
        counted = []
        a.disk.db.set_progress_handler(lambda: counted.append(1), 10)
        await a.claim("ns", subject, "is", 1)
        await a.correct("ns", subject, "is", 2, "changed")
        await a.get("ns", subject, "is")
        a.disk.db.set_progress_handler(None, 0)
        return len(counted)

    short = await steps("first")
    await a.batch(claims(5000, "ns"))
    assert await steps("second") < 1.5 * short


@simulated
async def test_a_retraction_reaches_a_replica_that_was_away_and_its_search(world):
    a, b = await world.cluster(2)
    written = await b.claim(*KEY, "friday", wait_for=1)
    await world.cut(b)
    await a.retract(written.claim_id, reason="moved")
    assert await found(b, "friday") == ["friday"]
    await world.heal()
    for host in (a, b):
        assert (await host.values(*KEY), await found(host, "friday")) == ([], [])


@simulated
async def test_a_claim_lapses_and_its_conflict_closes(world):
    (a,) = await world.cluster(1)
    await a.claim(*KEY, "brief", valid_until=world.now + timedelta(days=30))
    await a.claim(*KEY, "next", valid_from=world.now + timedelta(days=32))
    await a.claim(*KEY, "rival", valid_until=world.now + timedelta(days=1))
    for day, values in ((0, ["brief", "rival"]), (29, ["brief"]), (31, []), (33, ["next"])):
        a.skew_s = day * 86_400
        assert await a.values(*KEY) == values
        assert sorted(await found(a, "deadline")) == values
        assert (await a.conflicts()).total == (day == 0)
    assert await a.values(*KEY, valid_at=world.now + timedelta(days=29)) == ["brief"]


async def test_a_ttl_sets_the_end_of_validity(memory):
    await memory.claim(*KEY, 1, valid_from="2020-01-01T00:00:00Z", ttl=timedelta(days=30))
    assert (await memory.get(*KEY, valid_at="2020-01-30T23:59:59Z")).status == "agreed"
    assert (await memory.get(*KEY, valid_at="2020-01-31T00:00:00Z")).status == "absent"


@simulated
async def test_as_of_shows_what_was_believed_then(world):
    (a,) = await world.cluster(1)
    await a.claim(*KEY, "old")
    await asyncio.sleep(1)
    then = world.now
    await asyncio.sleep(1)
    written = await a.correct(*KEY, "new", "moved")
    await a.retract(written.claim_id, reason="cancelled")
    assert await a.values(*KEY) == []
    assert [claim.value for claim in (await a.view(as_of=then)).selected] == ["old"]


async def test_evidence_ranks_a_claim_and_shows_in_its_history(memory):
    cited = await memory.evidence(KEY[0], "calendar://42", {"quality": "verified"})
    await memory.claim(*KEY, "backed", evidence_ids=[cited.evidence_id[:20]])
    await memory.claim(*KEY, "bare", provenance={"agent": "planner"})
    fact = await memory.get(*KEY)
    assert (fact.status, fact.values, len(fact.conflict.candidates)) == ("resolved", ("backed",), 2)
    assert (await memory.get(*KEY, prefer=["planner"])).values == ("bare",)
    assert (await memory.history(*KEY)).items[0].evidence[0].pointer == "calendar://42"


async def test_a_decision_holds_for_its_scope_until_a_new_rival_comes(memory):
    first = await memory.claim(*KEY, "a")
    await memory.claim(*KEY, "b")
    await memory.decide(KEY[0], "launch", select=first.claim_id)
    assert (await memory.get(*KEY, resolver="decided", scope="launch")).values == ("a",)
    assert (await memory.get(*KEY, resolver="decided", scope="other")).status == "unresolved"
    assert (await memory.decisions(scope="launch")).total == 1
    await memory.claim(*KEY, "c")
    assert (await memory.get(*KEY, resolver="decided", scope="launch")).status == "unresolved"


async def test_a_program_can_pass_its_own_resolver(memory):
    class Smallest:
        name = "smallest"

        def resolve(self, conflict, ranking):
            return Resolution(min(conflict.candidates, key=lambda c: c.value).claim_id, "least")

    for value in (2, 1, 3):
        await memory.claim(*KEY, value)
    fact, view = await memory.get(*KEY, resolver=Smallest()), await memory.view(resolver=Smallest())
    assert (fact.values, fact.explanation.resolver) == ((1,), "smallest")
    assert (view.selected[0].value, view.unresolved) == (1, ())
    assert view.surfaced_conflicts == (fact.conflict,)


async def test_a_watch_resumes_from_any_cursor_and_keeps_to_its_namespace(memory):
    async def take(count, cursor):
        watch = memory.watch(KEY[0], cursor=cursor)
        events = [await anext(watch) for _ in range(count)]
        await watch.aclose()
        return events

    waiting = asyncio.create_task(take(5, (await memory.status()).cursor))
    await memory.claim("elsewhere", "x", "is", 0)
    await memory.claim(*KEY, "a")
    rival = await memory.claim(*KEY, "b")
    await memory.retract(rival.claim_id, reason="typo")
    kinds = ["claim", "claim", "conflict_opened", "retraction", "conflict_closed"]
    assert [event.type for event in await waiting] == kinds
    assert [event.type for event in await take(3, (await waiting)[1].cursor)] == kinds[2:]
    with refusal("cursor_expired"):
        await take(1, "00000000-1")


@simulated
async def test_a_conflict_is_listed_again_after_a_restart_with_the_clock_set_back(world):
    (a,) = await world.cluster(1)
    await a.claim(*KEY, "brief", ttl=timedelta(days=30))
    await a.claim(*KEY, "lasting")
    a.skew_s = 365 * 86_400
    assert (await a.conflicts()).total == 0
    await a.crash()
    a.skew_s = 0
    await a.start()
    assert (await a.conflicts()).total == (await a.status()).conflicts == 1


async def test_a_preferred_member_outranks_an_agent_that_takes_its_name(memory, other):
    await memory.claim(*KEY, "true", confidence=0.5)
    await other.claim(*KEY, "false", provenance={"agent": "alpha"})
    await memory.merge(other)
    assert (await memory.get(*KEY, prefer=["alpha"])).values == ("true",)


async def test_a_prefix_and_a_preferred_agent_are_compared_in_nfc(memory):
    await memory.claim("Café", "s", "p", 1, confidence=0.1, provenance={"agent": "Zoe\u0308"})
    await memory.claim("Café", "s", "p", 2)
    assert (await memory.namespaces("Cafe\u0301")).total == 1
    for spelling in ("Zoë", "Zoe\u0308"):
        assert (await memory.get("Café", "s", "p", prefer=[spelling])).values == (1,)
