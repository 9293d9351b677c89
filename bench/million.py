"""A large database of a280b8e, which OTHER_BINARY must be: its conversion, and then reads and support's tasks."""

import base64
import hashlib
import os
import random
import subprocess
import time

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from bench.load import Figures, medians, other_binary, request, save, wrk
from bench.search import Search
from harness.postgres import Postgres
from harness.processes import Site, program, stop
from harness.service import BINARY, ENCRYPTION_KEY, Replica, Simulator

MARK = "f" * 32
# Linking a million would take long, so one linked customer's rows are copied under other ids.
COPY = f"""
CREATE TEMPORARY VIEW numbers AS SELECT 'c' || n AS id, md5(n::text) AS hash FROM generate_series(0, {{last}}) n;
INSERT INTO customers SELECT n.id, used_at, due_at, replace(state, '{MARK}', hash), links, 'Tag ' || hash
    FROM customers c, numbers n WHERE c.id = 'model';
INSERT INTO purchases SELECT n.id, replace(purchase_id, '{MARK}', hash), slot, freed, provisional_until
    FROM purchases, numbers n WHERE customer_id = 'model';
INSERT INTO terms SELECT n.id, kind,
    convert_to(CASE kind WHEN 'id' THEN n.id ELSE replace(convert_from(term, 'UTF8'), '{MARK}', hash) END, 'UTF8')
    FROM terms, numbers n WHERE customer_id = 'model';
"""
# A replica that cannot find the last write that it heard of forgets everyone.
HIDE_WRITES = "UPDATE writes SET number = number + 10000"


def fill(site: Site, simulator: Simulator, postgres: Postgres, count: int) -> Replica:
    """Gives that release's replica, stopped."""
    old = Replica(site, simulator, postgres, None, other_binary(), server__workers=1, cache__ttl="2h")
    holdings = {"subscriptions": [{"id": f"mdr:0:{MARK}:{'0' * 36}"}], "products": [{"transactionId": MARK}]}
    body = simulator.control("PUT accounts/model", holdings)
    old.call("PUT /v1/customers/model/keys", body).check()
    old.call("PUT /v1/customers/model/label", {"label": f"Tag {MARK}"}).check()
    stop(old.process)
    # Checking each copy's foreign keys would take most of the time.
    postgres.sql(f"SET session_replication_role = replica; BEGIN; {COPY.format(last=count - 1)} COMMIT;")
    copy_keys(postgres, body["keys"], count)
    postgres.sql("VACUUM ANALYZE; CHECKPOINT;")
    return old


def copy_keys(postgres: Postgres, keys: list[str], count: int) -> None:
    """Each is sealed for its own customer, as the release would have."""
    sealed_with = postgres.sql("SELECT max(sealed_with) FROM secrets")
    cipher = AESGCM(base64.b64decode(ENCRYPTION_KEY))
    named = {base64.urlsafe_b64encode(hashlib.sha256(key.encode()).digest()).decode()[:-1]: key for key in keys}
    command = [program("psql", "postgresql"), postgres.url, "-Xq", "--command=COPY secrets FROM STDIN"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as psql:
        for number in range(count):
            for name, key in named.items():
                nonce = os.urandom(12)
                sealed = base64.b64encode(nonce + cipher.encrypt(nonce, key.encode(), f"c{number}\0{name}".encode()))
                print(f"c{number}\t{name}\t{sealed_with}\t{sealed.decode()}", file=psql.stdin)
    if psql.returncode:
        raise RuntimeError("the keys were not copied")


def convert(replica: Replica, postgres: Postgres, count: int) -> None:
    def size() -> float:
        return int(postgres.sql("SELECT pg_database_size('postgres')")) / count

    before, started = size(), time.monotonic()
    replica.binary = BINARY
    done = replica.run("migrate")
    if done.returncode or "ERROR" in done.stderr:
        raise RuntimeError(done.stderr)
    seconds = time.monotonic() - started
    print(f"{count:,} converted in {seconds:.0f} s, from {before:,.0f} to {size():,.0f} B a customer", flush=True)
    replica.start()


def reads(site: Site, replica: Replica, postgres: Postgres, count: int) -> Figures:
    rounds = []
    for _ in range(4):
        # No read may come from the replica's memory: it forgets the last round, and a round repeats no id.
        postgres.sql(HIDE_WRITES)
        ids = random.sample(range(count), 100_000)
        saved = save(site, (request(f"GET /v1/customers/c{number}/entitlements/pro") for number in ids))
        rounds.append(wrk(replica.port, saved, connections=8, seconds=5))
    return medians(rounds[1:])


def run(_: Site) -> None:
    search = Search()
    results = []
    for count in [100_000, 1_000_000]:
        with Site() as site:
            postgres = Postgres(site, "shared_buffers=2GB", "max_wal_size=8GB")
            replica = fill(site, Simulator(site), postgres, count)
            convert(replica, postgres, count)
            search.measure(replica, count)
            results.append(reads(site, replica, postgres, count))
            print(f"reads: {results[-1]}", flush=True)
            count_statements(replica, count)
    print(f"median at 1,000,000 over that at 100,000: {results[1].median_ms / results[0].median_ms:.2f} x")
    search.report()


def count_statements(replica: Replica, count: int) -> None:
    replica.disconnect()
    for size in [10, 100]:
        # The jobs send statements too, so the least of a few tries is the batch's own.
        counts = []
        for _ in range(5):
            before = replica.metric("database_queries_total")
            batch = {"customers": [f"c{number}" for number in random.sample(range(count), size)]}
            if replica.call("POST /v1/batch-check", batch).body["errors"]:
                raise RuntimeError("the batch failed")
            counts.append(replica.metric("database_queries_total") - before)
        print(f"a batch of {size}: {min(counts):.0f} SQL statement(s)")
