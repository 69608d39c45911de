"""`hawkes groups` and `hawkes_stream.groups`."""

import csv
import json
from xml.etree import ElementTree

import pytest

import hawkes_stream as hs

NAMES = ["=1+1", "ann", 'b<&">\x1b']
SPELLED = 'b<&">\\x1b'
ROWS = [
    {"cascade_id": post, "time": 1.7e9 + 1e6 * i + 10 * n, "author": name}
    for i, post in enumerate("pqr")
    for n, name in enumerate(NAMES)
] + [{"cascade_id": "p", "time": 1.7e9 + 500, "author": "passer-by"}]


def test_the_command_prints_groups_and_writes_their_pairs(hawkes, tmp_path):
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    done = hawkes("groups", "log.jsonl", "--pairs", "a.csv", "--pairs", "a.graphml")
    (group,) = map(json.loads, done.stdout.splitlines())
    assert (group["accounts"], group["cascade_ids"]) == (NAMES, [*"rqp"])
    assert "1 group with 3 accounts" in done.stderr and "not guilt" in done.stderr
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row[:4] for row in csv.reader(file)] == [
            ["source", "target", "weight", "seconds_apart"],
            ["'=1+1", "ann", "3", "10.0"],
            ["ann", SPELLED, "3", "10.0"],
            ["'=1+1", SPELLED, "3", "20.0"],
        ]
    graph = ElementTree.parse(tmp_path / "a.graphml")
    nodes = [node.get("id") for node in graph.findall(".//{*}node")]
    assert nodes == ["=1+1", "ann", SPELLED]
    edges = [(one.get("source"), one.get("target")) for one in graph.findall(".//{*}edge")]
    assert edges == [(nodes[0], nodes[1]), (nodes[1], nodes[2]), (nodes[0], nodes[2])]


def test_the_function_takes_the_settings_and_says_what_it_lacks():
    assert hs.groups(ROWS)["accounts"].to_pylist() == [NAMES]
    assert hs.groups(ROWS, window=15, pairs=True)["weight"].to_pylist() == [3, 3]
    none = hs.groups(ROWS, min_posts=4)
    assert len(none) == 0 and "cascade_ids" in none.column_names
    with pytest.raises(hs.Error, match="which account made it"):
        hs.groups([{"cascade_id": "p", "time": 1.7e9 + n} for n in range(3)])
    with pytest.raises(hs.Error, match="keep_text on"):
        hs.groups(ROWS, keep_text=False)


@pytest.mark.parametrize("min_posts, accounts, pairs", [(1, 3954, 6206), (2, 58, 32)])
def test_the_public_toolkits_figures(data_dir, min_posts, accounts, pairs):
    found = hs.groups(data_dir / "shares-russia.csv.gz", min_posts=min_posts, pairs=True)
    assert (len({*found["source"], *found["target"]}), len(found)) == (accounts, pairs)
