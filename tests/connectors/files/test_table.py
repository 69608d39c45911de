import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pipeline.connectors.files import blocks
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.table import rows as splitting
from pipeline.errors import UserError

HEADER = "cascade_id,time,followers\n"
CLEAN = HEADER + "café,1711377000,40989\nb,1711377021.5,0\ncafé,1711377030,1250000\n"
ROWS = [("café", 1711377000, 40989), ("b", 1711377021.5, 0), ("café", 1711377030, 1250000)]
GERMAN = (
    "cascade_id;time;followers\ncafé;1711377000;40.989\nb;1711377021,5;0\ncafé;1711377030;1.250.000"
)

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": GERMAN,
    "thousands": CLEAN.replace("40989", '"40,989"').replace("1250000", "1\u202f250\u202f000"),
    "full-width digits": CLEAN.replace("40989", "４０９８９"),
    "padding": CLEAN.replace(",", " , "),
    "header spelling": CLEAN.replace(HEADER, " Cascade ID,TimeStamp,Number of Followers\n"),
    "title": "Time,of export\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "repeated header": CLEAN.replace("b,", "\ufeff" + HEADER + "b,"),
    "extra column": CLEAN.replace("\n", ',"a, ""b""\nc"\n').replace('"a, ""b""\nc"', "text", 1),
    "code page in an unused column": CLEAN.encode().replace(b"\n", b",\xe9\n"),
    "milliseconds": HEADER
    + "café,1711377000000,40989\nb,1711377021500,0\ncafé,1711377030000,1250000",
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_gives_the_same_events_however_it_was_saved(read, how):
    rows, report = read(SAVED[how])
    assert rows == ROWS
    assert (report.rejected, report.notes) == (0, [])


@pytest.mark.parametrize(
    "spelled",
    [
        "1711377000000000",
        "2024-03-25T14:30:00Z",
        "2024-03-25 14:30:00",
        "2024-03-25T09:30:00.000-05:00",
        "2024-03-25 14:30:00 UTC",
        "Mon Mar 25 14:30:00 +0000 2024",
        "Mon, 25 Mar 2024 15:30:00 +0100",
        "March 25th, 2024 at 2:30 PM",
        "25/03/2024 14:30",
        "3/25/24 2:30:00 pm",
        "25.03.2024 14:30:00",
        "2024/03/25 14:30:00",
    ],
)
def test_a_time_is_read_in_any_usual_spelling(read, spelled):
    assert read(f'time\n"{spelled}"\n')[0] == [("log", 1711377000, None)]


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        (
            "time\n03/04/2024 00:00",
            "--date-order",
            {"date_order": "dmy"},
            ("log", 1712102400, None),
        ),
        (
            "time\n03/04/2024 00:00",
            "--date-order",
            {"date_order": "mdy"},
            ("log", 1709510400, None),
        ),
        ("time;followers\n5;1.234", "--decimal", {"decimal": "comma"}, ("log", 5, 1234)),
        ("time;followers\n0.5;1.234", "--decimal", {"decimal": "point"}, ("log", 0.5, 1.234)),
        ("time\n45376.5", "--time-unit", {"time_unit": "excel"}, ("log", 1711368000, None)),
        (HEADER + "1.23E+18,5,1", "--verbatim-ids", {"verbatim_ids": True}, ("1.23E+18", 5, 1)),
        (CLEAN.encode("cp1252"), "--encoding", {"encoding": "cp1252"}, ROWS[0]),
        ("when\n5", "--columns time=", {"columns": {"time": "When"}}, ("log", 5, None)),
        (
            "timestamp,created_at\n5,6",
            "--columns time=",
            {"columns": {"time": "created_at"}},
            ("log", 6, None),
        ),
        (
            "tweet_id,time\n1,5\n2,6",
            "--columns event_id=tweet_id",
            {"columns": {"event_id": "tweet_id"}},
            ("log", 5, None),
        ),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, content, flag, options, expected):
    with pytest.raises(UserError, match=flag):
        read(content)
    assert read(content, **options)[0][0] == expected


