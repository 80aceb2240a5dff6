import asyncio
from contextlib import aclosing

import pytest

from replica import Key
from tests.simulation.world import simulated
from tests.support.tools import claims, refusal

NS = "ops"


def link(memory, kind, *ends):
    return memory.link(NS, kind, *ends, reason="checked")


async def events_since(memory, cursor):
    await memory.claim(NS, "last", "event", 1)
    found = []
    async with aclosing(memory.watch(cursor=cursor)) as events:
        while (event := await anext(events)).key != Key(NS, "last", "event"):
            found += [event] * (event.type not in ("claim", "retraction"))
    return found


async def test_near_keys_are_named_by_reads_and_writes_and_stay_apart(memory):
    spellings = ["API server", "api server", "API server ", "api-server", "apiServer"]
    for port, subject in enumerate(spellings):
        written = await memory.claim(NS, subject, "port", port)
        assert (written.status, len(written.near)) == ("active", port)
    fact = await memory.get(NS, "api_server", "Port")
    assert fact.status == "absent"
    assert {(n.key.subject, n.values) for n in fact.near} == {
        (s, (p,)) for p, s in enumerate(spellings)
    }
    assert len((await memory.view(NS, "API_SERVER")).near) == 5
    corrected = await memory.correct(NS, "api_server", "port", 9, "moved")
    assert ("retracted nothing" in corrected.warnings[0], len(corrected.near)) == (True, 5)
    await memory.retract(corrected.claim_id, reason="no")
    await link(memory, "same_subject", "API server", "api server")
    assert len((await memory.get(NS, "API server", "port")).near) == 3
    assert (await memory.get("other", "API server", "port")).near == ()


@pytest.mark.parametrize(
    ("a", "b"), [("C", "C#"), ("C", "C++"), ("v1.2", "v12"), ("-", "_"), ("cafe", "café")]
)
async def test_names_that_differ_in_more_than_spelling_are_not_near(memory, a, b):
    await memory.claim(NS, a, "is", 1)
    assert (await memory.claim(NS, b, "is", 2)).near == ()


async def test_a_repeated_write_shows_no_near_value_that_was_erased_since(memory):
    secret = await memory.claim(NS, "Key", "is", "zqxjkv")
    assert (await memory.claim(NS, "key", "is", 1, idempotency_key="once")).near
    await memory.erase([secret.claim_id], "a secret")
    assert "zqxjkv" not in repr(await memory.claim(NS, "key", "is", 1, idempotency_key="once"))


@pytest.mark.parametrize(("first", "second"), [(8080, "8080"), ("true", True), (1.5, "1.5")])
async def test_a_conflict_says_when_only_the_type_differs(memory, first, second):
    await memory.claim(NS, "api", "port", first)
    assert "only the type" in (await memory.claim(NS, "api", "port", second)).warnings[0]
    assert "only the type" in (await memory.get(NS, "api", "port")).conflict.reason
    assert (await memory.claim(NS, "api", "port", "other")).warnings == ()


async def test_linked_spellings_are_one_key_until_the_link_is_retracted(memory):
    first = await memory.claim(NS, "db", "owner", "ana")
    await memory.claim(NS, "postgres", "owned_by", "ben")
    cursor = (await memory.status()).cursor
    await link(memory, "same_subject", "postgres", "db")
    await link(memory, "same_subject", "postgres", "the database")
    joined = await link(memory, "same_predicate", "owner", "owned_by")
    assert await link(memory, "same_predicate", "owned_by", "owner") == joined
    (conflict,) = (await memory.conflicts()).items
    assert (conflict.distinct_values, conflict.candidates[0].claim_ref) == (
        ("ana", "ben"),
        first.claim_ref,
    )
    for subject in ("db", "postgres", "the database"):
        assert (await memory.get(NS, subject, "owner")).conflict == conflict
        assert (await memory.view(NS, subject)).surfaced_conflicts == (conflict,)
        assert (await memory.conflicts(NS, subject)).total == 1
    assert [hit.conflict for hit in (await memory.search("postgres")).items] == [conflict]
    assert (await memory.ask(NS, "who owns the database?")).items[0].disputed
    assert (await memory.get(NS, "db", "owner", as_of=conflict.candidates[1].timestamp)).values == (
        "ana",
    )
    await memory.retract(joined.claim_id, reason="not the same")
    assert (await memory.status()).conflicts == 0
    await link(memory, "same_predicate", "owner", "owned_by")
    assert len((await memory.correct(NS, "the database", "owner", "cy", "asked")).retracted) == 2
    assert (await memory.get(NS, "postgres", "owned_by")).values == ("cy",)
    events = await events_since(memory, cursor)
    for subject in ("db", "postgres"):
        kinds = [event.type for event in events if event.key.subject == subject]
        assert kinds == ["conflict_opened", "conflict_closed"] * 2


