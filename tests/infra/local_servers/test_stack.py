import re
import signal
import socket
import time

import pytest

from pipeline.jobs.demo import with_short_horizon
from pipeline.settings.declared import Settings
from pipeline.settings.loading import as_variables, load_settings
from tests.infra.local_servers.watching import FREE_PORTS, announced, descendants, get, living


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_up_leaves_no_child_and_no_file_behind(
    start_hawkes, wait_for, environment, tmp_path, number, status
):
    (scratch := tmp_path / "scratch").mkdir()
    environment["TMPDIR"] = str(scratch)
    up = start_hawkes("up", *FREE_PORTS)
    assert get(f"{announced(up, wait_for)[2]}api/cascades")["cascades"] == []
    wait_for(lambda: "Loading" in up.output(), up)
    children = descendants(up.pid)
    for name in ("kafka.Kafka|tansu", "(valkey|redis)-server", "pipeline worker"):
        assert any(re.search(name, command) for command in children.values())
    assert list(scratch.iterdir())
    up.send_signal(number)
    assert up.wait() == status
    wait_for(lambda: not children.keys() & living().keys())
    assert not list(scratch.iterdir())


@pytest.mark.long
def test_the_demo_shows_forecasts_and_leaves_no_child_after_ctrl_c(start_hawkes, wait_for):
    demo = start_hawkes("demo", "--no-browser", "--speed", "600")
    url = wait_for(lambda: re.search(r"Dashboard at (\S+),", demo.output()), demo)[1]
    wait_for(lambda: get(f"{url}api/accuracy")["forecasts"] > 100, demo)
    listed = get(f"{url}api/cascades")["cascades"]
    assert listed[0]["final_size"] >= listed[0]["observed"] >= 5
    # Later than the wall clock, so raised by the paced part of the feed.
    wait_for(lambda: any(a["time"] > time.time() for a in get(f"{url}api/alerts")["alerts"]), demo)
    newest = get(f"{url}api/cascades?sort=newest&limit=1")["cascades"][0]
    assert get(f"{url}api/events/{newest['cascade_id']}")["total"] >= newest["observed"]
    children = descendants(demo.pid)
    demo.send_signal(signal.SIGINT)
    assert demo.wait() == 0
    assert re.search(
        r"Top cascades.*Forecast.*(teapot|moon|umbrella|lighthouse|goose|sock)",
        demo.output(),
        re.DOTALL,
    )
    wait_for(lambda: not children.keys() & living().keys())


@pytest.mark.parametrize(
    ("flags", "hours"),
    [({}, 2), ({"horizon": "7d"}, 168), ({"checkpoints": "6h"}, 168), ({"model": "m"}, 168)],
)
def test_the_simulation_shortens_only_a_horizon_that_was_left_to_it(flags, hours):
    assert with_short_horizon(load_settings(flags)).horizon == hours * 3600


@pytest.mark.parametrize("flag", ["--kafka", "--redis"])
def test_a_taken_port_is_named_with_its_flag(hawkes, flag):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        address = f"{'redis://' * (flag == '--redis')}127.0.0.1:{port}"
        result = hawkes("up", *FREE_PORTS, flag, address, check=False)
    assert result.returncode == 1
    assert f"port {port} is taken; free it, or pick another with {flag}" in result.stderr


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("worker --redis redis://{0} --kafka {0}", "cannot use Redis"),
        ("ingest - --kafka {0}", "no answer from Kafka at"),
        ("tail --kafka {0}", "no answer from Kafka at"),
        ("tail --kafka {0}:x", "--kafka: write it as HOST:PORT"),
        ("ingest - --kafka {0} --speed nan", "--speed: nan is not"),
        ("serve --kafka {0} --redis redis://{0} --kafka-user me", "need a mechanism"),
        ("up --kafka {0},{0} --redis redis://{0}", "starts its own servers"),
        ("up --kafka 0.0.0.0:0", "needs a loopback address"),
        ("up --speed 60", "need a log to send"),
        ("up lost.csv", "lost.csv"),
        ("up kafka:posts", "run `hawkes ingest` beside"),
        ("up --slack a=http://{0} --webhook a=http://{0}", "two receivers"),
    ],
)
def test_a_mistake_gets_one_line(hawkes, command, cause):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = hawkes(*command.format(f"127.0.0.1:{deaf.getsockname()[1]}").split(), check=False)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert cause in line


def test_the_worker_is_given_exactly_its_parents_settings(monkeypatch):
    settings = Settings(checkpoints=(0.1 + 0.2, 600.0), lateness=1e-7, kernel="exponential")
    for name, value in as_variables(settings).items():
        monkeypatch.setenv(name, value)
    assert load_settings({}) == settings
