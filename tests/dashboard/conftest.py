from dataclasses import replace

import pytest

from pipeline.infra.kafka.dead_letters import dead_letter
from pipeline.rules.parsing import parse_rules
from tests.dashboard.log_site import LogSite, invented, written
from tests.dashboard.site import MARKUP, SLASHES, Site, until
from tests.stages.cascades.streams import SHORT, burst, event


@pytest.fixture
def site(monkeypatch):
    """Empty, not yet serving, and quicker to notice changes than a real one."""
    for name in (
        "infra.kafka.subscription._CHECK",
        "infra.kafka.subscription._RETRY",
        "dashboard.state._POLL",
    ):
        monkeypatch.setattr(f"pipeline.{name}_SECONDS", 0.1)
    monkeypatch.setattr("pipeline.dashboard.api.live_updates._EVERY_SECONDS", 0.1)
    with Site() as site:
        yield site


@pytest.fixture(scope="module")
def filled():
    """Serving open cascades with awkward ids, a closed one, alerts and a dead letter."""
    events = burst("done", 0, 40) + burst(MARKUP, 4000, 90) + burst(SLASHES, 4100, 60, seed=1)
    events += burst("..", 4200, 7) + burst("a b?c#d%2F{é}\n", 4200, 6)
    events += [event("rebuilt", 4300 + n, None, root_time=4290, root_followers=7) for n in range(8)]
    for number in range(30):
        events += burst(f"small-{number}", 4000 + number, 5)
    with Site() as site:
        config = replace(SHORT, alerts=parse_rules("<b>big</b>: observed >= 50"))
        site.predictions = site.work(events, config)
        letter = dead_letter("hawkes.events", 1, 7, None, MARKUP.encode(), f"not JSON: {MARKUP}")
        site.publish("dead-letters", [letter.value, letter.value])
        site.start()
        until(lambda: site.fetch("readyz")[0] == 200 and site.get("api/status")["horizon"])
        yield site


@pytest.fixture(scope="session")
def log_site(tmp_path_factory):
    """Serving an invented log, in which some cascades have closed."""
    with LogSite(written(tmp_path_factory.mktemp("log") / "log.jsonl", invented())) as site:
        yield site
