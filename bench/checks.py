"""Checks by key: cached beside nginx, uncached beside the Store, and what the cache costs in memory."""

import statistics
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from json import load
from tomllib import loads
from typing import Any

from bench.load import LOAD_CORE, SERVER_CORE, compare, request, save, send_all, start_baseline
from harness.processes import Site, resident_bytes
from harness.service import Replica, Simulator

PAYER: Any = {"subscriptions": [{}], "products": [{}]}


def start(site: Site) -> tuple[Simulator, Replica]:
    simulator = Simulator(site, LOAD_CORE)
    return simulator, Replica(site, simulator, core=SERVER_CORE, server__workers=1, cache__ttl="1h")


def cached(site: Site) -> None:
    simulator, replica = start(site)
    users = simulator.crowd("user", 10_000, PAYER)
    nginx_port = start_baseline(site, replica.call("POST /v1/check/pro", users[0]).text)
    for route in ["POST /v1/check/pro", "POST /v1/check"]:
        # A client's check asks about both keys. After one that needs only the first, a job asks about the other.
        send_all(replica.port, (request("POST /v1/check", keys) for keys in users))
        misses = replica.metric("cache_misses_total")
        anonymous = save(site, (request(route, keys, as_service=False) for keys in users))
        compare(f"{route}, two keys of {len(users[0]['keys'][0])} bytes", replica.port, nginx_port, anonymous)
        if replica.metric("cache_misses_total") != misses:
            raise RuntimeError("some checks were not cached")


def uncached(site: Site) -> None:
    simulator, replica = start(site)
    users = simulator.crowd("user", 1000, PAYER)
    simulator.control("PUT faults", [{"api": "recurrences", "delay_ms": 10}, {"api": "collections", "delay_ms": 5}])
    token = store_token(simulator)

    def query(keys: Any) -> object:
        return simulator.call("POST /purchase/v8.0/b2b/recurrences/query", {"b2bKey": keys["keys"][0]}, token).body

    def check(keys: Any) -> object:
        return replica.call("POST /v1/check", keys).body

    pairs = [(milliseconds(check, keys), milliseconds(query, keys)) for keys in users]
    through, direct = (statistics.median(side) for side in zip(*pairs, strict=True))
    print(f"check {through:.2f} ms, the slower query alone {direct:.2f} ms, added {through - direct:.2f} ms")


def milliseconds(call: Callable[[Any], object], keys: Any) -> float:
    started = time.perf_counter()
    call(keys)
    return (time.perf_counter() - started) * 1000


def store_token(simulator: Simulator) -> str:
    app = loads(simulator.settings)["microsoft"]
    form = {"grant_type": "client_credentials", "scope": "https://onestore.microsoft.com/.default"}
    form |= {name: app[name] for name in ["client_id", "client_secret"]}
    url = f"{app['login_url']}/{app['tenant_id']}/oauth2/v2.0/token"
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return str(load(without_proxy.open(url, urllib.parse.urlencode(form).encode()))["access_token"])


def memory(site: Site) -> None:
    simulator, replica = start(site)
    time.sleep(3)
    idle = resident_bytes(replica.process)
    own = resident_bytes(replica.process, "RssAnon")
    print(f"idle {idle / 1e6:.1f} MB, of which {own / 1e6:.1f} MB is not mapped code")
    seen = 0
    for users in [10_000, 100_000]:
        crowd = simulator.crowd(f"to{users}-", users - seen, PAYER)
        send_all(replica.port, (request("POST /v1/check", keys) for keys in crowd))
        replica.disconnect()
        seen, keys = users, 2 * users
        used, estimate = resident_bytes(replica.process) - idle, replica.metric("cache_bytes")
        print(f"{users:,} users: {used / keys:.0f} B a key; the cache's own estimate is {estimate / keys:.0f} B")
