import csv
import gzip
import json

import pyarrow.parquet

IDS = ["=1+1", " @x", "1767943701918646273", "a\x1b[2J\0", "a;=b", 'é,"\n']


def test_each_output_format_holds_the_same_records_and_ids_stay_text(hawkes, tmp_path):
    log = "\n".join(json.dumps({"cascade_id": id_, "time": t}) for id_ in IDS for t in range(6))
    replay = ("replay", "-", "--complete", "--alerts", "+big: observed >= 6")
    expected = list(map(json.loads, hawkes(*replay, input=log).stdout.splitlines()))
    for name in ("a.jsonl.gz", "a.CSV", "a.parquet"):
        assert hawkes(*replay, "--output", name, input=log).stdout == ""
    lines = gzip.decompress((tmp_path / "a.jsonl.gz").read_bytes()).splitlines()
    assert list(map(json.loads, lines)) == expected
    table = pyarrow.parquet.read_table(tmp_path / "a.parquet").to_pylist()
    with (tmp_path / "a.CSV").open(newline="", encoding="utf-8") as file:
        cells = list(csv.DictReader(file))
    for record, row, texts in zip(expected, table, cells, strict=True):
        assert (row["cascade_id"], row["rule"]) == (record["cascade_id"], record.get("rule"))
        assert record["params"]["theta"] == row["params.theta"] == float(texts["params.theta"])
        assert texts["flags"].split() == record["flags"]
    guarded = {"'=1+1", "' @x", f"'{IDS[2]}", r"a\x1b[2J\x00"}
    assert {row["cascade_id"] for row in cells} == {*guarded, *IDS[4:]}
    assert {row["rule"] for row in cells} == {"", "'+big"}

    for name, cause in (("a.xlsx", "must end in"), ("a.parquet", "holds no events")):
        assert cause in hawkes("replay", "-", "--output", name, check=False).stderr
    assert len(pyarrow.parquet.read_table(tmp_path / "a.parquet")) == len(expected)
