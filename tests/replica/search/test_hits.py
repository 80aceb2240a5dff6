import pytest
from hypothesis import given
from hypothesis import strategies as st

from replica import Page
from replica.mcp.tools import Toolbox
from replica.search import passages, postings, words
from tests.support.tools import KEY, claims


async def found(memory, text):
    return [hit.claim.value for hit in (await memory.search(text)).items]


@pytest.mark.parametrize(
    ("value", "query"),
    [
        ("Le Café de Łódź", "CAFE lodz"),
        ("resume", "résumé"),
        ("会議は東京で開かれる", "東京"),
        ("我们在北京开会", "京"),
        ("deploy done✅", "✅"),
        ("deploy done", 'it is "done"!🎉 "✅"'),
        ("谢谢", "好的,谢谢😊"),
        ({"tools": ["pytest"]}, "pytest"),
        ("near", 'NEAR( "a" OR * ^ -b: \0 AND'),
    ],
)
async def test_search_finds_text_however_it_is_written(memory, value, query):
    await memory.claim("ns", "one", "note", value)
    await memory.claim("ns", "two", "note", "大阪 unrelated")
    assert await found(memory, query) == [value]


async def test_search_ranks_hits_and_brings_the_rivals_of_a_disputed_one(memory):
    await memory.batch(claims(5, value="plain red"))
    await memory.claim(*KEY, "red friday")
    await memory.claim(*KEY, "monday")
    page = await memory.search("red friday", limit=2)
    assert ([hit.disputed for hit in page.items], page.total) == ([True, False], 6)
    assert page.items[0].conflict.distinct_values == ("red friday", "monday")
    assert len((await memory.search("red friday", cursor=page.next)).items) == 4
    assert await found(memory, "") == await found(memory, '"*') == []


@pytest.mark.parametrize(
    ("stored", "query"),
    [
        (["call refreshAccessToken first"], "access token"),
        (["set max_retry_count to five"], "maxRetryCount"),
        (["the HTTPServer class"], "http-server"),
        (["it is on GitHub"], "github"),
        (["see src/billing/invoice.py:12"], "invoice.py"),
        (["the old engine is written in C++", "tools in C#", "in C"], "C++"),
        (["the new tools are all in C#", "engine in C++", "in C"], "c#"),
        (["मुझे किताब पढ़ना पसंद है", "वह कुतुब मीनार गया"], "किताब"),
        (["ฉันชอบกินข้าว", "เขาไปโรงเรียน"], "ข้าว"),
        (["the engine is new"], "engine\u2019s"),
        (["apples and bananas"], "apples,bananas"),
        (["we run version 1.2.3 now", "version 3.2.1"], "1.2.3"),
        (["ask the IT desk", "it broke"], "who is in IT? desk"),
        (["to be or not to be"], "to be"),
        (["shipped 🚀"], "🚀"),
        (["we pinned v4.18.2", "the lexer is at 4.2.18"], "4.18.2"),
        (["it needs express@4.18.2 now", "4.2.18 express"], "v4.18.2"),
        (["runs on python3.11 only", "3 of 11"], "3.11"),
        (["ключи лежат в хранилище"], "хранилища"),
        (["новый сервер"], "нового"),
        (["διακομιστές"], "διακομιστής"),
    ],
)
async def test_identifiers_punctuation_and_scripts_put_the_right_claim_first(memory, stored, query):
    for number, text in enumerate([*stored, "unrelated"]):
        await memory.claim("ns", f"s{number}", "note", text)
    assert (await found(memory, query))[0] == stored[0]
    assert "unrelated" not in await found(memory, query)


async def test_a_long_value_shows_the_part_that_matched(memory):
    filler = "The staging cluster is described at length here. " * 400
    await memory.claim(
        "ns", "ops", "note", f"{filler}Rotate the zebra certificate yearly. {filler}"
    )
    (hit,) = (await memory.search("zebra certificates for staging")).items
    assert ("Rotate the zebra certificate" in hit.excerpt, len(hit.excerpt) <= 300) == (True, True)
    assert "zebra certificate" in (await memory.brief("ns", "zebra", budget=600)).text
    box = Toolbox(memory, "ns", None, read_only=True)
    assert "zebra certificate" in (await box.call("search", {"q": "zebra"})).items[0].excerpt


@given(st.text("ab 東京\n", max_size=200), st.integers(8, 60))
def test_a_passage_fits_its_room_and_has_the_match(text, room):
    passage = passages.around(f"{text} xy {text}", ["xy"], room)
    assert ("xy" in passage, len(passage) <= room) == (True, True)


