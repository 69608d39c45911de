import pytest

from pipeline.connectors.files.log import read_log
from pipeline.connectors.files.simulated import simulated_log
from pipeline.errors import UserError
from pipeline.jobs.simulate import run_simulate
from pipeline.schema.messages import encode_events


def messages(log):
    with log:
        return [message for events in log.batches() for message in encode_events(events)]


def test_a_seed_always_gives_the_same_bytes(hawkes, tmp_path):
    run_simulate(50, 3600, 1, None, str(tmp_path / "one.csv"))
    run_simulate(50, 3600, 2, None, str(tmp_path / "two.csv"))
    printed = hawkes("simulate", "--posts", 50, "--seed", 1).stdout
    assert printed == (tmp_path / "one.csv").read_text()
    assert printed != (tmp_path / "two.csv").read_text().replace("sim-2", "sim-1")
    for name in ("a.csv.gz", "b.csv.gz"):
        run_simulate(50, 3600, 1, None, str(tmp_path / name))
    packed = (tmp_path / "a.csv.gz").read_bytes()
    assert packed == (tmp_path / "b.csv.gz").read_bytes()
    assert packed[4:8] == bytes(4)  # The header's date.


@pytest.mark.parametrize("name", ["s.csv", "s.csv.gz", "s.jsonl", "s.jsonl.gz"])
@pytest.mark.parametrize("words", [False, True])
def test_every_output_reads_back_as_the_simulated_log(tmp_path, name, words):
    run_simulate(200, 60, 5, "2024-03-25T14:30:00Z", str(tmp_path / name), words)
    expected = messages(simulated_log(200, 60, 5, 1711377000, words))
    assert messages(read_log([str(tmp_path / name)])) == expected


@pytest.mark.parametrize(
    ("start", "name", "message"),
    [
        (None, "s.xlsx", "must end in"),
        (None, "absent/s.csv", "cannot write"),
        ("soon", "s.csv", "not epoch seconds"),
        ("1711377000000", "s.csv", "looks like milliseconds"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(tmp_path, start, name, message):
    with pytest.raises(UserError, match=message):
        run_simulate(5, 60, 0, start, str(tmp_path / name))
    assert not list(tmp_path.iterdir())
