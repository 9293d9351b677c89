"""A launch-day crowd of payers with new keys, on one replica, with the Store at 2 s."""

import gc
import os
import statistics
import time
from contextlib import ExitStack

from bench.arrivals import Arrivals, arrive
from bench.checks import PAYER
from bench.load import request
from harness.postgres import Postgres
from harness.processes import Site, cpu_seconds, resident_bytes, stop
from harness.service import BINARY, Replica, Simulator

STORE_SECONDS = 2
SECONDS = 30
# The queue has filled by then.
SETTLED_AFTER = 10
LOWERED_LIMIT = 2000


def rates(default: str) -> list[int]:
    return [int(rate) for rate in os.environ.get("RATES", default).split()]


def offer(site: Site, route: str, per_second: int, postgres: Postgres | None = None, **settings: object) -> Arrivals:
    """On a new simulator and replica. `route` may hold a place for the player's number."""
    simulator = Simulator(site)
    replica = Replica(site, simulator, postgres, None, BINARY, limits__uncached_per_minute=0, **settings)
    crowd = simulator.crowd(f"at{per_second}-", per_second * SECONDS, PAYER)
    requests = [request(route.format(f"{per_second}-{number}"), keys) for number, keys in enumerate(crowd)]
    slow = [{"api": api, "delay_ms": STORE_SECONDS * 1000} for api in ["recurrences", "collections"]]
    simulator.control("PUT faults", slow)

    with ExitStack() as undo:
        for process in [simulator.process, replica.process]:
            undo.callback(stop, process)
        # Its pauses would be counted as the service's.
        gc.disable()
        undo.callback(gc.enable)
        before = [cpu_seconds(replica.process), cpu_seconds(simulator.process), time.process_time()]
        result = arrive(replica.port, requests, per_second)
        after = [cpu_seconds(replica.process), cpu_seconds(simulator.process), time.process_time()]
        peak = resident_bytes(replica.process, "VmHWM")

    cpu = [f"{(end - start) / len(requests) * 1000:.2f}" for start, end in zip(before, after, strict=True)]
    print(
        f"{per_second:,}/s: {len(result.refusal_seconds):,} refused; p99 {result.p99() / STORE_SECONDS:.3f} x the "
        f"Store's time; peak {peak / 1e6:.0f} MB; CPU ms a request: service {cpu[0]}, simulator {cpu[1]}, "
        f"generator {cpu[2]}",
        flush=True,
    )
    return result


def first_checks(site: Site) -> None:
    for per_second in rates("1000 1900"):
        offer(site, "POST /v1/check", per_second)


def overload(site: Site) -> None:
    capacity = LOWERED_LIMIT // 2 // STORE_SECONDS
    answers = []
    for per_second in [capacity, 2 * capacity]:
        result = offer(site, "POST /v1/check", per_second, microsoft__max_concurrent_requests=LOWERED_LIMIT)
        answers.append(result.answers_per_second(SETTLED_AFTER, SECONDS))
    refusal = statistics.median(result.refusal_seconds) * 1000
    print(f"answers at twice the capacity: {answers[1] / answers[0]:.2f} x; a refusal takes {refusal:.1f} ms")


def links(site: Site) -> None:
    postgres = Postgres(site)
    for per_second in rates("500 800"):
        offer(site, "PUT /v1/customers/{}/keys", per_second, postgres)
