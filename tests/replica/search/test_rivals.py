import asyncio

import pytest

from replica import Page, Replica
from tests.simulation.world import simulated
from tests.support.models import configure, indexed, need_model
from tests.support.tools import bytes_in, refusal

NS = "ops"
BY_WORDS = [
    ("The API listens on port 8080", "The API listens on port 9090", True),
    ("Backups run nightly", "Backups do not run nightly", True),
    (("API server", "port", 80), ("api-server", "port", 81), True),
    (("APIserver", "Port", 80), ("api server", "port", 81), True),
    (("billing", "owner", "ana"), ("billing service", "owner", "ben"), True),
    (("billing", "due date", "may"), ("billing", "date_due", "june"), True),
    ("The API listens on port 8080", "the API listens on port 8080.", False),
    ("The API listens on port 8080", "On port 8080 the API listens, for now", False),
    ("The API listens on port 8080", "Lunch is at noon", False),
    ("Ticket 12 is open", "Ticket 13 is closed", False),
    (("API server", "port", 80), ("api-server", "port", 80), False),
    (("web-1", "port", 80), ("web-2", "port", 81), False),
    (("billing", "owner", "ana"), ("billing", "language", "go"), False),
    (("billing", "start date", "may"), ("billing", "end date", "june"), False),
    (("billing", "owner", "ana"), ("billing", "owner", "ben"), False),
]
BY_MEANING = [
    ("Dana Whitfield lives in Porto", "Dana Whitfield has her home in Lyon", True),
    ("The billing service is written in Go", "We implemented the billing service in Rust", True),
    ("Alice approved PR 12", "Alice rejected PR 12", True),
    (("billing", "owner", "Ana"), "billing is owned by Ben", True),
    (("car", "price", 5), ("car", "cost", 6), True),
    ("Dana Whitfield lives in Porto", "Dana Whitfield resides in Porto", False),
    ("Dana Whitfield lives in Porto", "Omar Haddad lives in Lyon", False),
]


async def wrong_verdicts(memory, cases):
    wrong = []
    for number, (*pair, is_rival) in enumerate(cases):
        said = (("team", "note", one) if isinstance(one, str) else one for one in pair)
        first, second = [(await memory.claim(f"n{number}", *one)).claim_id for one in said]
        similar = [hit.claim.claim_id for hit in (await memory.similar(second)).items]
        queued = [(s.a.claim_id, s.b.claim_id) for s in (await memory.suspects(f"n{number}")).items]
        if (similar, queued) != ([first] * is_rival, [(first, second)] * is_rival):
            wrong.append(pair)
    return wrong


async def test_words_alone_find_plain_rivals_and_pass_over_the_rest(memory):
    assert await wrong_verdicts(memory, BY_WORDS) == []


async def test_a_model_finds_those_and_reworded_ones(tmp_path):
    need_model()
    async with Replica.open(tmp_path, name="alpha"):
        configure(tmp_path)
    async with Replica.open(tmp_path) as memory:
        await indexed(memory)
        assert await wrong_verdicts(memory, BY_WORDS + BY_MEANING) == []


@pytest.mark.parametrize("settling", ["compatible", "contradicts", "same_subject", "retraction"])
@simulated
async def test_a_pair_that_was_written_apart_is_queued_until_it_is_settled_anywhere(
    world, settling
):
    a, b = await world.cluster(2)
    await world.cut(b)
    ids = [(await h.claim(NS, s, "port", p)).claim_id for h, s, p in ((a, "API", 1), (b, "api", 2))]
    await world.heal()
    await asyncio.sleep(5)
    assert b.search_disk.db.execute("SELECT count(*) FROM suspects").fetchall() == [(1,)]
    assert ((await b.suspects()).total, (await b.status()).conflicts) == (1, 0)
    if settling == "retraction":
        await a.retract(ids[0], reason="wrong")
    else:
        await a.link(
            NS, settling, *(("API", "api") if settling == "same_subject" else ids), reason="seen"
        )
    await world.settle()
    assert await b.suspects() == await b.similar(ids[1]) == Page((), 0, None)
    assert (await b.status()).conflicts == (settling in ("contradicts", "same_subject"))


async def test_claims_of_other_contexts_or_namespaces_are_no_rivals(memory):
    await memory.claim("other", "team", "note", "The API listens on port 1111")
    await memory.claim(NS, "team", "note", "The API listens on port 2222", context={"env": "test"})
    last = await memory.claim(
        NS, "team", "note", "The API listens on port 3333", context={"env": "prod"}
    )
    assert (await memory.similar(last.claim_id)).total == (await memory.suspects()).total == 0
    with refusal("not_found"):
        await memory.similar("0" * 52)


async def test_suspects_page_and_leave_with_an_erasure(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        for number in range(5):
            await memory.claim(NS, f"Host {number}", "key", "old")
            last = await memory.claim(NS, f"host-{number}", "key", f"zqxjkv{number}")
        first = await memory.suspects(limit=3)
        rest = await memory.suspects(cursor=first.next)
        assert len({s.b.value for s in first.items + rest.items}) == first.total == rest.total == 5
        await memory.erase([last.claim_id], "a secret")
        assert ((await memory.suspects()).total, b"zqxjkv4" in bytes_in(tmp_path)) == (4, False)


async def test_a_pair_returns_to_the_queue_when_a_link_that_came_with_it_is_retracted(
    memory, other
):
    ports = {"API": 80, "api": 81}
    ids = [(await other.claim(NS, s, "port", port)).claim_id for s, port in ports.items()]
    made = await other.link(NS, "compatible", *ids, reason="two services")
    await memory.merge(other)
    assert (await memory.suspects()).total == 0
    await memory.retract(made.claim_id, reason="one after all")
    assert (await memory.suspects()).total == 1
