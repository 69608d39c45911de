"""A dashboard on a real broker and Redis, with an engine standing in for the workers."""

import asyncio
import json
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from pipeline.dashboard.app import dashboard
from pipeline.dashboard.logs.state import as_topics
from pipeline.infra.kafka.producer import open_producer, send
from pipeline.infra.kafka.topics import COUNTED, OVERPERFORMANCE, TOPICS, create_topics
from pipeline.infra.redis.connection import connect
from pipeline.runtime.in_process import LaterStages
from pipeline.runtime.storage.bookmark import Bookmark
from pipeline.runtime.storage.partition import PartitionTables
from pipeline.runtime.storage.topic import Agreement, TopicTable
from pipeline.settings.declared import Settings
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.waiting import as_events
from tests.dashboard.records import encoded
from tests.infra.local_servers.launch import borrowed_broker, broker, redis_server
from tests.stages.cascades.streams import SHORT

MARKUP = '"><img src=x onerror=alert(1)><script>alert(2)</script>'
SLASHES = "at://did:plc:abc123/app.bsky.feed.post/3kxyz"


def until(condition):
    deadline = time.monotonic() + 45
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


class Site(ExitStack):
    """Its loop has a thread of its own, as Playwright keeps one running in the tests' thread."""

    def __enter__(self):
        super().__enter__()
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        self.callback(self._loop.close)
        self.callback(thread.join)
        self.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self.prepare()
        self.url, self._task = "http://127.0.0.1:0/", None
        self.callback(self.stop)
        return self

    def prepare(self):
        self.kafka = self.enter_context(borrowed_broker())
        self.redis = self.enter_context(redis_server())
        self.settings = Settings(kafka=self.kafka.address, redis=self.redis.address, partitions=2)

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)

    def start(self):
        """Serve, on the same port as last time."""

        async def serve(started):
            async with dashboard(self.settings, urlsplit(self.url).port) as (self.state, self.url):
                started.set()
                await self.state.run()

        async def start():
            self._task = asyncio.create_task(serve(started := asyncio.Event()))
            await started.wait()

        self.run(start())

    def stop(self):
        async def stop():
            self._task.cancel()
            with suppress(asyncio.CancelledError):
                await self._task

        if self._task:
            self.run(stop())

    @contextmanager
    def without(self, server):
        """Kill the broker or Redis, and after the block start an empty one in its place."""
        server.process.kill()
        server.process.wait()
        yield
        port = int(server.address.removesuffix("/0").rpartition(":")[2])
        self.enter_context((broker if server is self.kafka else redis_server)(port))

    def publish(self, topic, records):
        async def publish():
            await create_topics(self.settings, {*TOPICS, topic})
            async with open_producer(self.settings) as producer:
                pairs = [(None, value) for value in encoded(records)]
                await send(producer, {(f"hawkes.{topic}", int(topic in TOPICS)): pairs})

        self.run(publish())

    def work(self, events, config=SHORT, internal=False):
        """Store and publish what a worker would for these events. Gives the predictions.

        Without the `internal` topics, the dashboard has only Redis to tell it of events.
        """
        engine = Engine(config, track_changes=True)
        output = engine.process(as_events(sorted(events, key=lambda one: one.time)))
        with connect(self.settings) as client:
            TopicTable(client, "hawkes").agree(Agreement(2, 2, ("murmur2",)))
            tables = PartitionTables(client, "hawkes", 1)
            tables.commit(tables.claim()[1], 0, Bookmark(), engine.changes(), [])
        self.publish("predictions", output.predictions)
        results = LaterStages(config).take(output)
        self.publish("alerts", results.alerts)
        if internal:
            topics = as_topics(results)
            for topic in (COUNTED, OVERPERFORMANCE):
                self.publish(topic, topics[topic])
        return output.predictions

    def send(self, method, path, body=None, **headers):
        """Return the status and the JSON of the answer. A body that is not bytes goes as JSON."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"} | headers
        status, text, _ = self.fetch(path, method, data, **headers)
        return status, json.loads(text)

    def fetch(self, path, method="GET", data=None, **headers):
        request = Request(self.url + path, data, headers, method=method)
        try:
            response = build_opener(ProxyHandler({})).open(request)
        except HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode(), response.headers

    def get(self, path):
        status, body, _ = self.fetch(path)
        assert status == 200, body
        return json.loads(body)

    def ids(self):
        return [one["cascade_id"] for one in self.get("api/cascades")["cascades"]]
