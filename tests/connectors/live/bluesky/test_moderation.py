"""Removals, labels, `via` and likes, from the mock through every process to a receiver."""

import json
import re
import time
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import pytest

from pipeline.infra.redis.connection import connect
from tests.connectors.delivery.test_notify import receivers  # noqa: F401
from tests.connectors.live.bluesky.mock import (
    START,
    account,
    commit,
    identity,
    label,
    post,
    repost,
    self_labels,
    uri,
)
from tests.runtime.worker.test_worker import read_topic


def in_redis(settings):
    with connect(settings) as client:
        read = {b"hash": client.hgetall, b"zset": lambda key: client.zrange(key, 0, -1)}
        keys = client.scan_iter(f"{{{settings.prefix}:*")
        return repr([read.get(client.type(key), str)(key) for key in keys])


@pytest.mark.long
def test_no_process_keeps_or_sends_what_bluesky_has_removed_or_labelled(
    services,
    bluesky,
    start_hawkes,
    wait_for,
    receivers,  # noqa: F811
    tmp_path,
):
    def serve():
        process = start_hawkes("serve", "--port", "0", "--data", str(tmp_path))
        process.url = wait_for(
            lambda: re.search(r"Dashboard at (http\S+/)", process.output()), process
        )[1]
        return process

    def get(path):
        with build_opener(ProxyHandler({})).open(f"{dashboard.url}api/{path}") as answer:
            return json.load(answer)

    def shown():
        return {one["cascade_id"]: one["post"] for one in get("cascades")["cascades"]}

    def drivers():
        found = get(f"events/{quote(uris['fine'], safe='')}")
        return [(one["author"], one["descendants"]) for one in found["drivers"][1:]]

    def publish(*messages):
        now = time.time() - START
        bluesky.messages += [*messages, *(identity(now + n / 1000) for n in range(1, 4))]

    def until(condition):
        def met():
            publish()
            return condition()

        wait_for(met, worker, notify, ingest, dashboard)

    worker = start_hawkes("worker", "--alerts", "all: observed >= 6", "--learn", "off")
    notify = start_hawkes("notify", "--webhook", receivers.urls("hook"), "--notices", "none")
    dashboard = serve()
    wait_for(lambda: "delivering" in notify.output(), notify)
    at = round(time.time() - START) - 20
    uris = {who: uri(at, who) for who in ("fine", "leaver", "adult", "shy", "honest")}
    bluesky.stored = {one: f"said by {who}" for who, one in uris.items()}
    bluesky.labels[uris["adult"]] = [label("porn", uris["adult"])]
    bluesky.labels["did:plc:shy"] = [label("!no-unauthenticated", "did:plc:shy")]
    bluesky.likes[uris["fine"]] = 70
    messages = [post(at, who, f"said by {who}") for who in uris if who != "honest"]
    messages += [commit(at, "honest", "post", text="said by", labels=self_labels("nudity"))]
    chain = [("leaver", None), ("bo", 0), ("cy", 1), ("di", 1), ("ed", None), ("flo", 0)]
    for n, (who, via) in enumerate(chain):
        for k, one in enumerate(uris.values()):
            led = None if via is None else (at + 1 + via + k / 10, chain[via][0])
            messages.append(repost(at + 1 + n + k / 10, one, who, led))
    bluesky.messages += messages
    ingest = start_hawkes("ingest", "bluesky")

    until(lambda: len(shown()) == 5 and len(receivers.bodies["hook"]) >= 2)
    assert {name: one.get("withheld_for") or one["text"] for name, one in shown().items()} == dict(
        zip(
            uris.values(),
            ["said by fine", "said by leaver", "porn", "!no-unauthenticated", "nudity"],
            strict=True,
        )
    )
    assert drivers() == [("did:plc:leaver", 4), ("did:plc:bo", 2)]
    until(lambda: any(b'"likes":70' in one.value for one in read_topic(services, "events")))
    assert "said by leaver" in in_redis(services)

    dashboard.terminate()
    dashboard.wait()
    publish(account(time.time() - START, "leaver", "deactivated"))
    dashboard = serve()
    until(lambda: shown()[uris["leaver"]] is None and drivers()[0][0] is None)
    until(lambda: "said by leaver" not in in_redis(services))
    assert not re.search("said by (adult|shy)|leaver.example", in_redis(services))
    assert "said by leaver" not in json.dumps(get("alerts")) and "said by fine" in json.dumps(
        get("alerts")
    )
    assert {one["cascade_id"] for one in receivers.bodies["hook"]} == {uris["fine"], uris["leaver"]}
