"""Polls of two platforms through a real broker, Redis and worker."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.jobs import models, state
from pipeline.runtime.storage.learning import LearningTables
from pipeline.schema.batches import as_columns
from pipeline.schema.event_fields import Event
from pipeline.schema.messages import encode_events
from pipeline.stages.cascades.engine import Engine
from tests.runtime.worker.test_worker import assert_same, by_id, offsets, published, read_topic

START, POSTS = 1.7e9, {"x": 12, "hackernews": 7}


def polls():
    rng, found = np.random.default_rng(0), []
    for platform, posts in POSTS.items():
        for n in range(posts):
            born, pace = START + rng.uniform(0, 600), rng.uniform(1, 9)
            post = {"root_time": born, "text": f"Words {n}", "author": f"ada{n % 3}"}
            for age in rng.uniform(60, 3000, 8):
                totals = {"count": round(pace * age**0.5), "likes": round(age), "replies": n}
                found.append(Event(f"{platform}:{n}", born + age, **post, **totals))
    return sorted(found, key=lambda one: one.time)


@pytest.mark.long
def test_a_restarted_worker_gives_the_records_of_replay_and_each_platform_learns_apart(
    services, hawkes, start_hawkes, wait_for, redis_client, tmp_path
):
    rows = polls()
    whole = as_columns(rows, range(len(rows)))
    lines, half = encode_events(whole), len(rows) // 2
    for part, flags in ((lines[:half], ()), (lines[half:], ("--complete",))):
        worker = start_hawkes("worker", "--horizon", "2h", "--retrain-every", "1d")
        (tmp_path / "polls.jsonl").write_bytes(b"\n".join(part))
        hawkes("ingest", "polls.jsonl", *flags)
        sent = len(read_topic(services, "events"))
        wait_for(lambda n=sent: sum(offsets(redis_client, services.prefix)) == n, worker)
        wait_for(lambda: not redis_client.keys("*:outbox"), worker)
        worker.terminate()
        assert worker.wait() == 0

    engine = Engine(replace(services, horizon=7200.0, checkpoints=(300, 600, 1800, 3600)).engine())
    pages = engine.process(whole).pages + engine.end(complete=True).pages
    assert_same(
        records := published(services),
        by_id(x for page in pages for x in page.lines().splitlines()),
    )
    last = {one.cascade_id: one for one in rows}
    finals = [one for one in records.values() if one["kind"] == "final"]
    assert len(finals) == len(last)
    for final in finals:
        poll = last[final["cascade_id"]]
        assert (final["observed"], final["polled_at"]) == (poll.count, poll.time)
        assert final["reactions"] == {"likes": poll.likes, "replies": poll.replies}
        assert (final["platform"], final["post"]["text"]) == (
            poll.cascade_id.split(":")[0],
            poll.text,
        )

    tables = LearningTables(redis_client, services.prefix)
    state.reset(services)
    assert not redis_client.keys("*:rows") and not any(offsets(redis_client, services.prefix))
    sampled = {one.stream: one.status().cascades for one in tables.every_stream()}
    assert sampled == {"events": 0} | {f"{name}:polls": n for name, n in POSTS.items()}
    models.roll_back(models.only(tables, "x:polls"), "untrained")
    assert [one.stream for one in tables.every_stream() if one.status().held] == ["x:polls"]
