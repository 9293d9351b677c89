"""Subscriptions that all end in the same second, and the pace at which the jobs get through them."""

import time
from datetime import UTC, datetime
from typing import Any

from bench.load import request, send_all
from harness.postgres import Postgres
from harness.processes import Site, resident_bytes, stop
from harness.service import Replica, Simulator

COUNT, PACE, CACHE_MB = 20_000, 250, 16


def run(site: Site) -> None:
    simulator, postgres = Simulator(site), Postgres(site, "shared_buffers=1GB", "max_wal_size=4GB")
    linker = Replica(site, simulator, postgres, jobs__per_second=0)

    def link(prefix: str, count: int, subscription: Any) -> float:
        started = time.time()
        crowd = enumerate(simulator.crowd(prefix, count, {"subscriptions": [subscription]}))
        links = (request(f"PUT /v1/customers/{prefix}{n}/keys", {"keys": keys["keys"][:1]}) for n, keys in crowd)
        send_all(linker.port, links)
        return count / (time.time() - started)

    end = int(time.time() + 1.4 * COUNT / link("trial", 3000, {}))
    rate = link("user", COUNT, {"autoRenew": False, "expirationTime": datetime.fromtimestamp(end, UTC).isoformat()})
    print(f"linked {COUNT:,} at {rate:,.0f}/s", flush=True)
    if time.time() > end:
        raise RuntimeError("linking slowed down, and outlasted the subscriptions")
    stop(linker.process)

    replica = Replica(site, simulator, postgres, jobs__per_second=PACE, cache__max_memory_mb=CACHE_MB)
    time.sleep(max(0, end + 1 - time.time()))
    started, resident = time.time(), []
    while (done := replica.metric("customer_jobs_total")) < COUNT:
        if time.time() - started > 5 * COUNT / PACE:
            raise TimeoutError(f"only {done:.0f} were looked at")
        resident.append(resident_bytes(replica.process) / 1e6)
        time.sleep(0.5)
    seconds = time.time() - started
    time.sleep(2)
    expired = sum(event["data"]["verdict"]["status"] == "expired" for event in replica.feed())
    print(f"drained in {seconds:.0f} s: {COUNT / seconds:.0f}/s at a pace of {PACE}; {expired:,} events")
    quarters = ", ".join(f"{resident[(len(resident) - 1) * part // 4]:.0f}" for part in range(5))
    print(f"resident MB at each quarter, with a cache of {CACHE_MB} MB: {quarters}; peak {max(resident):.0f}")
