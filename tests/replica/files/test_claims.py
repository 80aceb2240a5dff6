import io
import json
from datetime import UTC, date, datetime

import openpyxl
import pytest

from replica.api.writes import ClaimRequest
from replica.files.claims import read_claims
from replica.files.columns import Columns
from tests.support.tools import refusal

AT = datetime(2026, 3, 25, 9, 30, tzinfo=UTC)
EXPECTED = [
    ClaimRequest("ns", "Café", "price", "1,50", 0.8, AT),
    ClaimRequest("ns", "tea", "note", 'say "007"\ntwice'),
]
ROWS = [
    {"subject": "Café", "predicate": "price", "value": "1,50"}
    | {"confidence": 0.8, "timestamp": "2026-03-25T09:30:00Z"},
    {"subject": "tea", "predicate": "note", "value": 'say "007"\ntwice'},
]
CSV = (
    "subject,predicate,value,confidence,timestamp\n"
    'Café,price,"1,50",0.8,2026-03-25T09:30:00Z\ntea,note,"say ""007""\ntwice",,\n'
)
SPELLINGS = {
    "JSON Lines": "\n\n".join(json.dumps(row, ensure_ascii=False) for row in ROWS),
    "JSON": json.dumps(ROWS, indent=2, ensure_ascii=False),
    "CSV": CSV,
    "comments": f"# exported\n{json.dumps(ROWS[0])}\n// and then\n{json.dumps(ROWS[1])}\n# end",
    "fenced JSON Lines": "Here it is:\n```jsonl\n"
    + "\n".join(map(json.dumps, ROWS))
    + "\n```\nBye",
    "fenced CSV": f"# Facts\n\n~~~csv\n{CSV}~~~\n",
    "a list of any name": json.dumps({"count": 2, "ok": True, "tags": [], "entries": ROWS}),
    "one further in": json.dumps({"export": {"version": 1, "rows": ROWS}}),
    "TSV": CSV.replace(",", "\t").replace("1\t50", "1,50"),
    "a German spreadsheet": (
        "Export;;;;\n;;;;\nSubject;PREDICATE; Value ;Confidence;Timestamp\n"
        'Café;price;1,50;0,8;25.03.2026 09:30\n;;;;\ntea;note;"say ""007""\ntwice";;\n'
    ),
    "an American one": CSV.replace("0.8,2026-03-25T09:30:00Z", "80%,3/25/2026 9:30 AM"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, namespace="ns", **options):
        data = content if isinstance(content, bytes) else content.encode()
        (path := tmp_path / "claims").write_bytes(data)
        return [claim for _, claim in read_claims(path, namespace, **options)]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_a_file_means_the_same_however_it_was_saved(read, text, encoding):
    assert read(text.replace("\n", "\r\n").encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("2026-03-25T09:30:00Z", "03/04/2026"), "line 2.*ambiguous.*--date-order"),
        (CSV.replace("2026-03-25T09:30:00Z", "202603011200"), "line 2.*a date or Unix time"),
        (json.dumps({"count": 2, "results": ROWS, "facts": ROWS}), "`facts` is not a list that"),
        (json.dumps({"namespace": "prod", "claims": ROWS}), "`namespace` stands beside"),
        (json.dumps({"claims": ROWS, "namespace": "prod"}), "`namespace` stands beside"),
        (CSV.replace('"1,50"', "1,50"), "line 2: cell 6 has no column"),
        (CSV.replace("0.8", "high"), "line 2: `confidence`"),
        (CSV.replace("confidence", "certainty"), "unknown column `certainty`"),
        (CSV.replace('twice"', "twice"), "line 3: a quote"),
        (CSV.replace("Café", "Привет").encode("cp1251"), "line 2 is not UTF-8.*--encoding"),
        (SPELLINGS["JSON Lines"][:-5], "line 3"),
        ('{"subject": "s", "predicate": "p"}', "line 1: missing field `value`"),
        ('{"subject": "s", "predicate": "p", "value": 1, "value": 2}', "given twice"),
        ('{"subject": "s", "predicate": "p", "value": NaN}', "not finite"),
        (b"PK\x03\x04", "spreadsheet"),
        ("subject,Owner,predicate,Team,value,Notes\n", "unknown columns `Owner`, `Team`, `Notes`"),
        (json.dumps(ROWS[1] | {"x": 1, "y": 2}), "line 1: unknown fields `x`, `y`"),
        ('Look:\n```\n{"subject": "s"\n```', "line 3: the JSON is not valid"),
        (json.dumps({"old": ROWS, "new": ROWS[:1]}), "`new` is not a list that"),
        (json.dumps(ROWS[1]) + "\n/ no comment", "line 2: the JSON is not valid"),
    ],
    ids=range(20),
)
def test_a_bad_or_ambiguous_file_names_the_line_and_the_cause(read, content, message):
    with refusal("invalid_file", message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    text = CSV.replace("2026-03-25T09:30:00Z", "03/04/2026").replace("Café", "Привет")
    first, _ = read(text.encode("cp1251"), encoding="cp1251", date_order="dmy")
    assert (first.subject, first.timestamp.month) == ("Привет", 4)


def test_a_large_array_is_read_as_a_stream(tmp_path):
    (path := tmp_path / "large.json").write_text(json.dumps(ROWS * 20_000)[:-1] + ", broken")
    rows = read_claims(path, "ns")
    assert next(rows)[1] == EXPECTED[0]
    rows.close()


def test_the_mcp_memory_servers_file_becomes_notes_and_relations(read):
    entity = {"type": "entity", "name": "api", "entityType": "service", "observations": ["a", "b"]}
    relation = {"type": "relation", "from": "api", "to": "db", "relationType": "uses"}
    found = read(json.dumps(entity) + json.dumps(relation), None)
    assert [(c.namespace, c.subject, c.predicate, c.value) for c in found] == [
        ("memory", "api", "note", "a"),
        ("memory", "api", "note", "b"),
        ("memory", "api", "relation", {"type": "uses", "to": "db"}),
    ]


def test_a_mem0_export_becomes_notes_that_keep_their_other_fields(read):
    memory = {"id": "m1", "memory": "Likes tea", "user_id": "u1", "categories": ["food"]}
    (found,) = read(json.dumps({"results": [memory | {"created_at": "2026-03-25T02:30:00-07:00"}]}))
    assert (found.subject, found.value, found.timestamp) == ("u1", "Likes tea", AT)
    assert (found.provenance["id"], found.provenance["categories"]) == ("m1", ["food"])


@pytest.mark.parametrize(
    "item", ["Likes tea", {"text": "Likes tea"}, {"id": 4, "content": "Likes tea"}]
)
def test_another_tools_memories_become_notes_under_any_key(read, item, monkeypatch):
    export = json.dumps({"count": 900, "user_memories": [item] * 900, "next": None})
    assert {(c.predicate, c.value) for c in read(export)} == {("note", "Likes tea")}
    monkeypatch.setattr("replica.files.json_rows.MAX_REQUEST_BYTES", 1000)
    monkeypatch.setattr("replica.files.json_rows._PIECE_CHARS", 100)
    assert len(read(export)) == 900


def test_what_is_skipped_is_named_and_a_fence_in_a_value_is_kept(read):
    for name, line in (("comments", "line 1 and 2 more"), ("fenced CSV", "line 1")):
        read(SPELLINGS[name], warn=(warnings := []).append)
        assert any(warning.endswith(line) for warning in warnings)
    (claim,) = read('subject,predicate,value\nci,note,"run\n```\nmake\n```"')
    assert claim.value == "run\n```\nmake\n```"


def test_other_headers_are_mapped_or_ignored_by_options_that_the_error_names(read):
    triple = [ClaimRequest("ns", "api", "port", "80")]
    assert read("Subject,Predicate,Object\napi,port,80") == triple
    assert read('{"subject": "api", "predicate": "port", "object": "80"}') == triple
    columns = Columns.of({"subject": "Thing", "value": "is now"}, ["Notes"])
    row = {"Thing": "api", "predicate": "port", "Is Now": "80", "notes": "x"}
    for text in (json.dumps(row), ";".join(row) + "\n" + ";".join(row.values())):
        with refusal("invalid_file", "--column FIELD=HEADER.*--ignore HEADER"):
            read(text)
        assert read(text, columns=columns) == triple
    with refusal("invalid_file", "no column `sure`"):
        read(CSV, columns=Columns.of({"confidence": "sure"}, []))


def test_a_blank_value_is_skipped_with_a_warning(read):
    text = "subject,predicate,value\ndeadline,owner,Maria\n" + "deadline,owner, \n" * 12
    said = []
    assert [claim.value for claim in read(text, warn=said.append)] == ["Maria"]
    assert (said[0][:18], said[-1][:6], len(said)) == ("line 3 was skipped", "2 more", 11)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: rows,
        lambda rows: {"data": rows},
        lambda rows: {"count": 2, "data": {"memories": rows}},
    ],
)
def test_mem0_rows_keep_their_owner_and_date_however_they_are_spelled(read, wrap):
    rows = [
        {"memory": "tea", "userId": "u1", "createdAt": AT.isoformat(), "source": "chat"},
        {"memory": "x"},
    ]
    first, _ = read(json.dumps(wrap(rows)), warn=(said := []).append)
    assert (first.subject, first.timestamp, first.provenance["original_source"]) == (
        "u1",
        AT,
        "chat",
    )
    assert ["`unknown`" in warning for warning in said] == [True]


