"""One caller does far too much of something, while others link and check.

Each flood fails if another caller is refused, or if the service ever takes 256 MB. The system tests run them at their
usual size, and `bench/run floods` at ten times that.
"""

import fcntl
import os
import resource
import socket
import sqlite3
import subprocess
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from threading import Event

import jwt

from bench.load import request
from harness.client import Client
from harness.postgres import Postgres
from harness.processes import Site, program, resident_bytes
from harness.relay import Relay
from harness.service import Replica, Simulator

MOST_BYTES = 256_000_000
MOST_SOCKETS = 15_000
SECRET = "a-sign-in-secret-of-enough-length-for-hs256"
SIGN_IN = {"auth__players__issuer": "studio", "auth__players__audience": "game", "auth__players__hs256_secret": SECRET}


@contextmanager
def others_unharmed(name: str, replica: Replica, simulator: Simulator) -> Iterator[None]:
    """Meanwhile, ten other players link each second, each over a new connection."""
    is_over = Event()

    def keep_linking() -> list[float]:
        waits: list[float] = []
        while not waits or not is_over.wait(0.1):
            keys = simulator.control(f"PUT accounts/other{len(waits)}", {"subscriptions": [{}]})
            client, started = Client(replica.port), time.monotonic()
            client.call(f"PUT /v1/customers/other{len(waits)}/keys", keys).check()
            client.call("GET /readyz").check()
            waits.append(time.monotonic() - started)
        return waits

    with ThreadPoolExecutor() as pool:
        linking = pool.submit(keep_linking)
        try:
            yield
        finally:
            is_over.set()
        waits = linking.result()
    peak = resident_bytes(replica.process, "VmHWM")
    print(f"{name}: {peak / 1e6:.0f} MB at most; the slowest of {len(waits)} others' links {max(waits) * 1e3:.0f} ms")
    if peak > MOST_BYTES:
        raise RuntimeError("it took too much memory")


def allow_many_files() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))


def restarted_through(replica: Replica, *wrapper: str) -> Replica:
    replica.kill()
    replica.wrapper = list(wrapper)
    replica.start()
    return replica


