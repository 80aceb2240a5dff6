"""What a conversation is told, event by event."""

import random
import re
import time
from datetime import UTC, datetime

import pytest

from replica.api import endpoints
from replica.client.methods import make
from replica.limits import MAX_CONVERSATIONS, PROMPT_BRIEF_CHARS
from tests.support.tools import claims

NS, AGENT = "shop", {"provenance": {"agent": "claude"}}
PORT = NS, "checkout service", "port"


def talking(memory, conversation="c", **usual):
    async def say(event, prompt="", **more):
        given = {"conversation": conversation, "namespace": NS, "agent": "claude", "prompt": prompt}
        given |= {"event": event, "until": time.monotonic() + 600, **usual, **more}
        return (await memory._send(make(endpoints.HOOK, **given))).text

    return say


@pytest.fixture
def say(memory):
    return talking(memory)


async def test_a_prompt_gets_what_bears_on_it_once_and_with_its_rivals(memory, say):
    await memory.claim(*PORT, 8080)
    await memory.claim(*PORT, 9090)
    await memory.claim(NS, "logo", "colour", "green")
    assert await say("prompt", "what is a mutex?") == ""
    told = await say("prompt", "which port does checkout use?")
    assert ("8080" in told, "9090" in told, "green" in told) == (True, True, False)
    await memory.claim(*PORT, 8080)
    assert await say("prompt", "which port does checkout use?") == ""


@pytest.mark.parametrize("how", ["told", "wrote", "seen"])
@pytest.mark.parametrize(
    ("act", "expected"),
    [
        ("correct", 'Corrected: "checkout service" "port": 8080 is now 7, because "moved"'),
        ("forget", 'Withdrawn: "checkout service" "port": 8080, because "gone"'),
        ("rival", "Now disputed"),
        ("link", "Now disputed"),
    ],
)
async def test_news_from_another_host_is_told_once(memory, other, say, how, act, expected):
    await say("start")
    made = await memory.claim(*PORT, 8080, **(AGENT if how == "wrote" else {}))
    if how == "told":
        assert "8080" in await say("prompt", "the checkout port")
    elif how == "seen":
        await say("file", seen=[made.claim_id])
    await other.merge(memory)
    if act == "correct":
        await other.correct(*PORT, 9090, "moved")
        await other.correct(*PORT, 7, "moved")
    elif act == "forget":
        await other.forget(*PORT, reason="gone")
    elif act == "rival":
        await other.claim(*PORT, 9090)
    else:
        rival = await other.claim(NS, "till", "listens on", 1)
        await other.link(NS, "contradicts", made.claim_id, rival.claim_id, reason="no")
    await memory.merge(other)
    assert await say("prompt", "go on", until=0), "nobody waits for this answer"
    assert expected in (told := await say("prompt", "go on"))
    assert ("bravo" in told, await say("prompt", "go on")) == (True, "")
    assert await talking(memory, "another")("prompt", "go on") == ""


async def test_its_own_correction_is_no_news_but_the_next_one_is(memory, say):
    await memory.claim(*PORT, 8080)
    await say("start")
    own = await memory.correct(*PORT, 9090, "moved", **AGENT)
    assert await say("file", seen=[own.claim_id]) == ""
    await memory.correct(*PORT, 7, "moved")
    assert "9090 is now 7" in await say("file")


async def test_an_erased_fact_is_not_repeated_and_a_revoked_authors_is_named(memory, other, say):
    since = datetime.now(UTC)
    erased = await memory.claim(NS, "door", "code", "xyzzy")
    await other.merge(memory)
    await other.claim(*PORT, 8080)
    await memory.merge(other)
    await say("start")
    await memory.erase([erased.claim_id], "private")
    await memory.revoke("bravo", since=since)
    told = await say("prompt", "go on")
    assert ("erased" in told, "xyzzy" in told, "not trusted" in told, "8080" in told) == (
        True,
        False,
        True,
        True,
    )


@pytest.mark.parametrize("seed", range(5))
async def test_a_reader_who_follows_the_news_never_holds_a_withdrawn_value(memory, seed):
    rng, held = random.Random(seed), {}
    for step in range(40):
        key, value = (NS, f"k{rng.randrange(4)}", "is"), "v" * rng.choice((1, 900)) + str(step)
        match rng.randrange(4):
            case 0:
                await memory.claim(*key, value)
            case 1:
                await memory.correct(*key, value, "r" * rng.choice((1, 900)))
            case 2:
                await memory.forget(*key, reason="gone")
            case 3:
                news = set()
                while (told := await memory.brief(NS, budget=600, conversation="c")).items:
                    news |= {item.key for item in told.items if item.kind == "news"}
                    held |= {i: item.key for item in told.items for i in item.claim_ids}
                for claim_id, of in [*held.items()]:
                    if claim_id not in {
                        c.claim_id for c in (await memory.get(NS, of.subject, "is")).claims
                    }:
                        assert held.pop(claim_id) in news


