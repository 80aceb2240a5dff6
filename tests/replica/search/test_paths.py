import pytest

FACTS = [
    ("billing", "owner", "Payments Team"),
    ("billing", "language", "Go"),
    ("billing API", "owner", "platform"),
    ("payments-team", "lead", "Maria"),
    ("payments-team", "budget", 9),
    ("Maria", "manager", "Ivo"),
    ("Maria", "mentor", "Kim"),
    ("Ivo", "manager", "Uma"),
    ("Ivo", "mentor", "Lee"),
    ("Kim", "manager", "Joy"),
    ("Uma", "relation", {"type": "worksAt", "to": "Acme"}),
    ("Uma", "relation", {"type": "livesIn", "to": "Oslo"}),
    ("Acme", "founder", "Maria"),
    ("東京", "人口", 14),
    ("東京", "知事", "小池"),
]


@pytest.fixture
async def org(memory):
    for fact in FACTS:
        await memory.claim("org", *fact)
    await memory.claim("elsewhere", "payments-team", "lead", "Nobody")
    return memory


@pytest.mark.parametrize(
    ("question", "values"),
    [
        ("who leads the team that owns billing?", ["Payments Team", "Maria"]),
        ("Who owns the billing API?", ["platform"]),
        ("Maria's manager's manager", ["Ivo", "Uma"]),
        ("who is the mentor of the manager of Maria?", ["Ivo", "Lee"]),
        ("who is Maria's mentor's manager?", ["Kim", "Joy"]),
        ("who founded the place where Uma works?", [FACTS[10][2], "Maria"]),
        ("the manager of the manager of the lead of the owner of billing", None),
        ("東京の知事は", ["小池"]),
    ],
)
async def test_the_first_path_follows_the_question(org, question, values):
    best = (await org.ask("org", question)).items[0]
    assert [step.value for step in best.steps] == (
        values or ["Payments Team", "Maria", "Ivo", "Uma"]
    )
    assert (best.value, best.disputed) == (best.steps[-1].value, False)


async def test_a_conflict_on_the_way_branches_and_is_shown_even_if_resolved(org):
    before = (await org.get("org", "billing", "owner")).read.valid_at
    await org.claim("org", "billing", "owner", "growth team")
    await org.claim("org", "growth team", "lead", "Noor")
    question = "who leads the team that owns billing?"
    both = (await org.ask("org", question, limit=2)).items
    assert {(p.value, p.disputed, p.steps[0].status) for p in both} == {
        ("Maria", True, "unresolved"),
        ("Noor", True, "unresolved"),
    }
    latest = await org.paths(question, "org", resolver="latest", limit=100)
    assert (latest.items[0].value, latest.items[0].disputed) == ("Noor", True)
    assert latest.items[0].steps[0].conflict.distinct_values == ("Payments Team", "growth team")
    assert "Maria" not in [path.value for path in latest.items]
    then = (await org.ask("org", question, as_of=before)).items[0]
    assert (then.value, then.disputed) == ("Maria", False)


@pytest.mark.parametrize("question", ["", "who is it?", "who leads marketing?", "\0 ' \" ?"])
async def test_a_question_that_names_no_subject_has_no_path(org, question):
    assert (await org.ask("org", question)).items == ()


async def test_the_wanted_predicate_is_found_among_many(org):
    about = {"type": "claim", "namespace": "org", "subject": "billing", "value": 1}
    await org.batch([{**about, "predicate": f"a{n}"} for n in range(200)])
    assert (await org.ask("org", "which language is billing in?")).items[0].value == "Go"
