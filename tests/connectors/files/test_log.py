import bz2
import csv
import gzip
import lzma
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from pipeline.connectors.files import blocks
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.simulated import simulated_log
from pipeline.errors import UserError

HEADER = b"cascade_id,time,followers\n"
ROWS = [(f"c{n % 7}", 1711377000 + n, n * 7919 % 100003) for n in range(20000)]
TABLE = HEADER + "".join(f"{id_},{time},{mark}\n" for id_, time, mark in ROWS).encode()
COMPRESSORS = {
    "gzip": gzip.compress,
    "gzip in two members": lambda data: gzip.compress(data[:999]) + gzip.compress(data[999:]),
    "bz2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 30011)


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_compression_is_recognised_by_content(read, kind):
    rows, report = read(COMPRESSORS[kind](TABLE))
    assert (rows, report.rejected) == (ROWS, 0)


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_a_cut_off_archive_gives_its_whole_lines_and_says_so(read, kind):
    packed = COMPRESSORS[kind](TABLE)
    cut = packed[: len(packed) * 3 // 4]
    rows, report = read(cut)
    assert 1000 < len(rows) < len(ROWS)
    assert rows == ROWS[: len(rows)]
    assert f"line {len(rows) + 2}: the file breaks off" in report.summary()
    with pytest.raises(UserError, match="breaks off"):
        read(cut, strict=True)


def test_an_endless_line_is_rejected_and_the_rest_is_read(read, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_LINE_BYTES", 50000)
    rows, report = read(HEADER + b"a,1,1\n" + b"x" * 200000 + b"\na,2,1\nbad\n")
    assert rows == [("a", 1, 1), ("a", 2, 1)]
    assert [rejection.line for rejection in report.rejections] == [3, 5]


def test_rows_come_in_time_order_and_ties_keep_their_row_order(read):
    generator = random.Random(0)
    rows = [(f"c{generator.randrange(9)}", generator.randrange(50), n) for n in range(9000)]
    table = HEADER + "".join(f"{id_},{time},{mark}\n" for id_, time, mark in rows).encode()
    assert read(table)[0] == sorted(rows, key=lambda row: row[1])


def test_files_of_different_formats_merge_and_positions_lead_back(tmp_path):
    (tmp_path / "a.csv").write_bytes(HEADER + b"7,1,10\nx,3,30\n")
    (tmp_path / "b").write_text('\n{"cascade_id":7,"time":2,"event_id":"e","root_time":1}\n')
    with read_log([str(tmp_path / "a.csv"), str(tmp_path / "b")]) as log:
        first, second = log.batches(2)
        assert log.last_times()[-2:].tolist() == [2, 3]
    assert (first.cascade_ids, second.cascade_ids) == (["7"], ["x"])
    assert list(first.strings("event_id")) == [None, "e"]
    np.testing.assert_array_equal(first.numbers("root_time"), [np.nan, 1])
    assert log.report.locate(int(first.position[1]), "")[:2] == (str(tmp_path / "b"), 2)


def test_single_cascade_files_of_one_name_stay_apart(tmp_path):
    paths = [tmp_path / folder / "log.csv" for folder in "ab"]
    for path in paths:
        path.parent.mkdir()
        path.write_text("time\n0\n")
    with read_log(list(map(str, paths))) as log:
        assert len(next(log.batches()).cascade_ids) == 2


def test_json_lines_account_for_every_line(read):
    rows, report = read(
        '{"cascade_id":"a","time":1711377000500,"followers":3}\r\n'
        "\r\n"
        '{"cascade_id":"a","time":17113\r\n'
        '{"control":"idle"}\r\n'
        '{"cascade_id":"a","time":1711377002}\r\n'
        + '{"cascade_id":"b","time":1711377001000}\r\n'
        * 3
    )
    assert rows == [("a", 1711377000.5, 3), *[("b", 1711377001, None)] * 3]
    assert (report.events, report.skipped) == (4, 2)
    assert [rejection.line for rejection in report.rejections] == [3, 5]


def test_all_rejections_are_counted_and_the_first_are_listed(read):
    summary = read(HEADER + b"a,1,1\n" + b"a,x,1\n" * 1500, lenient=True)[1].summary().splitlines()
    assert summary[0] == "Read 1 event; rejected 1,500 lines."
    assert summary[1].startswith("  log.csv, line 3: time 'x'")
    assert (len(summary), summary[-1]) == (22, "  and 1,480 more")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no events"),
        (b"\n\n", "holds no events"),
        (HEADER, "holds no events"),
        (HEADER + b"a,x,1\n", "no usable event; rejected 1 line\n.*line 2"),
        (b"a,1,1\n", "no time column"),
        (bytes(range(256)), "no time column"),
        (b"\x1f\x8b\x08nonsense", "breaks off"),
        (b"PK\x03\x04", "cannot unpack"),
        (b'{"cascade_id":"\xe9","time":1}\n' * 2, "--encoding"),
    ],
)
def test_a_file_with_no_usable_event_is_an_error(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


def test_a_missing_or_repeated_file_is_an_error(read):
    read(HEADER + b"a,1,1\n")
    with pytest.raises(UserError, match="No such file"):
        read_log(["log.csv", "absent.csv"])
    with pytest.raises(UserError, match="given twice"):
        read_log(["log.csv", str(Path("log.csv").resolve())])


@pytest.mark.parametrize("name", ["news.csv.gz", "auspol.csv"])
def test_real_logs_equal_a_plain_reading(read, data_dir, name):
    data = (data_dir / name).read_bytes()
    text = (gzip.decompress(data) if name.endswith(".gz") else data).decode()
    plain = [(id_, float(at), float(mark)) for id_, at, mark in csv.reader(text.splitlines()[1:])]
    assert read(data)[0] == sorted(plain, key=lambda row: row[1])


def test_a_simulated_log_is_ordered_and_in_whole_milliseconds():
    with simulated_log(posts=50, duration=60, seed=3, start=1000) as log:
        (events,) = log.batches()
    assert set(events.cascade_ids) == {f"sim-3-{n}" for n in range(50)}
    assert 1000 <= events.time[0] < 1060
    assert events.time.tolist() == sorted(round(time, 3) for time in events.time.tolist())
