import gzip
import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import msgspec
import pytest

from pipeline.cli.printing.forecasts import run_replay
from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.options import ReadOptions
from pipeline.settings.declared import Settings
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine

HEADER = "cascade_id,time,followers,event_id\n"
AGES = [0, 4, 9, 15, 31, 48, 90, 170, 260, 700]


def cascade(name, start=1711377000):
    return [f"{name},{start + age},{5000 // (age + 1)},e{age}\n" for age in AGES]


def test_piped_output_is_the_engines_records(hawkes, tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + "".join(cascade("café")))
    (tmp_path / "b.csv").write_text(HEADER + "".join(reversed(cascade("b", 1711377100))))
    piped = gzip.compress((tmp_path / "b.csv").read_bytes())
    result = hawkes("replay", "a.csv", "-", "--complete", "--checkpoints", "600,1h", input=piped)
    engine = Engine(EngineConfig(checkpoints=(600.0, 3600.0)))
    with read_log([str(tmp_path / "a.csv"), str(tmp_path / "b.csv")]) as log:
        expected = engine.process(next(log.batches())).predictions
    expected += engine.end(complete=True).predictions
    records = [json.loads(line) for line in result.stdout.splitlines()]
    assert records == msgspec.to_builtins(expected)
    assert [r["cascade_id"] for r in records if r["kind"] == "final"] == ["café", "b"]


def test_the_account_covers_every_line(hawkes):
    rows = cascade("a")
    table = HEADER + "".join(rows) + rows[1] + "\na,soon,1,x\n"
    result = hawkes("replay", "-", input=table)
    assert "Read 11 events; skipped 1 line with no event; rejected 1 line." in result.stderr
    assert "standard input, line 14: time 'soon'" in result.stderr
    assert "10 counted, 1 dropped as repeats." in result.stderr
    assert "final" not in {json.loads(line)["kind"] for line in result.stdout.splitlines()}
    strict = hawkes("replay", "-", "--strict", input=table, check=False)
    assert (strict.returncode, strict.stdout) == (1, "")


def test_a_log_with_no_forecast_says_why(tmp_path, capsys):
    (tmp_path / "log.csv").write_text(HEADER + "".join(cascade("a")[:2]))
    run_replay(Settings(), [str(tmp_path / "log.csv")], ReadOptions(), False, None, False)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "No cascade reached 5 events" in printed.err


def test_a_terminal_gets_a_summary_in_which_ids_and_words_stay_text(environment, tmp_path):
    posts = [
        ("[red]\x1b[2J", "an\x1b]0;n", '"[b]Moon\n\x1b[31m\x9bup\u202e"', 9),
        ("bare", "", "", 8),
        ("folded" * 12, "bo", "long " * 100, 7),
    ]
    rows = [
        f"{name},{second},{author if second == 0 else ''},{text if second == 0 else ''}\n"
        for name, author, text, size in posts
        for second in range(size)
    ]
    (tmp_path / "log.csv").write_text("cascade_id,time,author,text\n" + "".join(rows))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "pipeline", "replay", "log.csv"]
    shown = b""
    env = environment | {"COLUMNS": "100", "TERM": "xterm"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, cwd=tmp_path, env=env) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux reports the end of a terminal's output as an error.
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    text = re.sub(r"\x1b\[[012]m", "", shown[shown.index(b"Top 3 of 3 cascades") :].decode())
    lines = text.split("\r\n")
    assert all(line.isprintable() and len(line) <= 100 for line in lines)
    first = next(number for number, line in enumerate(lines) if r"[red]\x1b[2J" in line)
    assert lines[first + 1] == r"  @an\x1b]0;n: [b]Moon \x1b[31m\x9bup\u202e"
    assert lines[first + 2].startswith("bare") and lines[first + 3].startswith("folded")
    assert re.search(r"ed *\r\n  @bo: long long [a-z ]+…\r\n", text)
    assert b'"schema"' not in shown


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, pipeline.cli; print({'numpy', 'numba', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_plain_replay_loads_neither_pandas_nor_scipys_functions(hawkes, tmp_path):
    (tmp_path / "log.csv").write_text("cascade_id,time\n" + "".join(f"a,{n}\n" for n in range(9)))
    hawkes("replay", "log.csv")  # Compiling would load more.
    imports = hawkes("replay", "log.csv", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "pyarrow.compute" in imports
    assert not re.findall(r"pandas\.core|scipy\.special|scipy\.linalg", imports)


@pytest.mark.parametrize("command", ["replay", "stories", "groups"])
def test_no_result_depends_on_the_order_of_a_set(hawkes, command):
    hawkes("simulate", "--words", "--output", "log.jsonl")
    rule = ("--alerts", "top 3 an hour once a story") * (command == "replay")
    one, other = (
        hawkes(command, "log.jsonl", *rule, env={"PYTHONHASHSEED": seed}).stdout for seed in "12"
    )
    assert one and one == other