async def test_the_brief_leads_with_pins_and_says_what_is_new(memory, say):
    await memory.claim(NS, "zone", "is", "UTC", **AGENT)
    await memory.pin(NS, "zone", "is")
    await memory.correct(NS, "zone", "is", "CET", "moved", **AGENT)
    await memory.batch(claims(200, NS))
    await memory.claim("personal", "user", "likes", "tabs")
    await memory.claim("elsewhere", "user", "likes", "spaces")
    lines = (await say("start", by_project=True)).splitlines()
    assert lines[1] == "Pinned:"
    assert re.fullmatch(r'- "zone" "is": "CET" \(\d+s ago, "claude" on alpha\)', lines[2])
    assert (lines[3], "tabs" in lines[4], "spaces" in str(lines)) == (
        "About the user:",
        True,
        False,
    )
    assert (await say("start"), "CET" in await say("start", has_forgotten=True)) == ("", True)
    await memory.claim(*PORT, 8080)
    await memory.unpin(NS, "zone", "is")
    lines = (await talking(memory, "next")("start")).splitlines()
    assert (lines[1][:9], "8080" in lines[2], lines[3]) == ("New since", True, "Earlier:")


async def test_a_revoked_replica_says_so_and_asks_for_nothing(memory, other):
    await memory.revoke("bravo")
    await other.merge(memory)
    told = await talking(other)("start")
    assert ("was revoked" in told, "remember" in told) == (True, False)


def test_a_replica_that_is_cut_off_says_so(pair):
    assert "Caution" not in pair[0].brief().text
    pair[0].set_online(False)
    assert "cut off" in pair[0].brief().text


async def test_stop_asks_once_after_real_work_in_which_nothing_was_stored(memory, say):
    await memory.claim(NS, "checkout port", "is", 8080)
    await memory.claim(NS, "checkout", "listens on port", 9090)
    await memory.review()
    await say("prompt", "fix the typo")
    await say("file", edits=1)
    assert await say("stop") == ""
    await say("file", edits=1)
    assert await say("stop", capture=False) == ""
    asked = await say("stop")
    assert ("`remember`" in asked, "`judge`" in asked, "9090" in asked) == (True, True, True)
    await say("file", edits=9)
    assert await say("stop") == ""
    storing = talking(memory, "stores")
    await storing("file", edits=9)
    await memory.claim(*PORT, 1, **AGENT)
    assert await storing("stop") == ""


async def test_in_a_team_a_new_project_and_personal_are_closed_until_agreed(memory, other):
    await other.merge(memory)
    await other.claim("personal", "user", "likes", "another person's tabs")
    await memory.merge(other)
    say = talking(memory, by_project=True)
    told = await say("start")
    assert ("project --share" in told, "tabs" in told, "`remember`" in told) == (True, False, False)
    await say("file", edits=9)
    assert await say("stop") == ""
    await memory.sharing([NS], agree=True)
    assert "store nothing about the user" in await say("stop")


async def test_an_answer_and_the_conversations_are_bounded(memory, say):
    for n in range(12):
        await memory.claim(NS, f"checkout port {n}", "note", f"checkout port {n} " * 400)
    assert 0 < len(await say("prompt", "checkout port " * 300)) < PROMPT_BRIEF_CHARS
    for n in range(MAX_CONVERSATIONS):
        await talking(memory, str(n))("file")
    await memory.forget(NS, reason="gone")
    assert await say("file") == ""


async def test_recent_can_be_narrowed_by_time_and_agent(memory):
    await memory.claim(NS, "old", "is", 1, timestamp="2020-01-01T00:00:00Z", **AGENT)
    await memory.claim(NS, "both", "is", 1, **AGENT)
    await memory.claim(NS, "both", "is", 1)
    await memory.batch(claims(5, NS))
    page = await memory.recent(agent="claude", limit=1)
    rest = await memory.recent(agent="claude", cursor=page.next)
    assert (page.total, [h.claim.key.subject for h in page.items + rest.items]) == (
        2,
        ["both", "old"],
    )
    assert (await memory.recent(NS, since="2021-01-01T00:00:00Z", limit=1)).total == 6
