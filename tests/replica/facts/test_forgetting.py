import pytest

from replica.facts.writing import forgetting
from tests.support.tools import KEY, claims, refusal

NS = KEY[0]


@pytest.fixture
async def held(memory):
    """The ids of a few claims, by their values."""
    by = {name: {"provenance": {"agent": name}} for name in ("scout", "planner")}
    made = [
        await memory.claim(NS, "api", "port", 1, sources=["src/api.py:3-4"], **by["scout"]),
        await memory.claim(NS, "api", "host", 2, sources=["src/api.pyi"], **by["planner"]),
        await memory.claim(NS, "API", "port", 3, context={"env": "prod", "zone": "a"}),
        await memory.claim(NS, "db", "note", "scout", valid_from="2999-01-01T00:00:00Z"),
        await memory.claim("elsewhere", "api", "port", 5, **by["scout"]),
    ]
    return dict(zip((1, 2, 3, "scout", 5), (claim.claim_id for claim in made), strict=True))


@pytest.mark.parametrize(
    ("selectors", "values"),
    [
        ({}, {1, 2, 3, "scout"}),
        ({"subject": "api"}, {1, 2}),
        ({"predicate": "port"}, {1, 3}),
        ({"value": 3}, {3}),
        ({"value": "3"}, set()),
        ({"agent": "scout"}, {1}),
        ({"source": "src/api.py"}, {1}),
        ({"source": "src/"}, {1, 2}),
        ({"source": "src/ap"}, set()),
        ({"context": {"env": "prod"}}, {3}),
        ({"subject": "api", "agent": "planner", "source": "src"}, {2}),
    ],
)
async def test_it_takes_the_claims_that_fit_every_selector(memory, held, selectors, values):
    before = (await memory.status()).digest
    preview = await memory.forget(NS, reason="tidy", dry_run=True, **selectors)
    assert ({c.value for c in preview.examples}, (await memory.status()).digest) == (values, before)
    done = await memory.forget(NS, reason="tidy", plan=preview.plan, **selectors)
    assert set(done.retracted) == set(preview.retracted) == {held[value] for value in values}
    left = await memory.forget(NS, reason="tidy", dry_run=True)
    assert {claim.value for claim in left.examples} == {1, 2, 3, "scout"} - values


async def test_it_follows_contracts_and_links_and_bans_nothing(memory):
    await memory.set_contract("date", normalize="text")
    await memory.claim(*KEY, "Monday")
    await memory.claim(NS, "Deadline", "date", "monday ")
    await memory.link(NS, "same_subject", "Deadline", KEY[1], reason="one")
    done = await memory.forget(*KEY, "MONDAY", reason="moved", provenance={"agent": "tidier"})
    assert (len(done.retracted), (await memory.get(*KEY)).status) == (2, "absent")
    assert (await memory.history(*KEY)).items[-1].retraction.provenance == {"agent": "tidier"}
    assert (await memory.claim(*KEY, "monday")).status == "active"


async def test_a_plan_takes_nothing_that_came_after_its_preview(memory, held):
    preview = await memory.forget(NS, "api", reason="tidy", dry_run=True)
    await memory.claim(NS, "api", "owner", "new")
    with refusal("plan_changed"):
        await memory.forget(NS, predicate="port", reason="not what was shown", plan=preview.plan)
    for _ in range(2):  # as a client repeats it after a restart
        done = await memory.forget(NS, "api", reason="r", plan=preview.plan, idempotency_key="k")
        assert done.retracted == preview.retracted
    assert (await memory.get(NS, "api", "owner")).values == ("new",)


async def test_it_says_when_more_fit_than_one_write_takes(memory, monkeypatch):
    monkeypatch.setattr(forgetting, "MAX_BATCH_WRITES", 20)
    await memory.batch(claims(30))
    runs = [await memory.forget("bulk", reason="tidy") for _ in range(2)]
    assert [(len(run.retracted), run.more) for run in runs] == [(20, True), (10, False)]
