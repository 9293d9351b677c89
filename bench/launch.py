"""A launch-day crowd with new keys, on one replica, with the Store at 2 s."""

import gc
import os
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from bench.arrivals import Arrivals, Expected, arrive
from bench.checks import PAYER
from bench.load import binaries, request, send_all
from harness.postgres import Postgres
from harness.processes import Site, cpu_seconds, resident_bytes, stolen_seconds, stop
from harness.service import BINARY, Replica, Simulator

STORE_SECONDS = 2
SECONDS = 30
# The connections are open by then, and the queue has filled.
SETTLED_AFTER = 10
LOWERED_LIMIT = 2000
CHECK = "POST /v1/check"
LINK = "PUT /v1/customers/c{}/keys"


@dataclass
class Launch:
    name: str
    per_second: int
    simulator: Simulator
    replica: Replica
    postgres: Postgres | None = None

    def new_keys(self, route: str, one_payer_in: int = 1) -> list[Expected]:
        """A request for each player of a run. `route` may hold a place for their number."""
        count = self.per_second * SECONDS
        pays = [number % one_payer_in == 0 for number in range(count)]
        payers = self.simulator.crowd("payer", sum(pays), PAYER)
        others = self.simulator.crowd("other", count - sum(pays), {})
        keys = [(payers if is_payer else others).pop() for is_payer in pays]
        return [(request(route.format(number), keys[number]), 2 * pays[number]) for number in range(count)]

    def spent(self) -> dict[str, float]:
        """Milliseconds of CPU so far, and the counts of calls."""
        self.simulator.disconnect()
        self.replica.disconnect()
        calls = self.simulator.control("GET stats")["calls"]
        return {
            "service ms": 1000 * cpu_seconds(self.replica.process.pid),
            "PostgreSQL ms": 1000 * self.postgres.cpu_seconds() if self.postgres else 0,
            "simulator ms": 1000 * cpu_seconds(self.simulator.process.pid),
            "generator ms": 1000 * time.process_time(),
            "stolen ms": 1000 * stolen_seconds(),
            "queries": calls.get("recurrences", 0) + calls.get("collections", 0),
            "statements": self.replica.metric("database_queries_total"),
        }

    def offer(self, requests: list[Expected]) -> Arrivals:
        """Spreads the requests over the run. Stops the simulator and the replica afterwards."""
        slow = [{"api": api, "delay_ms": STORE_SECONDS * 1000} for api in ["recurrences", "collections"]]
        self.simulator.disconnect()
        self.simulator.control("PUT faults", slow)

        with ExitStack() as undo:
            for process in [self.simulator.process, self.replica.process]:
                undo.callback(stop, process)
            # Its pauses would be counted as the service's.
            gc.disable()
            undo.callback(gc.enable)
            before = self.spent()
            result = arrive(self.replica.port, requests, self.per_second)
            after = self.spent()
            peak = resident_bytes(self.replica.process, "VmHWM")

        each = ", ".join(f"{(after[name] - before[name]) / len(requests):.2f} {name}" for name in after)
        print(
            f"{self.name}, {self.per_second:,}/s: {len(result.refusal_seconds):,} refused; "
            f"p99 {result.p99() / STORE_SECONDS:.3f} x the Store's time, "
            f"and {result.p99(SETTLED_AFTER) / STORE_SECONDS:.3f} after {SETTLED_AFTER} s; "
            f"peak {peak / 1e6:.0f} MB; each: {each}",
            flush=True,
        )
        return result


def launches(rates: str, other_rates: str, has_postgres: bool) -> Iterator[Launch]:
    """One for each binary and each of its rates. RATES and OTHER_RATES set others."""
    chosen = {"this": os.environ.get("RATES", rates), "other": os.environ.get("OTHER_RATES", other_rates)}
    for name, binary in binaries().items():
        for per_second in map(int, chosen[name].split()):
            with Site() as site:
                simulator = Simulator(site)
                postgres = Postgres(site) if has_postgres else None
                replica = Replica(site, simulator, postgres, None, binary, limits__uncached_per_minute=0)
                yield Launch(name, per_second, simulator, replica, postgres)


def first_checks(_: Site) -> None:
    for launch in launches("1000", "1000", has_postgres=False):
        launch.offer(launch.new_keys(CHECK))


def new_guests(_: Site) -> None:
    for launch in launches("800 1500", "1500", has_postgres=True):
        launch.offer(launch.new_keys(CHECK))


def free_checks(_: Site) -> None:
    for launch in launches("1900", "1900", has_postgres=True):
        nobody = launch.simulator.crowd("other", launch.per_second * SECONDS, {})
        launch.offer([(request(CHECK, keys), 0) for keys in nobody])
        if launch.postgres and launch.postgres.sql("SELECT count(*) FROM customers").strip() != "0":
            raise RuntimeError("players who own nothing were stored")


def overload(site: Site) -> None:
    capacity = LOWERED_LIMIT // 2 // STORE_SECONDS
    limits = {"limits__uncached_per_minute": 0, "microsoft__max_concurrent_requests": LOWERED_LIMIT}
    answers = []
    for per_second in [capacity, 2 * capacity]:
        simulator = Simulator(site)
        launch = Launch("this", per_second, simulator, Replica(site, simulator, None, None, BINARY, **limits))
        result = launch.offer(launch.new_keys(CHECK))
        answers.append(result.answers_per_second(SETTLED_AFTER, SECONDS))
    refusal = statistics.median(result.refusal_seconds) * 1000
    print(f"answers at twice the capacity: {answers[1] / answers[0]:.2f} x; a refusal takes {refusal:.1f} ms")


def small_host(site: Site) -> None:
    """No cap is imposed. The replica is told that it has 256 MB, and its peak is measured."""
    simulator, postgres = Simulator(site), Postgres(site)
    replica = Replica(site, simulator, postgres, limits__uncached_per_minute=0, server__memory_mb=256)
    launch = Launch("this", 1000, simulator, replica, postgres)
    launch.offer(launch.new_keys(CHECK))


def links(_: Site) -> None:
    for launch in launches("800", "800", has_postgres=True):
        launch.offer(launch.new_keys(LINK))


def come_back(launch: Launch, one_payer_in: int) -> None:
    """Known customers come back with new keys, as at each launch of the game."""
    # Making keys also sets the accounts' dates, so both sets are made before any link.
    earlier, later = (launch.new_keys(LINK, one_payer_in) for _ in range(2))
    send_all(launch.replica.port, (link for link, _ in earlier), connections=64)
    launch.offer(later)


def relinks(_: Site) -> None:
    for launch in launches("1500 1700", "500 550", has_postgres=True):
        come_back(launch, one_payer_in=1)


def free_relinks(_: Site) -> None:
    for launch in launches("1000", "500 550", has_postgres=True):
        come_back(launch, one_payer_in=10)
