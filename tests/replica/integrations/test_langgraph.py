import random
from typing import TypedDict

import pytest
from langgraph.graph import START, StateGraph
from langgraph.store.base import BaseStore, GetOp, PutOp
from langgraph.store.memory import InMemoryStore

from replica.integrations.langgraph import ReplicaStore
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
