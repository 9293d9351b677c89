"""Reads by customer id: repeated ones beside nginx, and ones spread over a large database."""

import random

from bench.checks import PAYER, start
from bench.load import compare, medians, request, save, send_all, start_baseline, wrk
from bench.search import Search
from harness.postgres import Postgres
from harness.processes import Site
from harness.service import Replica, Simulator

# Linking a million would take long, so one linked customer's rows are copied under other ids. The copies' sealed keys
# would not open, but they take the same room, and fresh records need no key.
COPY = """
CREATE TEMPORARY VIEW numbers AS SELECT 'c' || n AS id, md5(n::text) AS hash FROM generate_series({first}, {last}) n;
INSERT INTO customers SELECT n.id, used_at, due_at, replace(state, '{mark}', hash), links, 'Tag ' || hash
    FROM customers c, numbers n WHERE c.id = 'model';
INSERT INTO purchases SELECT n.id, replace(purchase_id, '{mark}', hash), slot, freed, provisional_until
    FROM purchases, numbers n WHERE customer_id = 'model';
INSERT INTO secrets SELECT n.id, name, sealed_with, sealed FROM secrets, numbers n WHERE owner = 'model';
INSERT INTO terms SELECT n.id, kind,
    convert_to(CASE kind WHEN 'id' THEN n.id ELSE replace(convert_from(term, 'UTF8'), '{mark}', hash) END, 'UTF8')
    FROM terms, numbers n WHERE customer_id = 'model';
"""
WRITE_EVERYWHERE = """
INSERT INTO writes SELECT generate_series(0, 4095), 1 ON CONFLICT (bucket) DO UPDATE SET total = writes.total + 1
"""


def repeated_reads(site: Site) -> None:
    simulator, replica = start(site)
    users = simulator.crowd("user", 10_000, PAYER)
    send_all(replica.port, (request(f"PUT /v1/customers/c{number}/keys", keys) for number, keys in enumerate(users)))
    nginx_port = start_baseline(site, replica.call("GET /v1/customers/c0/entitlements/pro").text)
    for count in [1000, 10_000]:
        reads = save(site, (request(f"GET /v1/customers/c{number}/entitlements/pro") for number in range(count)))
        compare(f"{count:,} customers in turn, on SQLite", replica.port, nginx_port, reads)


class Copies:
    """A replica on PostgreSQL, with as many customers as are asked for."""

    MARK = "f" * 32

    def __init__(self, site: Site) -> None:
        simulator = Simulator(site)
        self.postgres = Postgres(site, "shared_buffers=2GB", "max_wal_size=8GB")
        self.replica = Replica(site, simulator, self.postgres, server__workers=1, cache__ttl="1h")
        self.count = 0
        subscription = {"id": f"mdr:0:{self.MARK}:{'0' * 36}"}
        holdings = {"subscriptions": [subscription], "products": [{"transactionId": self.MARK}]}
        self.replica.call("PUT /v1/customers/model/keys", simulator.control("PUT accounts/model", holdings)).check()
        self.replica.call("PUT /v1/customers/model/label", {"label": f"Tag {self.MARK}"}).check()

    def fill_to(self, count: int) -> None:
        copy = COPY.format(first=self.count, last=count - 1, mark=self.MARK)
        # Checking each copy's foreign keys would take most of the time.
        self.postgres.sql(f"SET session_replication_role = replica; BEGIN; {copy} COMMIT; VACUUM ANALYZE; CHECKPOINT;")
        self.count = count


def million(site: Site) -> None:
    copies = Copies(site)
    postgres = copies.postgres
    replica = copies.replica
    search = Search(replica)
    results = []
    for count in [100_000, 1_000_000]:
        copies.fill_to(count)
        search.measure(count)
        rounds = []
        for _ in range(4):
            # No read may come from the replica's memory: it forgets the last round, and a round repeats no id.
            postgres.sql(WRITE_EVERYWHERE)
            ids = random.sample(range(count), 100_000)
            reads = save(site, (request(f"GET /v1/customers/c{number}/entitlements/pro") for number in ids))
            rounds.append(wrk(replica.port, reads, connections=8, seconds=10))
        results.append(medians(rounds[1:]))
        size = int(postgres.sql("SELECT pg_database_size('postgres')")) / count
        print(f"{count:,} customers: {results[-1]}; {size:,.0f} B a customer on disk", flush=True)
    print(f"median at 1,000,000 over that at 100,000: {results[1].median_ms / results[0].median_ms:.2f} x")
    search.report()
    replica.disconnect()

    for size in [10, 100]:
        # The jobs send statements too, so the least of a few tries is the batch's own.
        counts = []
        for _ in range(5):
            before = replica.metric("database_queries_total")
            batch = {"customers": [f"c{number}" for number in random.sample(range(copies.count), size)]}
            if replica.call("POST /v1/batch-check", batch).body["errors"]:
                raise RuntimeError("the batch failed")
            counts.append(replica.metric("database_queries_total") - before)
        print(f"a batch of {size}: {min(counts):.0f} SQL statement(s)")
