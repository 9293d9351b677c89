"""How soon links work again after each fault of the database has ended, and how soon a start answers."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

from bench.checks import PAYER
from harness.postgres import Postgres, url_at
from harness.processes import Site
from harness.relay import Relay
from harness.service import Replica, Simulator

CLIENTS = 20
WATCHED_SECONDS = 14


def run(site: Site) -> None:
    simulator = Simulator(site)
    primary = Postgres(site)
    relay = Relay(site, primary.port)
    replica = Replica(site, simulator, primary, database__url=url_at(relay.port))
    standby = Postgres(site, standby_of=primary)
    numbers = itertools.count()

    def last_failure(seconds: float) -> float:
        """Links for `seconds`, and gives how long it was until the last that failed had ended."""
        started = time.monotonic()

        def keep_linking(_: int) -> float:
            failed_at = started
            while time.monotonic() < started + seconds:
                name = f"c{next(numbers)}"
                keys = simulator.control(f"PUT accounts/{name}", PAYER)
                if replica.call(f"PUT /v1/customers/{name}/keys", keys).status != 200:
                    failed_at = time.monotonic()
                time.sleep(0.1)
            return failed_at - started

        with ThreadPoolExecutor(CLIENTS) as pool:
            return max(pool.map(keep_linking, range(CLIENTS)))

    last_failure(2)
    relay.silence_open_connections()
    print(f"open connections go silent: {last_failure(WATCHED_SECONDS):.1f} s")

    with primary.session("BEGIN; LOCK customers"):
        last_failure(8)
    print(f"a lock is released: {last_failure(WATCHED_SECONDS):.1f} s")

    relay.target = standby.port
    replica.kill()
    replica.start()
    last_failure(3)
    relay.target = primary.port
    print(f"the address moves from a standby to the primary: {last_failure(WATCHED_SECONDS):.1f} s")

    relay.connect_seconds = 600
    relay.silence_open_connections()
    waits = []
    for number in range(60):
        keys = simulator.control(f"PUT accounts/silent{number}", PAYER)
        started = time.monotonic()
        replica.call("POST /v1/check", keys).check()
        waits.append(time.monotonic() - started)
        time.sleep(0.1)
    print(f"a first check, with the database silent: {max(waits):.2f} s, and in the end {max(waits[-20:]):.3f} s")

    replica.kill()
    started = time.monotonic()
    replica.start()
    replica.call("POST /v1/check/pro", simulator.control("POST accounts/active/keys", {})).check()
    print(f"from a start to a verdict by key, with the database silent: {time.monotonic() - started:.1f} s")