async def test_paging_shows_a_linked_fact_once(memory):
    for subject in "abcd":
        for predicate in "pq":
            await memory.claim(NS, subject, predicate, subject)
    await link(memory, "same_subject", "a", "c")
    for subject, expected in ((None, "ap aq bp bq dp dq"), ("c", "ap aq")):
        seen, cursor = [], None
        while not seen or cursor:
            page = await memory.view(NS, subject, limit=1, cursor=cursor)
            seen, cursor = seen + [e.key for e in page.explanations], page.next
        assert [k.subject + k.predicate for k in seen if len(k.subject) == 1] == expected.split()


async def test_a_link_that_has_no_effect_says_why(memory):
    for number in range(1, 64):
        assert (await link(memory, "same_subject", "s0", f"s{number}")).warnings == ()
    assert "64 spellings" in (await link(memory, "same_subject", "s0", "one more")).warnings[0]
    await memory.claim(NS, "s1", "due", "2026-03-25")
    await memory.claim(NS, "s2", "deadline", "soon")
    made = await link(memory, "same_predicate", "due", "deadline")
    assert (await memory.status()).conflicts == 1
    await memory.set_contract("due", normalize="date")
    assert (await memory.status()).conflicts == 0
    key = (await memory.get_claim(made.claim_id)).key
    assert (
        "different contracts"
        in (await memory.get(NS, key.subject, key.predicate)).explanation.reason
    )
    assert "contract covers" in (await link(memory, "many_values", "due")).warnings[0]


async def test_many_values_ends_a_conflict_in_its_own_namespace(memory):
    for namespace in (NS, "other"):
        for value in ("redis", "postgres"):
            await memory.claim(namespace, "api", "depends_on", value)
    await link(memory, "many_values", "depends_on")
    assert (await memory.get(NS, "api", "depends_on")).values == ("redis", "postgres")
    assert [c.key.namespace for c in (await memory.conflicts()).items] == ["other"]
    with refusal("refused", "many values"):
        await memory.correct(NS, "api", "depends_on", "kafka", "no")


async def test_two_values_are_in_dispute_until_one_is_withdrawn(memory):
    note = await memory.claim(NS, "team", "note", "we ship on Friday")
    await memory.claim(NS, "team", "note", "we drink tea")
    day = await memory.claim(NS, "release", "day", "Monday", confidence=0.1)
    cursor = (await memory.status()).cursor
    made = await link(memory, "contradicts", day.claim_id, note.claim_id)
    again = await memory.claim(NS, "release", "day", "Monday")
    await memory.retract(day.claim_id, reason="said again since")
    notes = await memory.get(NS, "team", "note", resolver="latest")
    (dispute,) = notes.disputes
    assert (notes.status, notes.values, notes.conflict) == ("unresolved", ("we drink tea",), None)
    assert (dispute.link_id, again.status) == (made.claim_id, "conflict")
    other = await memory.get(NS, "release", "day", resolver="heuristic")
    assert (other.status, other.values, other.disputes) == ("unresolved", (), (dispute,))
    assert (
        (await memory.view(NS)).unresolved
        == (await memory.conflicts(NS, "release")).items
        == (dispute,)
    )
    assert {h.claim.value: h.conflict for h in (await memory.search("ship tea")).items} == {
        "we ship on Friday": dispute,
        "we drink tea": None,
    }
    await memory.retract(note.claim_id, reason="it is Monday")
    assert (await memory.get(NS, "release", "day")).status == "agreed"
    assert [e.type for e in await events_since(memory, cursor)] == [
        "conflict_opened",
        "conflict_closed",
    ]


