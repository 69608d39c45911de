"""The kinds of fault, and the seeded order in which they are dealt.

A fault starts from a steady pipeline, and returns only once it has evidence that it struck. One
that takes away a worker, a leader or a primary returns its takeover time: the seconds until every
partition had a commit again.
"""

import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tests.chaos import kafka_faults as kafka
from tests.chaos import redis_faults as redis
from tests.chaos import worker_faults as worker
from tests.chaos.stores import STORES

_ALONE, _REPLICATED = ("alone",), ("sentinel", "cluster")
_KAFKA_SHARE = 0.03  # A broker takes many seconds to come back, and slows every pipeline.


class Fault(NamedTuple):
    """`topologies` are those of Redis that it suits. Only a fault of Kafka has `witnesses`."""

    strike: Callable
    topologies: tuple[str, ...] = tuple(STORES)
    witnesses: int = 0


def _fault(function, *arguments, on=tuple(STORES)):
    return Fault(partial(function, *arguments), on)


EMPTIED = ("Redis emptied", "Redis emptied, and the link to Kafka cut")
LONG = ("rolling restart of the brokers", "partitions leaderless for over a minute")
FAULTS = {
    "kill -9 before the engine runs": _fault(worker.kill, "before engine"),
    "kill -9 before the commit": _fault(worker.kill, "before commit"),
    "kill -9 after the commit": _fault(worker.kill, "after commit"),
    "kill -9 halfway through a publish": _fault(worker.kill, "mid publish"),
    "kill -9 before the outbox is cleared": _fault(worker.kill, "before clear"),
    "kill -9 after the outbox is cleared": _fault(worker.kill, "after clear"),
    "SIGTERM at any moment": _fault(worker.terminate, None),
    "SIGTERM in the middle of a batch": _fault(worker.terminate, "before commit"),
    "SIGTERM with the link to Redis cut": _fault(worker.terminate_in_outage, "Redis", on=_ALONE),
    "SIGTERM with the link to Kafka cut": _fault(worker.terminate_in_outage, "Kafka"),
    "a worker joins": _fault(worker.join),
    "a worker leaves": _fault(worker.leave),
    "worker paused at any moment": _fault(worker.freeze, None),
    "worker paused before the commit, then fenced": _fault(worker.freeze, "before commit"),
    "worker paused before a publish, then fenced": _fault(worker.freeze, "before publish"),
    "link to Kafka cut": _fault(worker.cut_link, "Kafka"),
    "link to Kafka cut halfway through a publish": _fault(worker.cut_publish),
    "link to Kafka cut just after a fencing": _fault(worker.wake_without_kafka),
    "link to Kafka silent": _fault(worker.silence_link, "Kafka"),
    "link to Redis cut": _fault(worker.cut_link, "Redis", on=_ALONE),
    "link to Redis silent": _fault(worker.silence_link, "Redis", on=_ALONE),
    "a publish's reply is lost": _fault(worker.lose_publish_reply),
    "a commit's reply is lost": _fault(worker.lose_commit_reply, on=_ALONE),
    "Redis killed and restarted from its AOF": _fault(redis.restart, False, on=_ALONE),
    "Redis restarted from an AOF cut short": _fault(redis.restart, True, on=_ALONE),
    "Redis paused": _fault(redis.pause, on=_ALONE),
    EMPTIED[0]: _fault(redis.empty, False, on=("alone", "sentinel")),
    EMPTIED[1]: _fault(redis.empty, True, on=("alone", "sentinel")),
    "Redis refuses writes: out of memory": _fault(redis.refuse_writes, "OOM"),
    "Redis refuses writes: too few replicas": _fault(redis.refuse_writes, "NOREPLICAS"),
    "Redis refuses writes: read-only": _fault(redis.refuse_writes, "READONLY", on=_ALONE),
    **{
        f"{topology.title()}: {name}": _fault(*strike, on=(topology,))
        for topology in _REPLICATED
        for name, strike in {
            "primary killed": (redis.kill_primary, False),
            "failover that loses the last writes": (redis.kill_primary, True),
            "primary paused until it is replaced": (redis.pause_primary,),
            "planned failover": (redis.hand_over,),
        }.items()
    },
    "Cluster: slot moved under load": _fault(redis.move_slot, on=("cluster",)),
    "partition leader killed": Fault(kafka.kill_leader, witnesses=1),
    "controller killed": Fault(kafka.kill_controller, witnesses=1),
    "group coordinator killed": Fault(kafka.kill_coordinator, witnesses=1),
    "two of the three brokers killed": Fault(kafka.kill_two, witnesses=1),
    "partition leader paused": Fault(kafka.pause_leader, witnesses=1),
    LONG[0]: Fault(kafka.restart_in_turn, witnesses=1),
    LONG[1]: Fault(kafka.leave_leaderless, witnesses=2),
}


def plan(count, seed, kinds=tuple(FAULTS)):
    """`count` faults. Every kind comes once before any comes twice, and the rare ones only once.

    A rebuild publishes every output again, which would make up for any that an earlier fault lost.
    So Redis is emptied first of all.
    """
    chance = random.Random(seed)
    deck = sorted(chance.sample(kinds, len(kinds))[:count], key=lambda kind: kind not in EMPTIED)
    common = [kind for kind in kinds if kind not in (*EMPTIED, *LONG)]
    shared = [kind for kind in common if FAULTS[kind].witnesses]
    own = [kind for kind in common if kind not in shared]
    more = round(count * _KAFKA_SHARE) - sum(bool(FAULTS[kind].witnesses) for kind in deck)
    for some, size in ((shared, len(deck) + more if own else count), (own, count)):
        while some and len(deck) < min(size, count):
            deck += chance.sample(some, len(some))[: min(size, count) - len(deck)]
    return deck
