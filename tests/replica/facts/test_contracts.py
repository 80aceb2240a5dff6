import pytest

from replica import Replica
from replica.api import endpoints
from replica.memory.contracts import Functions
from tests.simulation.world import simulated
from tests.support.tools import KEY, refusal

PLUGIN = """
import os
def host(value): return value.partition(":")[0]
def salted(value): return value if isinstance(value, int) else hash(value)
def same_length(a, b): return len(a) == len(b)
def near(a, b): return abs(a - b) <= 1
"""
ENTRY_POINTS = """
[statefuse_replica.normalizers]
host = plugin_under_test:host
salted = plugin_under_test:salted
[statefuse_replica.equalities]
same_length = plugin_under_test:same_length
near = plugin_under_test:near
"""


@pytest.fixture
async def extended(tmp_path, monkeypatch):
    (tmp_path / "plugin_under_test.py").write_text(PLUGIN)
    (info := tmp_path / "plugin_under_test-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin-under-test\nVersion: 1\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    async with Replica.in_memory() as replica:
        yield replica


async def test_a_multi_valued_predicate_keeps_both_values_on_every_replica(memory, other):
    key = "lib", "core", "tested_with"
    await other.claim(*key, "3.11")
    assert (await other.claim(*key, "3.12")).status == "conflict"
    await memory.set_contract("tested_with", multi=True)
    await other.merge(memory)
    fact = await other.get(*key)
    assert (fact.status, fact.values, fact.conflict) == ("agreed", ("3.11", "3.12"), None)
    assert (await other.status()).conflicts == 0
    with refusal("not_admin"):
        await other.set_contract("tested_with")


async def test_composed_and_decomposed_text_is_one_key_and_cities_stay_apart(memory):
    await memory.set_contract("city", normalize="text")
    await memory.claim("ns", "Caf\u00e9", "city", "東京")
    await memory.claim("ns", "Cafe\u0301", "city", "大阪")
    (conflict,) = (await memory.conflicts()).items
    assert conflict.distinct_values == ("東京", "大阪")


async def test_one_instant_in_two_zones_is_no_conflict(memory):
    await memory.set_contract(KEY[2], normalize="datetime")
    await memory.claim(*KEY, "2026-03-02T01:00Z")
    assert (await memory.claim(*KEY, "2026-03-01T17:00-08:00")).status == "active"
    assert (await memory.get(*KEY)).status == "agreed"


async def test_an_ambiguous_value_stays_as_it_is_and_the_writer_is_told(memory):
    await memory.set_contract(KEY[2], normalize="date")
    assert "ambiguous" in (await memory.claim(*KEY, "03/04/2026")).warnings[0]
    assert (await memory.claim(*KEY, "2026-03-04")).status == "conflict"


async def test_a_normalized_ref_covers_every_spelling_and_outlives_its_contract(memory):
    await memory.set_contract(KEY[2], normalize="date", normalize_ref=True)
    written = await memory.claim(*KEY, "25 March 2026")
    await memory.retract(namespace=KEY[0], target_claim_ref=written.claim_ref, reason="never")
    assert (await memory.claim(*KEY, "2026-03-25")).status == "suppressed"
    await memory.set_contract(KEY[2])
    assert (await memory.get(*KEY)).status == "absent"


async def test_installed_functions_decide_what_is_the_same(extended):
    samples = ["db:1", "mq:2", "cache"]
    await extended.set_contract(KEY[2], normalize="host", equal="same_length", samples=samples)
    statuses = [(await extended.claim(*KEY, value)).status for value in samples]
    assert statuses == ["active", "active", "conflict"]


@pytest.mark.parametrize(
    ("contract", "why"),
    [
        ({"normalize": "salted", "samples": ["a"]}, "unstable across processes"),
        ({"equal": "near", "samples": [1, 2, 3]}, "not transitive"),
        ({"normalize": "absent"}, "no normalizer named `absent`"),
    ],
)
async def test_the_checker_rejects_an_unfit_contract(extended, contract, why):
    with refusal("refused", why):
        await extended.set_contract(KEY[2], **contract)


@simulated
async def test_a_replica_that_lacks_a_function_warns_until_it_is_installed(world):
    (a,) = await world.cluster(1)
    samples = [{"value": "A", "normalized": "a", "group": 0}]
    contract = {"predicate": KEY[2], "version": 1, "normalize": "lower", "samples": samples}
    await a.offer(a.sign("ContractSet", None, contract, admin=True))
    for value in "Aa":
        await a.claim(*KEY, value)
    assert (await a.get(*KEY, resolver="latest")).status == "unresolved"
    assert "`lower` is not installed" in await a.warnings()
    assert (await a.call(endpoints.CHECK_CONTRACTS)).items[0].problem
    a.functions = Functions({"lower": str.lower})
    await a.restart()
    assert ((await a.get(*KEY)).status, (await a.status()).conflicts) == ("agreed", 0)