async def test_conflicts_and_disputes_page_together(memory):
    ids = [(await memory.claim(NS, f"s{n // 2}", "is", n)).claim_id for n in range(6)]
    for a, b in ((0, 2), (2, 4)):
        await link(memory, "contradicts", ids[a], ids[b])
    seen, cursor = [], None
    while not seen or cursor:
        page = await memory.conflicts(limit=2, cursor=cursor)
        seen, cursor = [*seen, *page.items], page.next
    assert len({conflict.conflict_id for conflict in seen}) == len(seen) == page.total == 5


async def test_a_bad_link_names_its_cause_and_stores_nothing(memory):
    here, twin = [(await memory.claim(NS, "a", "is", 1)).claim_id for _ in range(2)]
    there = (await memory.claim("other", "a", "is", 1)).claim_id
    before = (await memory.status()).ops
    for code, cause, given in [
        ("invalid_request", "`kind`", ("sameish", "a", "b")),
        ("invalid_request", "needs both", ("same_subject", "a")),
        ("invalid_request", "only `a`", ("many_values", "a", "b")),
        ("invalid_request", "are the same", ("same_subject", "a", "a")),
        ("invalid_request", "1 to 512 bytes", ("same_subject", "a", "")),
        ("invalid_request", "reserved", ("many_values", "replica:contradicts")),
        ("invalid_request", "`b` is not an id", ("contradicts", here, "a note")),
        ("invalid_request", "another namespace", ("compatible", here, there)),
        ("invalid_request", "same value", ("contradicts", here, twin)),
        ("not_found", "no claim", ("contradicts", here, "0" * 52)),
    ]:
        with refusal(code, cause):
            await link(memory, *given)
    assert (await memory.status()).ops == before
    assert "links nothing" in (await memory.claim(NS, "a", "replica:same_subject", "b")).warnings[0]


@simulated
async def test_a_link_that_is_valid_for_a_time_acts_for_that_time(world):
    (host,) = await world.cluster(1)
    for subject in "ab":
        await host.claim(NS, subject, "is", subject)
    await host.claim(NS, "l", "replica:same_subject", {"a": "a", "b": "b"}, ttl=5)
    assert (await host.conflicts()).total == 1
    await asyncio.sleep(6)
    assert ((await host.conflicts()).total, (await host.verify()).ok) == (0, True)


@simulated
async def test_linked_keys_that_expire_in_different_steps_leave_the_index_whole(world):
    (host,) = await world.cluster(1)
    await host.batch([claim | {"ttl_s": 5} for claim in claims(251, NS)])
    await link(host, "same_subject", "s000000", "s000250")
    await asyncio.sleep(7)
    assert ((await host.conflicts()).total, (await host.verify()).ok) == (0, True)


async def test_a_disputed_value_stays_so_when_it_is_said_again_in_other_terms(memory):
    ids = [(await memory.claim(NS, "team", "note", text)).claim_id for text in ("friday", "monday")]
    await link(memory, "contradicts", *ids)
    await link(memory, "same_subject", "team", "crew")
    for subject, context in (("team", {"env": "prod"}), ("crew", {})):
        assert (
            await memory.claim(NS, subject, "note", "friday", context=context)
        ).status == "conflict"
    assert (await memory.get(NS, "team", "note")).values == ()
    assert [hit.disputed for hit in (await memory.search("friday")).items] == [True, True]


async def test_a_path_through_a_dispute_takes_its_own_side(memory):
    red = await memory.claim(NS, "printer", "colour", "red")
    await memory.claim(NS, "billing", "owner", "ann")
    await link(memory, "same_subject", "billing", "payments")
    await link(
        memory,
        "contradicts",
        red.claim_id,
        (await memory.claim(NS, "payments", "owner", "ann")).claim_id,
    )
    assert [(p.value, p.disputed) for p in (await memory.ask(NS, "owner of billing")).items] == [
        ("ann", True)
    ]


async def test_erasure_warns_of_a_link_that_still_names_the_subject(memory):
    written = await memory.claim(NS, "Jane Doe", "phone", "555")
    made = await link(memory, "same_subject", "Jane Doe", "jd")
    assert made.claim_id in (await memory.erase([written.claim_id], "asked to")).warnings[0]
