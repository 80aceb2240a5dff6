import pytest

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
