import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import TypedDict

import pytest
from langgraph.graph import START, StateGraph
from langgraph.store.base import BaseStore, GetOp, PutOp
from langgraph.store.memory import InMemoryStore
from langmem import create_manage_memory_tool, create_search_memory_tool

from replica.integrations import langgraph
from replica.integrations.langgraph import ReplicaStore
from replica.lab.cluster import wait_until
from tests.support.models import configure, need_model
from tests.support.tools import refusal

LABELS = ["a", "ab", "a/b", "a%2Fb", "\u00e9", "e\u0301"]
KEYS = ["k", "", "%", "line\nbreak", "\u00e9", "e\u0301"]
FILTERS = [
    None,
    {"n": 1},
    {"n": {"$gt": 0, "$lte": 2}},
    {"n": {"$gte": 2}, "tag": {"$ne": "x"}},
    {"n": {"$lt": 1.5}, "absent": {"$eq": None}},
    {"deep": {"list": [{"$gte": 1}, "x"]}},
    {"tag": {"inner": 1}},
]


@pytest.fixture
def store(daemon):
    return ReplicaStore(daemon)


def plain(items):
    return sorted((item.namespace, item.key, repr(item.value)) for item in items if item)


@pytest.mark.parametrize("seed", range(3))
def test_random_operations_give_what_in_memory_store_gives(store, seed):
    rng, reference = random.Random(seed), InMemoryStore()

    def path(labels, least):
        return tuple(rng.choices(labels, k=rng.randint(least, 3)))

    places = [(path(LABELS, 1), rng.choice(KEYS)) for _ in range(25)]

    def some_op():
        n, tag = rng.choice([0, 1, 1.0, 2, 3]), rng.choice(["x", "\u00e9", "e\u0301"])
        value = rng.choice([None, *[{"n": n, "tag": tag, "deep": {"list": [n, tag]}}] * 3])
        return rng.choice([GetOp(*rng.choice(places)), PutOp(*rng.choice(places), value)])

    for _ in range(60):
        ops = [some_op() for _ in range(rng.randint(1, 6))]
        assert plain(store.batch(ops)) == plain(reference.batch(ops))
        prefix, wanted = rng.choice(places)[0][: rng.randint(0, 2)], rng.choice(FILTERS)
        found = store.search(prefix, filter=wanted, limit=100)
        assert plain(found) == plain(reference.search(prefix, filter=wanted, limit=100))
        assert store.search(prefix, filter=wanted, limit=3, offset=2) == found[2:5]
        # InMemoryStore goes on listing a namespace that was emptied, or only ever read.
        occupied = InMemoryStore()
        occupied.batch(
            [PutOp(i.namespace, i.key, i.value) for i in reference.search((), limit=100)]
        )
        listing = {"max_depth": rng.choice([None, 1, 2]), "offset": rng.randint(0, 1), "limit": 5}
        listing |= {rng.choice(["prefix", "suffix"]): path([*LABELS, *"****"], 0)}
        assert store.list_namespaces(**listing) == occupied.list_namespaces(**listing)


async def test_a_delete_can_be_followed_by_the_same_put(store):
    place = ("users", "u1"), "drink"
    await store.aput(*place, {"is": "tea"})
    first = await store.aget(*place)
    await store.aput(*place, {"is": "coffee"})
    second = await store.aget(*place)
    assert first.created_at == second.created_at < second.updated_at
    await store.adelete(*place)
    assert (await store.aget(*place), await store.alist_namespaces()) == (None, [])
    await store.aput(*place, {"is": "tea"})
    assert (await store.aget(*place)).value == {"is": "tea"}


def test_a_query_ranks_by_its_words_and_a_bad_value_stores_nothing(store):
    for key, text in enumerate(["likes rain", "likes green tea", "green door"]):
        store.put(("notes",), str(key), {"text": text})
    assert [item.key for item in store.search(("notes",), query="green tea")] == ["1", "2", "0"]
    with refusal("invalid_request", "not JSON"):
        store.put(("notes",), "1", {"text": object()})
    assert store.get(("notes",), "1").value == {"text": "likes green tea"}


class State(TypedDict):
    drink: str | None
    rivals: list


def remember(state: State, *, store: BaseStore):
    if state["drink"]:
        store.put(("users", "u1"), "drink", {"is": state["drink"]})
    item = store.get(("users", "u1"), "drink")
    rivals = item.conflict.distinct_values if item.conflict else ()
    return {"drink": item.value["is"], "rivals": [value["is"] for value in rivals]}


