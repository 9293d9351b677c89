"""A small host that sleeps: it freezes the process between requests, kills it when idle, and restarts its database.

The days are libfaketime's. It moves only the time of day, as for a virtual machine that was suspended.
"""

import json
import os
import signal
import statistics
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from unittest.mock import patch

from bench.checks import PAYER
from bench.load import binaries
from harness.postgres import Postgres
from harness.processes import Site, resident_bytes, stop
from harness.service import Replica, Simulator

DAYS = 60
CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
# What each kind of player does in the Store, by day, and the day from which they have no access.
STORIES: dict[str, tuple[dict[int, str], int]] = {
    "loyal": ({29: "renew", 59: "renew"}, DAYS + 1),
    "leaving": ({10: "cancel", 30: "expire"}, 30),
    "refunded": ({29: "renew", 40: "refund"}, 40),
    "late": ({30: "fail-payment", 32: "recover"}, DAYS + 1),
}


class Host:
    """Runs the replica only while it answers."""

    def __init__(self, replica: Replica) -> None:
        self.replica = replica
        replica.process.send_signal(signal.SIGSTOP)

    @contextmanager
    def awake(self) -> Iterator[Replica]:
        if self.replica.process.poll() is None:
            self.replica.process.send_signal(signal.SIGCONT)
        else:
            self.replica.start()
        self.replica.disconnect()
        yield self.replica
        self.replica.process.send_signal(signal.SIGSTOP)

    def call(self, line: str, body: Any = None) -> Any:
        with self.awake() as replica:
            return replica.call(line, body).body


def start_receiver(site: Site, received: set[str]) -> str:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            received.add(json.loads(self.rfile.read(int(self.headers["content-length"])))["id"])
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_: Any, **__: Any) -> None:
            pass

    server = site.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever).start()
    site.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}"


def sixty_days(site: Site) -> None:
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or sys.exit("apt-get install faketime")
    offset = site.folder / "offset"
    offset.write_text("+0")
    faked = {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1"}
    faked |= {"FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    postgres = Postgres(site)
    received: set[str] = set()
    settings: dict[str, Any] = {"refunds__enabled": True, "events__retention": "90d"}
    settings |= {"webhooks__all__url": start_receiver(site, received), "webhooks__all__secrets": "whsec_" + "A" * 32}
    with patch.dict(os.environ, faked):
        simulator = Simulator(site)
        replica = Replica(site, simulator, postgres, **settings)
    replica.variables |= faked
    host = Host(replica)
    site.callback(lambda: replica.kill())

    players = {f"{story}{number}": story for story in STORIES for number in range(10)}
    for player in players:
        host.call(f"PUT /v1/customers/{player}/keys", simulator.control(f"POST accounts/{player}/subscription/buy"))
    wrong, calls = 0, []
    for day in range(1, DAYS + 1):
        offset.with_suffix(".new").write_text(f"+{day}d")
        offset.with_suffix(".new").replace(offset)
        simulator.disconnect()
        for player, story in players.items():
            if verb := STORIES[story][0].get(day):
                simulator.control(f"POST accounts/{player}/subscription/{verb}")
        if day % 3 == 0:
            replica.kill()
        if day % 7 == 0:
            postgres.crash()
            postgres.start()
        # One player of each kind comes now and then. Only the cron keeps the others' keys alive.
        for player in [f"{story}0" for story in STORIES] if day % 5 == 0 else []:
            verdict = host.call(f"GET /v1/customers/{player}/entitlements/pro")
            wrong += verdict["entitled"] != (day < STORIES[players[player]][1]) or verdict["stale"]
        began = time.monotonic()
        host.call("POST /v1/jobs/run")
        calls.append(time.monotonic() - began)

    with host.awake():
        events = replica.feed()
        told = {it["data"]["customer_id"]: it["data"]["verdict"] for it in events if "verdict" in it["data"]}
        for player, story in players.items():
            verdict = replica.call(f"GET /v1/customers/{player}/entitlements/pro").body
            wrong += {verdict["entitled"], told[player]["entitled"]} != {STORIES[story][1] > DAYS} or verdict["stale"]
    lapsed = sum(event["type"] == "keys.expired" for event in events)
    lost = len({event["id"] for event in events} - received)
    print(f"{lapsed} keys lapsed, {lost} of {len(events)} events not delivered, {wrong} wrong verdicts")
    print(f"a cron call takes {statistics.median(calls):.1f} s, and {max(calls):.1f} s at most")
    if lapsed or lost or wrong:
        raise RuntimeError("the sleeping host has failed its players")


def cold_and_idle(site: Site) -> None:
    simulator = Simulator(site)
    keys = simulator.crowd("payer", 1, PAYER)[0]
    databases = {name: Postgres(site) for name in binaries()}
    replicas = {name: Replica(site, simulator, databases[name], None, binary) for name, binary in binaries().items()}
    starts: dict[str, list[float]] = {name: [] for name in replicas}
    for replica in replicas.values():
        replica.call("PUT /v1/customers/a/keys", keys).check()
    for _ in range(15):
        for name, replica in replicas.items():
            stop(replica.process)
            began = time.monotonic()
            replica.launch()
            while replica.call("GET /v1/customers/a/entitlements/pro?refresh=true").status != 200:
                time.sleep(0.001)
            starts[name].append(time.monotonic() - began)

    time.sleep(60)
    before = {name: replica.metric("database_queries_total") for name, replica in replicas.items()}
    time.sleep(30)
    for name, replica in replicas.items():
        statements = 2 * (replica.metric("database_queries_total") - before[name])
        print(
            f"{name}: {statistics.median(starts[name]) * 1000:.0f} ms from a cold start to a verdict; idle, "
            f"{statements:.0f} statements a minute, {databases[name].sql(CONNECTIONS)} connections, "
            f"{resident_bytes(replica.process) / 1e6:.1f} MB"
        )