def test_no_field_of_a_forks_memory_file_is_dropped(read):
    observed = {"text": "fast", "timestamp": AT.isoformat(), "tags": ["perf"]}
    entity = {"type": "entity", "name": "api", "entityType": "service", "version": 3}
    relation = {"from": "api", "to": "db", "relationType": "uses", "weight": 0.5}
    note, edge = read(
        json.dumps({"entities": [entity | {"observations": [observed]}], "relations": [relation]})
    )
    assert (note.value, note.timestamp, edge.provenance["weight"]) == ("fast", AT, 0.5)
    assert (note.provenance["version"], note.provenance["tags"]) == (3, ["perf"])


def test_no_date_goes_missing_in_silence(read):
    dated, told = {"createdAt": AT.isoformat()}, []
    graph = [
        {"name": "a", "entityType": "b", "observations": ["c"]} | dated,
        {"from": "a", "relationType": "b", "to": "c"} | dated,
    ]
    assert [claim.timestamp for claim in read(json.dumps(graph))] == [AT, AT]
    read(json.dumps(ROWS), columns=Columns.of({"valid_from": "When"}, []), warn=told.append)
    assert told == ["no record has `when`, which --column names"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbook_reads_as_its_csv(read):
    header = ["Subject", "Predicate", "Value", "Confidence", "Timestamp"]
    same = [
        [],
        ["Export"],
        header,
        ["Café", "price", "1,50", 0.8, AT.replace(tzinfo=None)],
        [*ROWS[1].values()],
    ]
    assert read(workbook(cover=[["Title"]], facts=same)) == EXPECTED
    typed = [
        header,
        *(["s", "p", v] for v in (8080, 0.1 + 0.2, True, date(2026, 3, 25), "007", None)),
    ]
    both = workbook(facts=same, typed=typed)
    with refusal("invalid_file", "facts, typed.*--sheet"):
        read(both)
    assert [c.value for c in read(both, sheet="Typed")] == [
        "8080",
        "0.3",
        "TRUE",
        "2026-03-25",
        "007",
    ]
    told = []
    read(workbook(facts=same), warn=told.append)
    assert not any("formats" in warning for warning in told)
    read(both, sheet="typed", warn=told.append)
    assert any("formats" in warning for warning in told)
    with refusal("invalid_file", "row 2: `confidence`"):
        read(workbook(facts=[header, ["s", "p", "v", "high"]]))
