"""The alerts."""

import math
import time
from collections.abc import Callable, Sequence

import msgspec

from pipeline.dashboard.store.database import HistoryDatabase
from pipeline.dashboard.store.decoding import checked, decoded, is_sound
from pipeline.rules.words import digest
from pipeline.schema.accounts import Removals, goes, owners
from pipeline.schema.records import Alert

_ALERT = msgspec.json.Decoder(Alert)


class Wording(msgspec.Struct):
    """What an alert says of its rule. One of an earlier release has no text."""

    target: int | None = None
    rule_text: str | None = None


class AlertStore:
    """The alerts that the dashboard has read, each stored once however often it came."""

    def __init__(self, database: HistoryDatabase, keep_text: bool = True) -> None:
        self._database, self._keep_text = database, keep_text
        self.count, self.skipped = database.load_value("alerts", list[int], [0, 0])
        if not keep_text:
            self._strip(self._read("WHERE instr(body, CAST(? AS BLOB))", '"post":'))
        if not database.load_value("alert owners", bool, False):  # As in a history of version 3.
            with database.writing():
                self._note_owners(self.newest())
                database.save_value("alert owners", True)

    def add(self, values: Sequence[bytes]) -> None:
        alerts = [one for one, _ in decoded(_ALERT, values) if is_sound(one)]
        self.skipped += len(values) - len(alerts)
        posts = {one.cascade_id: (one.post, one.time - one.age) for one in alerts if one.post}
        with self._database.writing():
            deleted = self._database.screen(posts)
            for alert in alerts:
                shown = self._keep_text and alert.cascade_id not in deleted
                alert.post = checked(alert.post) if alert.post and shown else None
                row = (self.count + 1, alert.id, alert.cascade_id, alert.rule, alert.time)
                self.count += self._database.run(
                    "INSERT OR IGNORE INTO alerts VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                    (*row, time.time(), msgspec.json.encode(alert), _wording(alert)),
                ).rowcount
            self._note_owners(alerts)
            self._database.save_value("alerts", [self.count, self.skipped])

    def erase(self, ids: Sequence[str]) -> None:
        """Remove the post from each alert of these cascades, whose posts were deleted."""
        self._strip([alert for name in ids for alert in self.of(name)])

    def of_removed(self, removals: Removals) -> list[str]:
        """Return the ids of the cascades whose alerts have posts that go with these accounts."""
        query = "SELECT account, cascade_id, posted FROM alert_owners WHERE account IN"
        rows = self._database.select_in(query, list(removals))
        return [name for key, name, posted in rows if goes({key}, posted, removals)]

    def expire(self, before: float) -> None:
        for table in ("alerts", "alert_owners"):
            self._database.run(f"DELETE FROM {table} WHERE stored < ?", (before,))

    def clear(self) -> None:
        """Forget all alerts. `count` goes on, as event streams hold their place by it."""
        self.expire(math.inf)

    def __len__(self) -> int:
        return int(self._database.run("SELECT count(*) FROM alerts").fetchone()[0])

    def newest(self, limit: int = -1, offset: int = 0) -> list[Alert]:
        """Return one page of the alerts, by falling event time."""
        return self._read("ORDER BY time DESC, id DESC LIMIT ? OFFSET ?", limit, offset)

    def of(self, cascade_id: str) -> list[Alert]:
        return self._read("WHERE cascade_id = ? ORDER BY time DESC, id DESC", cascade_id)

    def among(self, choose: Callable[[list[str]], set[str]], most: int) -> tuple[list[Alert], int]:
        """Return the newest alerts of the cascades that are chosen by id, and count them all."""
        query = "SELECT number, cascade_id FROM alerts ORDER BY time DESC, id DESC"
        rows = self._database.run(query).fetchall()
        chosen = choose(list({name for _, name in rows}))
        numbers = [number for number, name in rows if name in chosen]
        query = "SELECT number, body FROM alerts WHERE number IN"
        bodies = dict(self._database.select_in(query, numbers[:most]))
        return [_ALERT.decode(bodies[number]) for number in numbers[:most]], len(numbers)

    def after(self, count: int, most: int) -> tuple[list[Alert], int]:
        """Return the next alerts after the first `count`, and the count to go on from."""
        found = self._read("WHERE number > ? AND number <= ? ORDER BY number", count, count + most)
        return found, min(count + most, self.count)

    def wordings(self, most: int) -> dict[tuple[str, int], int]:
        """Count the alerts of each rule's name and text, for the `most` that fired last."""
        counts = "SELECT rule, wording, count(*) FROM alerts GROUP BY 1, 2"
        rows = self._database.run(f"{counts} ORDER BY max(number) DESC LIMIT ?", (most,))
        return {(rule, key): n for rule, key, n in sorted(rows, key=lambda row: -row[2])}

    def bodies(self, rule: str, wording: int, most: int) -> list[bytes]:
        """Return as JSON the latest alerts of one of `wordings`."""
        query = "SELECT body FROM alerts WHERE rule = ? AND wording = ? ORDER BY number DESC"
        return [body for (body,) in self._database.run(f"{query} LIMIT ?", (rule, wording, most))]

    def _read(self, rest: str, *values: object) -> list[Alert]:
        rows = self._database.run(f"SELECT body FROM alerts {rest}", values)
        return [_ALERT.decode(body) for (body,) in rows]

    def _note_owners(self, alerts: list[Alert]) -> None:
        rows = [
            (key, alert.cascade_id, alert.time - alert.age, time.time())
            for alert in alerts
            for key in (owners(alert.post) if alert.post else ())
        ]
        self._database.run_many("REPLACE INTO alert_owners VALUES (?, ?, ?, ?)", rows)

    def _strip(self, alerts: list[Alert]) -> None:
        bare = (msgspec.structs.replace(alert, post=None) for alert in alerts)
        rows = [(msgspec.json.encode(alert), alert.id) for alert in bare]
        with self._database.writing():
            self._database.run_many("UPDATE alerts SET body = ? WHERE id = ?", rows)


def _wording(alert: Alert) -> int:
    return digest(alert.rule_text) if alert.rule_text else (alert.target or 0) % 2**63
