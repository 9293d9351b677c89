"""A launch-day crowd of payers with new keys, on one replica, with the Store at 2 s."""

import gc
import os
import statistics
import time
from contextlib import ExitStack

from bench.arrivals import Arrivals, arrive
from bench.checks import PAYER
from bench.load import request, send_all
from harness.postgres import Postgres
from harness.processes import Site, cpu_seconds, resident_bytes, stop
from harness.service import BINARY, Replica, Simulator

STORE_SECONDS = 2
SECONDS = 30
# The queue has filled by then.
SETTLED_AFTER = 10
LOWERED_LIMIT = 2000
CHECK = "POST /v1/check"
LINK = "PUT /v1/customers/c{}/keys"


def rates(default: str) -> list[int]:
    return [int(rate) for rate in os.environ.get("RATES", default).split()]


def start(site: Site, postgres: Postgres | None = None, **settings: object) -> tuple[Simulator, Replica]:
    simulator = Simulator(site)
    return simulator, Replica(site, simulator, postgres, None, BINARY, limits__uncached_per_minute=0, **settings)


def new_keys(simulator: Simulator, route: str, per_second: int) -> list[bytes]:
    """A request for each player of a run. `route` may hold a place for their number."""
    crowd = simulator.crowd("player", per_second * SECONDS, PAYER)
    return [request(route.format(number), keys) for number, keys in enumerate(crowd)]


def offer(simulator: Simulator, replica: Replica, requests: list[bytes]) -> Arrivals:
    """Spreads the requests over the run. Stops the simulator and the replica afterwards."""
    per_second = len(requests) // SECONDS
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
        simulator, replica = start(site)
        offer(simulator, replica, new_keys(simulator, CHECK, per_second))


def overload(site: Site) -> None:
    capacity = LOWERED_LIMIT // 2 // STORE_SECONDS
    answers = []
    for per_second in [capacity, 2 * capacity]:
        simulator, replica = start(site, microsoft__max_concurrent_requests=LOWERED_LIMIT)
        result = offer(simulator, replica, new_keys(simulator, CHECK, per_second))
        answers.append(result.answers_per_second(SETTLED_AFTER, SECONDS))
    refusal = statistics.median(result.refusal_seconds) * 1000
    print(f"answers at twice the capacity: {answers[1] / answers[0]:.2f} x; a refusal takes {refusal:.1f} ms")


def links(_: Site) -> None:
    for per_second in rates("500 800"):
        with Site() as site:
            simulator, replica = start(site, Postgres(site))
            offer(simulator, replica, new_keys(simulator, LINK, per_second))


def relinks(_: Site) -> None:
    """Known customers come back with new keys, as at each launch of the game."""
    for per_second in rates("250 500"):
        with Site() as site:
            simulator, replica = start(site, Postgres(site))
            # Making keys also sets the accounts' dates, so both sets are made before any link.
            earlier, later = (new_keys(simulator, LINK, per_second) for _ in range(2))
            send_all(replica.port, earlier, connections=64)
            offer(simulator, replica, later)
