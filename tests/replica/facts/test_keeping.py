from tests.support.tools import KEY, refusal


async def claimed(memory, *values):
    return [(await memory.claim(*KEY, value)).claim_id for value in values]


async def test_it_retracts_only_the_rivals_that_were_shown(memory):
    kept, shown, _ = await claimed(memory, "a", "b", "came later")
    done = await memory.keep(kept, [kept, shown], "checked", provenance={"agent": "me", "run": 7})
    assert (done.retracted, done.status) == ((shown,), "conflict")
    assert (await memory.get(*KEY)).conflict.distinct_values == ("a", "came later")
    retraction = (await memory.history(*KEY)).items[-1].retraction
    assert (retraction.supersedes_claim_id, retraction.provenance) == (
        done.claim_id,
        {"agent": "me"},
    )


async def test_it_spares_what_the_contract_takes_for_the_same_value_as_correct_does(memory):
    await memory.set_contract("date", normalize="text")
    ids = await claimed(memory, "Monday", "monday ", "friday")
    assert (await memory.keep(ids[0], ids, "checked")).retracted == (ids[2],)
    ids = await claimed(memory, "sunday", "MONDAY")
    assert (await memory.keep(ids[0], ids, "checked", value="monday")).retracted == (ids[0],)


async def test_a_banned_value_replaces_nothing(memory):
    await memory.retract(namespace=KEY[0], subject=KEY[1], predicate=KEY[2], value="x", reason="no")
    ids = await claimed(memory, "a", "b")
    done = await memory.keep(ids[0], ids, "checked", value="x")
    assert (done.status, done.retracted) == ("suppressed", ())


async def test_it_does_all_or_nothing(memory):
    kept, rival = await claimed(memory, "a", "b")
    outside = (await memory.claim("elsewhere", *KEY[1:], "c")).claim_id
    before = (await memory.status()).digest
    with refusal("invalid_request", "another namespace"):
        await memory.keep(kept, [rival, outside], "checked")
    assert (await memory.status()).digest == before
    await memory.keep(rival, [kept], "checked")
    with refusal("not_active"):
        await memory.keep(kept, [rival], "too late")