async def test_a_hash_is_one_word(memory):
    for commit in ("3f2a9c1", "9c1e77ab"):
        await memory.claim("ns", "build", "note", f"broke at {commit}")
    assert await found(memory, "3f2a9c1") == ["broke at 3f2a9c1"]


async def test_a_repeated_value_is_one_hit_until_its_last_claim_goes(memory):
    repeats = [await memory.claim("ns", "team", "note", "likes tea") for _ in range(25)]
    await memory.claim("ns", "team", "note", "tea is at four")
    page = await memory.search("tea", limit=20)
    assert (len(page.items), page.total) == (2, 2)
    for written in reversed(repeats):
        assert written.claim_id in {h.claim.claim_id for h in (await memory.search("tea")).items}
        await memory.retract(written.claim_id, reason="said before")
    assert await found(memory, "tea") == ["tea is at four"]


async def test_context_subject_and_month_decide_between_equal_words(memory):
    async def note(subject, text, at):
        await memory.claim("ns", subject, "note", text, timestamp=f"2026-{at}:00Z")

    await note("ana", "how was the conference", "01-05T10:00")
    await note("ben", "the keynote ran late", "01-05T10:01")
    await note("ben", "the keynote was sold out", "03-05T10:00")
    await note("cy", "ben: keynote", "04-05T10:00")
    await note("ben", "nothing in common", "01-05T10:02")
    assert "ran late" in " ".join((await found(memory, "conference keynote"))[:2])
    assert "nothing in common" not in await found(memory, "conference keynote")
    assert (await found(memory, "ben keynote"))[2] == "ben: keynote"
    for month in ("in March", "March 2026", "2026-03"):
        assert (await found(memory, f"keynote {month}"))[0] == "the keynote was sold out"


async def test_a_namespace_or_prefix_is_ranked_as_if_nothing_else_were_stored(memory):
    for number in range(40):
        await memory.claim(f"users/{number}", "drink", "is", "green tea" if number else "tea")
        await memory.claim(f"other/{number}", "drink", "is", "tea")
    scopes = {"prefix": "users/"}, {"prefix": "users/1"}, {"namespace": "users/0"}
    before = [await memory.search("green tea", **scope) for scope in scopes]
    assert [page.total for page in before] == [40, 11, 1]
    await memory.batch(claims(300, "users", "green"))
    assert [await memory.search("green tea", **scope) for scope in scopes] == before


async def test_pages_reach_every_match_once_however_common_the_words(memory, monkeypatch):
    for name, value in (("_READ_IDS", 30), ("_SAMPLE_IDS", 10), ("_COMMON", 100)):
        monkeypatch.setattr(postings, name, value)
    await memory.claim("bulk", "old", "is", "red green")
    await memory.claim("bulk", "older", "is", "red rare")
    await memory.batch(claims(150, "bulk", "red") + claims(150, "more", "green"))
    page, seen = await memory.search("red green rare", limit=70), []
    assert {hit.claim.value for hit in page.items[:2]} == {"red green", "red rare"}
    while seen.extend(page.items) or page.next:
        page = await memory.search("red green rare", limit=70, cursor=page.next)
    assert len({hit.claim.claim_id for hit in seen}) == len(seen) == page.total == 302
    assert [hit.score for hit in seen] == sorted((hit.score for hit in seen), reverse=True)


async def test_a_long_query_is_answered_by_its_rarest_words(memory):
    await memory.claim(*KEY, "needle")
    assert await found(memory, " ".join(f"w{n}x" for n in range(300)) + " needle") == ["needle"]


async def test_a_claim_that_is_not_yet_valid_is_neither_found_nor_counted(memory):
    await memory.claim(*KEY, "friday", valid_from="2999-01-01T00:00:00Z")
    assert (await memory.search("friday")) == Page((), 0, None)


def test_a_run_of_symbols_gives_one_short_term_for_each():
    assert words.terms("█" * 500) == ["█"] * 500


async def test_under_takes_a_path_and_what_is_below_it_but_no_sibling(memory):
    for namespace in ("u/1", "u/1/notes", "u/10", "u/1-old", "u"):
        await memory.claim(namespace, "s", "p", "tea")
    page = await memory.search("tea", under="u/1")
    assert ({h.claim.key.namespace for h in page.items}, page.total) == ({"u/1", "u/1/notes"}, 2)
