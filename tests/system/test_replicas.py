"""Events and webhooks, with real processes on PostgreSQL."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks.webhooks import Webhook

from harness.postgres import Postgres
from harness.processes import wait_for
from harness.service import Replica

CUSTOMERS = 1000
SECRETS = ["whsec_" + letter * 32 for letter in "AB"]


class FlakyReceiver(ThreadingHTTPServer):
    """Fails a third of first attempts, by status or by hanging up. A second failure would mean waiting 5 minutes."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.dice = random.Random(1)
        self.refused = set()
        self.taken = {}
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Handler(BaseHTTPRequestHandler):
    server: FlakyReceiver

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        for secret in SECRETS:
            event = Webhook(secret).verify(body, dict(self.headers))
        if event["id"] not in self.server.refused and self.server.dice.random() < 1 / 3:
            self.server.refused.add(event["id"])
            if self.server.dice.random() < 1 / 2:
                self.send_error(503)
            return
        self.server.taken[self.headers["webhook-id"]] = event
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        pass


def test_each_change_has_one_event_and_a_delivery_though_replicas_are_killed(site, simulator):
    postgres, receiver = Postgres(site), site.enter_context(FlakyReceiver())
    site.callback(receiver.shutdown)
    settings = {
        "webhooks__flaky__url": f"http://127.0.0.1:{receiver.server_port}/",
        "webhooks__flaky__secrets": ",".join(SECRETS),
    }
    replicas = [Replica(site, simulator, postgres, None, **settings) for _ in range(2)]
    names = [f"c{number}" for number in range(CUSTOMERS)]

    def each(work):
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(work, range(CUSTOMERS)))

    def hold(subscription):
        return simulator.crowd("user", CUSTOMERS, {"subscriptions": [subscription]})

    def count_events():
        return int(postgres.sql("SELECT count(*) FROM events"))

    def kill_once_past(events, replica):
        wait_for(f"{events} events", lambda: count_events() > events, 120 + max(0, end.timestamp() - time.time()))
        replica.kill()
        replica.start()

    keys = hold({})
    started = time.monotonic()
    each(lambda n: replicas[n % 2].call(f"PUT /v1/customers/{names[n]}/keys", keys[n]).body)

    # Noticed by reads on both replicas at once, one of which dies. They must be over before the period is, on a
    # machine of any speed, so that is timed by the links.
    end = datetime.fromtimestamp(int(time.time() + 20 + 4 * (time.monotonic() - started)), UTC)
    hold({"autoRenew": False, "expirationTime": end.isoformat()})
    with ThreadPoolExecutor() as pool:
        killing = pool.submit(kill_once_past, CUSTOMERS * 1.3, replicas[0])
        doomed = pool.submit(
            each, lambda n: replicas[0].call(f"GET /v1/customers/{names[n]}/entitlements/pro?refresh=true")
        )
        each(lambda n: replicas[1].call(f"GET /v1/customers/{names[n]}/entitlements/pro?refresh=true").body)
        killing.result(), doomed.result()

    # Noticed by the jobs, with the Store slow enough for the dying replica to hold leases.
    simulator.control("PUT faults", [{"api": "recurrences", "delay_ms": 300}])
    kill_once_past(CUSTOMERS * 2.3, replicas[1])
    wait_for("all is done", lambda: postgres.sql(ALL_IS_DONE) == "t", 180)

    feed = replicas[0].feed()
    changes = Counter(
        (data["customer_id"], data["verdict"]["status"], data["verdict"]["will_renew"])
        for data in (event["data"] for event in feed)
    )
    assert changes == {
        (name, *change): 1 for name in names for change in [("active", True), ("active", False), ("expired", False)]
    }
    assert receiver.taken == {event["id"]: event for event in feed}
    assert len(receiver.refused) > CUSTOMERS / 2


ALL_IS_DONE = """
SELECT NOT EXISTS (SELECT 1 FROM deliveries)
   AND NOT EXISTS (SELECT 1 FROM customers WHERE next_look_at < 1000 * extract(epoch FROM now() + interval '1 hour'))
"""