async def test_graphs_on_two_replicas_see_concurrent_puts_as_a_conflict(lab, pair):
    stores = [ReplicaStore(client) for client in pair]
    builder = StateGraph(State).add_node(remember).add_edge(START, "remember")
    first, second = (builder.compile(store=store) for store in stores)
    pair[1].set_online(False)
    first.invoke({"drink": "tea"})
    await second.ainvoke({"drink": "coffee"})
    pair[1].set_online(True)
    lab.sync()
    for graph, store in zip((first, second), stores, strict=True):
        assert graph.invoke({"drink": None}) == {"drink": "coffee", "rivals": ["tea", "coffee"]}
        assert store.search(("users",))[0].conflict == (await store.aconflicts())[0].conflict
    first.invoke({"drink": "water"})
    lab.sync()
    assert second.invoke({"drink": None}) == {"drink": "water", "rivals": []}


def requests_of(client, monkeypatch):
    sent, send = [], client._send
    monkeypatch.setattr(client, "_send", lambda call: (sent.append(call), send(call))[1])
    return sent


def test_a_search_over_many_namespaces_is_one_request(store, daemon, monkeypatch):
    store.batch([PutOp(("users", str(n)), "k", {"text": f"likes tea {n}"}) for n in range(300)])
    store.put(("users2",), "k", {"text": "likes tea"})
    sent = requests_of(daemon, monkeypatch)
    assert (
        len(store.search(("users",))) == len(store.search(("users",), query="tea 7", limit=3)) + 7
    )
    assert len(store.search(("users",), limit=1000)) == 300
    assert len(sent) == 3


def test_only_the_fields_that_a_put_names_are_searched(store):
    value = {"title": "tea", "parts": [{"text": "green leaves"}], "secret": "coffee"}
    for key, index in (("all", None), ("none", False), ("some", ["title", "parts[*].text"])):
        store.put(("docs",), key, value, index=index)

    def scored(query):
        found = store.search(("docs",), query=query)
        assert [item.value for item in found] == [value] * 3
        return {item.key for item in found if item.score is not None}

    assert (scored("leaves"), scored("coffee")) == ({"all", "some"}, {"all"})
    store.put(("docs",), "all", value, index=False)
    assert scored("coffee") == set()


def test_parallel_puts_on_one_host_leave_one_value(daemon):
    with ThreadPoolExecutor(8) as pool:
        [*pool.map(lambda n: ReplicaStore(daemon).put(("ns",), "k", {"n": n}), range(32))]
    assert ReplicaStore(daemon).get(("ns",), "k").conflict is None


def test_long_queries_and_keys_are_answered(store):
    store.put(("notes",), "k", {"text": "tea"})
    for query in ("word " * 1600 + "tea", "tea " + "茶" * 8000):
        assert store.search(("notes",), query=query)[0].score
    assert store.get(("notes",), "k" * 600) is store.get(("n" * 600,), "k") is None
    assert store.search(("n" * 600,)) == []
    store.delete(("notes",), "k" * 600)


def test_a_filter_follows_dots_unless_a_field_has_that_name(store):
    store.put(("ns",), "nested", {"user": {"plan": {"seats": 5}}})
    store.put(("ns",), "literal", {"user.plan.seats": 1, "user": {"plan": {"seats": 9}}})
    store.put(("ns",), "flat", {"user": "ana"})
    for wanted, key in (({"$gt": 2}, "nested"), (1, "literal")):
        assert [i.key for i in store.search(("ns",), filter={"user.plan.seats": wanted})] == [key]


def test_an_item_expires_unless_it_is_read_or_put_again(daemon, monkeypatch):
    store = ReplicaStore(daemon, ttl={"default_ttl": 60})

    def end(key):
        (claim,) = daemon.get("langgraph/ns", key, "langgraph_item").claims
        return claim.valid_until

    store.put(("ns",), "brief", {"a": 1}, ttl=0.001)
    store.put(("ns",), "k", {"a": 1})
    item, first = store.get(("ns",), "k"), end("k")
    assert timedelta(minutes=59) < first - item.updated_at < timedelta(minutes=61)
    monkeypatch.setattr(langgraph, "_REFRESH_AFTER", 0)
    store.get(("ns",), "k", refresh_ttl=False)
    assert end("k") == first
    wait_until(lambda: store.get(("ns",), "brief", refresh_ttl=False) is None, "its end")
    assert [i.key for i in store.search(("ns",))] == ["k"]
    assert (end("k") > first, store.get(("ns",), "k")) == (True, item)
    store.put(("ns",), "k", {"a": 1}, ttl=None)
    assert end("k") is None


