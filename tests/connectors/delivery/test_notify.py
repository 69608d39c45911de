"""`hawkes notify` as a process, between a real broker and Redis and receivers on loopback."""

import asyncio
import json
import re
import signal
import threading
import time
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from aiokafka import AIOKafkaProducer
from prometheus_client.parser import text_string_to_metric_families

from pipeline.connectors.delivery.delivery_log import DeliveryLog, Position
from pipeline.errors import UserError
from pipeline.infra.kafka.tail import follow
from pipeline.infra.kafka.topics import create_topics
from pipeline.infra.redis.connection import connect
from pipeline.infra.redis.deletions import Deletions
from pipeline.runtime.storage.heartbeats import HeartbeatTable, QuietLimits
from pipeline.runtime.storage.topic import Agreement, TopicTable
from pipeline.schema.accounts import account_key
from tests.infra.local_servers.launch import redis_server


class Receivers(ThreadingHTTPServer):
    """`answers[name](key)` gives the status and headers for a post to /name/sesame."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.answers = defaultdict(lambda: lambda key: (200, {}))
        self.tries, self.bodies = defaultdict(list), defaultdict(list)
        self.taken, self.paths, self.sizes = defaultdict(list), set(), {}

    def urls(self, *names):
        return ",".join(f"{n}=http://127.0.0.1:{self.server_port}/{n}/sesame" for n in names)

    def handle_error(self, *_):
        pass  # A client that timed out.


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        name, key = self.path.split("/")[1], self.headers["Idempotency-Key"]
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.paths.add(self.path)
        self.server.sizes[key] = len(body.get("alerts", ()))
        self.server.tries[name].append((key, time.monotonic()))
        status, headers = self.server.answers[name](key)
        if status == 200:
            self.server.bodies[name].append(body)
            self.server.taken[name].append(key)
        self.send_response(status, self.path)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(self.path.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def receivers():
    with Receivers() as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def publish(services):
    asyncio.run(create_topics(services))

    def publish(*alerts, ago=0, partition=1):
        async def produce():
            async with AIOKafkaProducer(bootstrap_servers=services.kafka) as producer:
                for one in alerts:
                    value = one if isinstance(one, bytes) else json.dumps(one).encode()
                    at = int((time.time() - ago) * 1000)
                    await producer.send(f"{services.prefix}.alerts", value, None, partition, at)

        asyncio.run(produce())

    return publish


@pytest.fixture
def notify(services, start_hawkes, wait_for):
    started = []

    def notify(*flags, notices="none"):
        process = start_hawkes("notify", *flags, "--notices", notices)
        found = wait_for(lambda: re.search(r"Metrics at (\S+)metrics", process.output()), process)
        process.url = found[1]
        wait_for(lambda: status(process, "readyz") == 200, process)
        started.append(process)
        return process

    yield notify
    for process in started:
        assert "sesame" not in process.output()


def alert(name, ago=0):
    sizes = {"final_size": 2000, "final_size_low": 900, "final_size_high": 5000}
    rest = {"time": time.time() - ago, "age": 600, "observed": 50, "n_star": 0.9, "model": "m"}
    return {"id": name, "rule": "viral", "cascade_id": "at://a/<!channel>"} | sizes | rest


def status(process, path):
    try:
        return urlopen(process.url + path).status
    except HTTPError as error:
        return error.code


def measure(process, name, **labels):
    text = urlopen(process.url + "metrics").read().decode()
    assert "sesame" not in text
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    [value] = [s.value for s in samples if (s.name, s.labels) == (f"hawkes_{name}", labels)]
    return value


def test_a_receiver_that_is_down_loses_nothing_and_holds_up_nobody(
    services, redis_client, receivers, publish, notify, wait_for
):
    flags = ["--webhook", receivers.urls("down"), "--slack", receivers.urls("chat")]
    flags += ["--dashboard-url", "http://127.0.0.1:8000"]
    receivers.answers["down"] = lambda key: (200 if key == "a" else 503, {})
    publish(alert("before-the-first-start"), alert("also-before"))
    first = notify(*flags)
    publish(a := alert("a"), alert("b"), a, alert("c"))
    wait_for(lambda: len(receivers.taken["chat"]) == 3 and len(receivers.tries["down"]) > 2, first)
    assert measure(first, "delivery_blocked_seconds", receiver="down") > 0
    wait_for(lambda: measure(first, "delivery_lag_messages", receiver="down") == 3, first)
    assert status(first, "healthz") == 200
    first.kill()
    first.wait()
    assert redis_client.delete(*redis_client.keys("*:lease")) == 2  # As they would run out.

    publish(alert("d", ago=3 * 86400), ago=3 * 86400)  # Live when it was published.
    del receivers.answers["down"]
    second = notify(*flags)
    publish(a, alert("e"))
    wait_for(lambda: all("e" in receivers.taken[name] for name in ("down", "chat")), second)
    assert receivers.taken == {"down": list("abcde"), "chat": list("abcde")}
    link = "http://127.0.0.1:8000/cascades/at%3A%2F%2Fa%2F%3C%21channel%3E"
    assert receivers.bodies["down"][0] == a | {"url": link}
    assert "`at://a/&lt;!channel&gt;`" in receivers.bodies["chat"][0]["text"]


def test_failures_are_retried_and_what_is_set_aside_can_be_sent_later(
    services, receivers, publish, notify, wait_for
):
    def once(first):
        answers = [first]
        return lambda key: answers.pop()() if answers else (200, {})

    receivers.answers["busy"] = once(lambda: (429, {"Retry-After": "1"}))
    receivers.answers["slow"] = once(lambda: time.sleep(3) or (500, {}))
    receivers.answers["picky"] = lambda key: (400 if key == "a" else 200, {})
    receivers.answers["moved"] = lambda key: (307 if key == "a" else 200, {"Location": "/away/"})
    names = ["busy", "slow", "picky", "moved"]
    first = notify("--webhook", receivers.urls(*names), "--webhook-timeout", "1")
    publish(alert("a"), b"\xff", alert("x\r\nHost: y"), alert("old", ago=30 * 86400), alert("b"))
    wait_for(lambda: all("b" in receivers.taken[name] for name in names), first)
    assert [receivers.taken[name] for name in names] == [["a", "b"], ["a", "b"], ["b"], ["b"]]
    assert receivers.tries["busy"][1][1] - receivers.tries["busy"][0][1] >= 1
    assert "slow: no answer in time" in first.output()
    assert "away" not in receivers.tries
    for outcome, count in {"refused": 1, "invalid": 2, "replay": 1}.items():
        assert measure(first, "deliveries_total", receiver="picky", outcome=outcome) == count
    first.terminate()
    assert first.wait(20) == 0

    letters = {letter["offset"]: letter for letter in dead_letters(services)}
    assert sorted(letters) == [0, 1, 2]
    assert re.match("refused by (picky: HTTP 400|moved: HTTP 307)", letters[0]["cause"])
    assert json.loads(letters[0]["value"])["id"] == "a"

    del receivers.answers["picky"]
    second = notify("--webhook", receivers.urls("picky"), "--since", "1h", "--send-replays", "on")
    publish(alert("c"))
    wait_for(lambda: "c" in receivers.taken["picky"], second)
    assert receivers.taken["picky"] == ["b", "a", "old", "c"]


def test_a_second_process_stands_by_and_takes_over_with_no_repeat(
    receivers, publish, notify, wait_for
):
    receivers.answers["one"] = lambda key: time.sleep(0.5 * (key == "a")) or (200, {})
    first, second = (notify("--webhook", receivers.urls("one")) for _ in range(2))
    assert "Standing by" in second.output()
    publish(alert("a"), alert("b"))
    wait_for(lambda: receivers.tries["one"], first)
    first.terminate()  # While the receiver is still answering.
    assert first.wait(20) == 0
    wait_for(lambda: "b" in receivers.taken["one"], second)
    assert [key for key, _ in receivers.tries["one"]] == ["a", "b"]


def test_a_topic_made_anew_is_read_from_its_start_and_a_lost_redis_fails_the_probe(
    services, receivers, publish, notify, wait_for
):
    publish(alert("a"), alert("b"))
    with redis_server() as server, connect(server.address) as client:
        DeliveryLog(client, services.prefix, "one").save(
            {0: Position(9), 1: Position(1, 12345)}, None
        )
        flags = ("--redis", server.address, "--stuck-after", "0.5")
        process = notify("--webhook", receivers.urls("one"), *flags)
        wait_for(lambda: receivers.taken["one"] == ["a", "b"], process)
        assert measure(process, "delivery_gaps_total", receiver="one") == 2
    wait_for(lambda: "Redis failed" in process.output(), process)
    wait_for(lambda: status(process, "healthz") == 503, process)
    process.terminate()
    assert process.wait(20) == 0


@pytest.mark.parametrize(
    ("stored", "cause"), [('{"layout":2,"partitions":[]}', "layout 2"), ("?", "is damaged")]
)
def test_a_position_that_cannot_be_read_is_refused(redis_client, stored, cause):
    redis_client.set("{hawkes:delivery}:one:position", stored)
    with pytest.raises(UserError, match=cause):
        DeliveryLog(redis_client, "hawkes", "one").load()


def test_alerts_go_where_their_rule_says_and_the_excess_outlives_a_restart_as_a_digest(
    publish, notify, receivers, wait_for
):
    flags = ("--discord", receivers.urls("chat"), "--webhook", receivers.urls("hook"))
    flags += ("--caps", "chat=2")
    first = notify(*flags)
    own = [alert(f"a{n}") | {"post": {"text": f"words {n}", "author": "ann"}} for n in range(6)]
    publish(*own, own[5], alert("private") | {"to": ["hook"]})
    wait_for(lambda: len(receivers.taken["hook"]) == 7, first)
    wait_for(lambda: 'outcome="elsewhere",receiver="chat"} 1.0\n' in page(first), first)
    assert receivers.taken["chat"] == ["a0", "a1"]
    first.terminate()
    first.wait()
    second = notify(*flags, "--digest-every", "1s")
    wait_for(lambda: len(receivers.bodies["chat"]) == 3, second)
    digest = receivers.bodies["chat"][2]
    assert "4 more alerts" in digest["content"]
    assert re.findall(r"words (\d)", digest["embeds"][0]["description"]) == list("2345")


def test_a_digest_that_is_too_large_is_split_and_keeps_its_key_through_a_crash(
    redis_client, publish, notify, receivers, wait_for
):
    flags = ("--webhook", receivers.urls("hook"), "--caps", "hook=0")
    receivers.answers["hook"] = lambda key: (413 if receivers.sizes[key] > 2 else 503, {})
    first = notify(*flags, "--digest-every", "1s")
    publish(*map(alert, "abcde"))
    wait_for(lambda: 2 in receivers.sizes.values(), first)
    first.kill()
    first.wait()
    redis_client.delete(*redis_client.keys("*:lease"))
    in_hand = receivers.tries["hook"][-1][0]
    publish(alert("f"))
    receivers.answers["hook"] = lambda key: (413 if receivers.sizes[key] > 2 else 200, {})
    second = notify(*flags, "--digest-every", "1s")

    def delivered():
        return [one["id"] for body in receivers.bodies["hook"] for one in body["alerts"]]

    wait_for(lambda: "f" in delivered(), second)
    assert (delivered(), receivers.taken["hook"][0]) == (list("abcdef"), in_hand)


def test_a_deleted_webhook_is_left_alone_until_a_test_gets_through_and_no_alert_vanishes(
    services, hawkes, publish, notify, receivers, wait_for
):
    assert "no receiver 'chat'" in hawkes("receivers", "test", "chat", check=False).stderr
    receivers.answers["chat"] = lambda key: (404, {})
    process = notify("--discord", receivers.urls("chat"))
    publish(alert("a"), alert("stray") | {"to": ["slak"]}, alert("b"))
    wait_for(lambda: "until a test gets through" in process.output(), process)
    failed = hawkes("receivers", "test", "chat", check=False).stderr
    assert failed == "error: The test of chat failed: HTTP 404, the webhook does not exist.\n"
    assert len(receivers.tries["chat"]) == 2
    wait_for(lambda: "3 waiting; last error" in hawkes("receivers", "list").stdout, process)

    del receivers.answers["chat"]
    assert hawkes("receivers", "test", "chat").stdout == "The test was posted by chat.\n"
    wait_for(lambda: receivers.taken["chat"][1:] == ["a", "b"], process)
    assert measure(process, "deliveries_total", receiver="chat", outcome="unaddressed") == 1
    [letter] = dead_letters(services)
    assert letter["cause"].endswith("'slak', which is no receiver; the receivers are chat")
    rule = {"HAWKES_ALERTS": "big: observed >= 9 to slak"}
    refused = hawkes("notify", "--slack", receivers.urls("own"), env=rule, check=False)
    assert refused.stderr.endswith("the receivers are chat, own\n")


def test_a_stopped_stage_and_a_lost_redis_are_told_once_by_two_processes_through_a_restart(
    services, publish, notify, receivers, wait_for
):
    def told():
        bodies = receivers.bodies["hook"]
        return [[(one["part"], one["state"]) for one in body["changes"]] for body in bodies]

    with redis_server() as server, connect(server.address) as client:
        flags = ("--webhook", receivers.urls("hook", "deaf"), "--redis", server.address)
        flags += ("--stuck-after", "0.4")
        both = [notify(*flags, notices="hook") for _ in range(2)]
        wait_for(told, *both)
        wait_for(lambda: 'hawkes_quiet{part="alerts"} 1.0' in page(both[1]), *both)
        both[0].terminate()
        both[0].wait()
        both[0] = notify(*flags, notices="hook")
        TopicTable(client, services.prefix).agree(Agreement(1, 1, ("murmur2",)))
        places = [("0", 0, True), ("alerts:0", 0, True)]
        HeartbeatTable(client, services.prefix).beat(QuietLimits(600, None), places)
        wait_for(lambda: len(told()) > 1, *both)
        server.process.send_signal(signal.SIGSTOP)
        try:
            wait_for(lambda: len(told()) > 2, *both)
        finally:
            server.process.send_signal(signal.SIGCONT)
        wait_for(lambda: len(told()) > 3, *both)
    assert told()[:4] == [
        [("cascades", "down"), ("alerts", "down")],
        [("alerts", "back"), ("cascades", "back")],
        [("redis", "down")],
        [("redis", "back")],
    ]
    assert "deaf" not in receivers.tries


def dead_letters(settings):
    async def read():
        batches = follow(settings, "dead-letters", True, 0.5)
        return [json.loads(value) async for values in batches for value in values]

    return asyncio.run(read())


def page(process):
    with urlopen(f"{process.url}metrics") as reply:
        return reply.read().decode()


@pytest.mark.long
def test_alerts_that_wait_for_a_retry_or_a_digest_lose_the_posts_of_a_removed_account(
    services, publish, notify, receivers, wait_for
):
    receivers.answers["down"] = lambda key: (503, {})
    flags = ("--webhook", receivers.urls("capped", "down"), "--caps", "capped=1")
    process, said = (
        notify(*flags, "--stuck-after", "4s"),
        {"post": {"text": "regret", "author": "ann"}},
    )
    publish(
        alert("a") | {"post": {"text": "hello", "author": "bo"}, "to": ["capped"]},
        alert("b") | said,
    )
    with connect(services) as client:
        log = DeliveryLog(client, services.prefix, "capped")
        wait_for(lambda: b"regret" in b"".join(log.folded()) and receivers.tries["down"], process)
        Deletions(client, services.prefix).add_accounts({account_key("ann"): time.time()})
        tries = len(receivers.tries["down"])
        wait_for(lambda: b"regret" not in b"".join(log.folded()), process)
        assert [json.loads(one)["id"] for one in log.folded()] == ["b"]
    wait_for(lambda: len(receivers.tries["down"]) > tries, process)
    del receivers.answers["down"]
    wait_for(lambda: receivers.taken["down"] == ["b"], process)
    assert "post" not in receivers.bodies["down"][0]