def test_one_date_settles_the_order_of_the_others(read):
    rows, _ = read("time\n03/04/2024 00:00\n13/04/2024 00:00\n")
    assert [time for _, time, _ in rows] == [1712102400, 1712966400]


def test_ids_stay_text(read):
    ids = ["007", "7", str(2**53), str(2**53 + 1), "1e5"]
    assert [row[0] for row in read(HEADER + "".join(f"{i},1,1\n" for i in ids))[0]] == ids


def test_a_repeating_tweet_id_is_the_cascade(read):
    assert [row[0] for row in read("tweet_id,time\n1,5\n2,6\n1,7")[0]] == ["1", "2", "1"]


def test_a_table_with_no_cascade_column_is_one_cascade(read):
    rows, report = read(",magnitude,time\n1,40989,0\n2,,21\n", name="book.csv")
    assert (rows, report.notes) == ([("book", 0, 40989), ("book", 21, None)], [])


def test_a_column_that_may_name_the_cascade_is_pointed_out(read):
    assert "'post', give --columns cascade_id=NAME" in read("post,time\na,1\n")[1].summary()


def test_optional_columns_are_read_and_an_absent_event_id_is_none(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time,event_id,root_time,root_followers\n5,x,2,10\n6,NA,2,10\n7,,2,10\n")
    with read_log([str(path)]) as log:
        (events,) = log.batches()
    assert list(events.strings("event_id")) == ["x", None, None]
    assert [events.numbers(n).tolist() for n in ("root_time", "root_followers")] == [
        [2] * 3,
        [10] * 3,
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"b,17113", "the header has 3 fields and this line 2"),
        (b"b,1711377001,5,6", "this line 4"),
        (b'"b,1711377001,5', "quote is opened and not closed"),
        (b",1711377001,5", "cascade_id is missing"),
        (b"NULL,1711377001,5", "cascade_id is missing"),
        (b"b\xff,1711377001,5", "not valid UTF-8"),
        (b"b" * 513 + b",1711377001,5", "the limit is 512"),
        (b"b,,5", "time is missing"),
        (b"b,\x1b[2Jsoon,5", r"'\x1b[2Jsoon' is neither a number nor a date"),
        (b"b,2024-03-25 14:30:00 XYZ,5", "neither a number nor a date"),
        (b"b,17113,5", "decades before"),
        (b"b,1711377001000,5", "looks like milliseconds"),
        (b"b,1.71138E+09,5", "rounded by a spreadsheet"),
        (b"b,-5,5", "negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_line_is_rejected_with_its_number_and_cause(read, line, cause):
    content = CLEAN.encode().replace(b"\nb,", b"\n" + line + b'\n"b",')
    rows, report = read(content)
    assert rows == ROWS
    (rejection,) = report.rejections
    assert (rejection.line, report.rejected) == (3, 1)
    assert cause in rejection.cause
    with pytest.raises(UserError, match=r"log\.csv, line 3: .*--strict"):
        read(content, strict=True)


def test_rows_with_line_breaks_survive_the_ends_of_blocks(read, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 101)
    body = "".join(f'a,{n},1,"one\r\ntwo,\r\nthree"\r\n' for n in range(300))
    rows, report = read("cascade_id,time,followers,text\r\n" + body + "a,never,1,x\r\n")
    assert rows == [("a", n, 1) for n in range(300)]
    assert [rejection.line for rejection in report.rejections] == [902]


CELLS = ["a", '"b"', '"c,d"', "", " ", "1", "2.5", " 7", "-1", "1e2", "x y", "é", '"', "nan", "\r"]


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=4), max_size=3))
def test_arrow_and_csv_agree_and_every_line_is_accounted_for(read, lines):
    content = HEADER + "a,1,1\n" + "".join(",".join(line) + "\n" for line in lines)
    rows, report = read(content, lenient=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(splitting, "_split_regular", lambda *_: None)
        assert read(content, lenient=True) == (rows, report)
    if sum(line.count('"') for line in lines) < 2:  # Two quotes may make one row of two lines.
        assert len(rows) + report.skipped + report.rejected == 1 + len(lines)