def test_langmem_tools_store_update_find_by_meaning_and_delete(lab, daemon):
    need_model()
    lab.stop("alpha")
    configure(lab.home("alpha").path)
    lab.start("alpha")
    wait_until(lambda: not daemon.status().search.pending, "the model")
    about = {"namespace": ("memories", "u1"), "store": ReplicaStore(daemon)}
    manage, search = create_manage_memory_tool(**about), create_search_memory_tool(**about)

    def recalled():
        found = json.loads(search.invoke({"query": "which pet?", "limit": 1}))
        return found[0]["value"]["content"]

    manage.invoke({"content": "prefers dark mode"})
    memory_id = manage.invoke({"content": "has a dog"}).split()[-1]
    assert recalled() == "has a dog"
    manage.invoke({"content": "has a cat", "action": "update", "id": memory_id})
    assert recalled() == "has a cat"
    manage.invoke({"action": "delete", "id": memory_id})
    assert recalled() == "prefers dark mode"


@pytest.mark.parametrize("first", ["read", "delete"])
def test_a_refresh_by_another_process_never_undoes_a_delete(daemon, monkeypatch, first):
    monkeypatch.setattr(langgraph, "_REFRESH_AFTER", 0)
    one, other, batch = ReplicaStore(daemon), ReplicaStore(daemon), daemon.batch
    one.put(("a",), "k", {"n": 1}, ttl=10)
    steps = {"read": lambda: one.get(("a",), "k"), "delete": lambda: other.delete(("a",), "k")}
    between = steps.pop(first)

    def late(writes):
        monkeypatch.setattr(daemon, "batch", batch)
        between()
        return batch(writes)

    monkeypatch.setattr(daemon, "batch", late)
    steps.popitem()[1]()
    assert (daemon.batch == batch, one.get(("a",), "k")) == (True, None)


def test_an_indexed_object_keeps_its_words(store):
    store.put(("a",), "k", {"a": {"b": "line\nsecond"}}, index=["a"])
    assert store.search(("a",), query="second")[0].score


def test_on_a_scoped_replica_a_path_outside_is_refused_and_not_empty(lab, pair):
    lab.add(["edge"], pair[0].invite(reads=["langgraph/users/alice*"]).token)
    store, outside = ReplicaStore(lab["edge"]), ("users", "al")
    store.put(("users", "alice"), "k", {})
    assert store.list_namespaces(prefix=("users",)) == [("users", "alice")]
    for call in (store.search, store.conflicts, lambda path: store.list_namespaces(prefix=path)):
        with refusal("not_permitted"):
            call(outside)


class _Nothing(TypedDict, total=False):
    unused: int


def putting(drink):
    def node(state, *, store: BaseStore):
        store.put(("users",), "drink", {"is": drink})

    return node


@pytest.mark.parametrize("keep_parallel", [True, False])
async def test_parallel_nodes_that_put_different_values_can_leave_a_conflict(daemon, keep_parallel):
    store = ReplicaStore(daemon, keep_parallel=keep_parallel)
    inner = StateGraph(_Nothing).add_sequence(
        [("first", putting("milk")), ("then", putting("tea"))]
    )
    graph = StateGraph(_Nothing).add_node("one", inner.add_edge(START, "first").compile())
    graph.add_node("other", putting("coffee")).add_edge(START, "one").add_edge(START, "other")
    one_at_a_time = {"max_concurrency": 1}
    graph.compile(store=store).invoke({}, one_at_a_time)
    await graph.compile(store=store).ainvoke({}, one_at_a_time)
    conflict = store.get(("users",), "drink").conflict
    held = conflict and sorted(claim.value["is"] for claim in conflict.candidates)
    assert held == (["coffee", "tea"] if keep_parallel else None)
    graph.add_node("last", putting("water")).add_edge(["one", "other"], "last")
    graph.compile(store=store).invoke({})
    item = store.get(("users",), "drink")
    assert (item.value, item.conflict) == ({"is": "water"}, None)


def test_a_store_in_a_branch_reads_through_it_and_writes_only_there(daemon, store):
    tried = ReplicaStore(daemon, branch="plan")
    for key in "ab":
        store.put(("users", "1"), key, {"n": 1})
    tried.put(("users", "1"), "a", {"n": 2})
    tried.delete(("users", "1"), "b")
    tried.put(("users", "2"), "c", {"n": 3})
    assert [[item.value["n"] for item in one.search(("users",))] for one in (store, tried)] == [
        [1, 1],
        [2, 3],
    ]
    assert (len(store.list_namespaces()), len(tried.list_namespaces())) == (1, 2)