def hammer(replica: Replica, path: str, connections: int, seconds: int, token: str = "") -> int:
    """Gives how many requests were answered."""
    command = [program("wrk", "wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", replica.url + path]
    headers = ["-H", f"Authorization: Bearer {token}"] if token else []
    output = subprocess.check_output([*command, *headers], text=True)
    return int(output.split(" requests in")[0].split()[-1])


def unread_log(site: Site, simulator: Simulator, times: int) -> None:
    """Standard error is a pipe that nobody reads, as after a click in a Windows console."""
    pipe = site.folder / "stderr"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    site.callback(os.close, reader)
    fcntl.fcntl(reader, fcntl.F_SETPIPE_SZ, 4096)
    replica = restarted_through(Replica(site, simulator, log__level="debug"), "sh", "-c", f'exec "$@" 2>{pipe}', "sh")
    with others_unharmed("refusals, with a log that nobody reads", replica, simulator):
        hammer(replica, "/favicon.ico", 16, 2 * times)
    if replica.metric("dropped_log_lines_total") == 0:
        raise RuntimeError("the log never stalled")


def leave_idle(site: Site, replica: Replica, texts: Iterator[bytes]) -> None:
    """Sends each over a connection of its own, and leaves that open."""
    idle: deque[socket.socket] = deque()
    site.callback(lambda: list(map(socket.socket.close, idle)))
    for number, text in enumerate(texts):
        # One address has only so many ports.
        source = (f"127.0.0.{2 + number // 10_000}", 0)
        idle.append(socket.create_connection(("127.0.0.1", replica.port), 60, source))
        with suppress(ConnectionError):
            idle[-1].sendall(text)
            if text.endswith(b"\r\n\r\n"):
                idle[-1].recv(4096)
        if len(idle) > MOST_SOCKETS:
            idle.popleft().close()


def idle_connections(site: Site, simulator: Simulator, times: int) -> None:
    """Each after one request: a small one, one at the limit on headers, one far beyond it, or half of one."""
    allow_many_files()
    replica = Replica(site, simulator)
    small = request("GET /healthz")
    large, too_large = (small.replace(b"Host:", b"X-Filler: %s\r\nHost:" % (b"x" * it)) for it in [30_000, 120_000])
    texts = [small, small, small, large, too_large, too_large[:-2]]
    with others_unharmed(f"{7000 * times:,} idle connections", replica, simulator):
        leave_idle(site, replica, (texts[number % len(texts)] for number in range(7000 * times)))
        leave_idle(site, replica, iter([small] * 1000))


def few_open_files(site: Site, simulator: Simulator, times: int) -> None:
    allow_many_files()
    replica = restarted_through(Replica(site, simulator), "prlimit", "--nofile=1024:1024")
    with others_unharmed(f"{1000 * times:,} idle connections, with 1,024 open files", replica, simulator):
        leave_idle(site, replica, iter([request("GET /healthz")] * 1000 * times))
        time.sleep(0.5)


def unknown_players_reads(site: Site, simulator: Simulator, times: int) -> None:
    """With PostgreSQL 4 ms away."""
    allow_many_files()
    postgres = Postgres(site)
    relay = Relay(site, postgres.port)
    relay.travel_seconds = 0.002
    url = postgres.url.replace(str(postgres.port), str(relay.port))
    replica = Replica(site, simulator, postgres, database__url=url, **SIGN_IN)  # type: ignore[arg-type]
    token = jwt.encode({"iss": "studio", "aud": "game", "sub": "nobody", "exp": time.time() // 1 + 3600}, SECRET)
    connections = 500 * times
    with others_unharmed(f"an unknown player's reads over {connections:,} connections", replica, simulator):
        hammer(replica, "/v1/customers/me/entitlements", connections, 2 + times, token)
    if replica.metric("database_queries_total") > 10_000:
        raise RuntimeError("the reads reached the database")


def with_a_long_history(site: Site, simulator: Simulator, count: int) -> Replica:
    """The customer `spender` has one real consume, and copies of its rows."""
    replica = Replica(site, simulator)
    replica.call("PUT /v1/customers/spender/keys", simulator.control("POST accounts/owner/keys")).check()
    spending = {
        "product_id": "9NSIMGEM0001",
        "tracking_id": "00000000-0000-4000-8000-000000000001",
        "reason": "spender",
    }
    replica.call("POST /v1/customers/spender/consume", spending).check()
    with closing(sqlite3.connect(site.folder / replica.name / "entitled.db")) as database:
        database.executescript(f"""
            CREATE TEMP TABLE n AS
                WITH RECURSIVE c (i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM c WHERE i < {count}) SELECT i FROM c;
            INSERT INTO actions
                SELECT id || i, customer_id, created_at - i, service, action, detail, reason || ' ' || i,
                outcome, idempotency_key || i, effect FROM actions, n;
            INSERT INTO consumes (id, customer_id, begun_at, tracking_id, product_id, quantity, state)
                SELECT id || i, customer_id, begun_at - i, tracking_id || i, product_id, quantity, state
                FROM consumes, n;
            INSERT INTO order_lines
                SELECT action_id || i, position, order_id, line_item_id, quantity FROM order_lines, n;
            INSERT INTO events SELECT -i, customer_id, created_at, body FROM events, n WHERE body LIKE '%consumed%';
        """)
    return replica


def long_history(site: Site, simulator: Simulator, times: int) -> None:
    count = 16_000 * times
    replica = with_a_long_history(site, simulator, count)
    with others_unharmed(f"the export and erasure of {count:,} consumes", replica, simulator):
        if len(replica.call("GET /v1/customers/spender/export").body["consumes"]) != count:
            raise RuntimeError("the export is not whole")
        replica.call("DELETE /v1/customers/spender").check()


FLOODS = [unread_log, idle_connections, few_open_files, unknown_players_reads, long_history]


def run(_: Site) -> None:
    for flood in FLOODS:
        with Site() as site:
            flood(site, Simulator(site), 10)
