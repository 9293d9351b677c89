"""A million customers of 3dfa689, which OTHER_BINARY must be: their downtime, and how long `apply` counts."""

import sqlite3
import time
from contextlib import closing

from bench.load import other_binary
from harness.postgres import Postgres
from harness.processes import Site, stop, wait_for
from harness.service import BINARY, Replica, Simulator

COUNT = 1_000_000
# Each copy has the model's records and one consume. Its keys do not open, which neither measure needs.
COPY = f"""
CREATE TEMPORARY TABLE n AS
    WITH RECURSIVE c (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < {COUNT}) SELECT i FROM c;
INSERT INTO customers
    SELECT 'c' || i, revision, used_at, look_at, folded_id, sealed_with, document, sealed_keys FROM customers, n;
INSERT INTO actions SELECT id || i, 'c' || i, created_at, service, action, detail, reason, outcome,
    idempotency_key || i, memo, effect FROM actions, n;
INSERT INTO consumes (action_id, tracking_id, product_id, quantity, refunds_before)
    SELECT action_id || i, tracking_id || i, product_id, quantity, refunds_before FROM consumes, n;
"""
CHANGES = {
    "a catalogue that only adds": {"ENTITLEMENTS__MORE__PRODUCTS": "9NMORE000001"},
    "one that takes everybody's access": {"ENTITLEMENTS__PRO__SUBSCRIPTIONS": "9NSIMPR00001"},
    "one that drops what nobody has": {"ENTITLEMENTS__OLD__PRODUCTS": ""},
}


def fill(site: Site, postgres: Postgres | None) -> Replica:
    """Gives that release's replica, stopped."""
    simulator = Simulator(site)
    old = Replica(site, simulator, postgres, None, other_binary(), entitlements__old__products="9NRETRD00001")
    old.call("PUT /v1/customers/model/keys", simulator.control("POST accounts/active/keys")).check()
    spending = {"product_id": "9NSIMGEM0001", "tracking_id": "00000000-0000-4000-8000-000000000001"}
    old.call("POST /v1/customers/model/consume", spending).check()
    stop(old.process)
    if postgres:
        postgres.sql(f"SET session_replication_role = replica; BEGIN; {COPY} COMMIT;")
        postgres.sql("VACUUM ANALYZE; CHECKPOINT;")
    else:
        with closing(sqlite3.connect(site.folder / old.name / "entitled.db")) as database:
            database.executescript(f"BEGIN; {COPY} COMMIT;")
    return old


def measure(name: str, replica: Replica) -> None:
    replica.binary = BINARY
    started = time.monotonic()
    replica.start()
    wait_for("it reads", lambda: replica.call("GET /v1/customers/model/entitlements/pro").status == 200, 600)
    print(f"{name}: down for {time.monotonic() - started:.1f} s", flush=True)

    settings = replica.variables
    for change, variables in CHANGES.items():
        replica.variables = settings | {f"ENTITLED_{variable}": value for variable, value in variables.items()}
        started = time.monotonic()
        done = replica.run("apply", "--dry-run")
        done.check_returncode()
        (count,) = [line for line in done.stdout.splitlines() if "would lose" in line]
        print(f"{name}: {change} is counted in {time.monotonic() - started:.1f} s: {count}", flush=True)


def run(_: Site) -> None:
    with Site() as site:
        measure("PostgreSQL", fill(site, Postgres(site, "shared_buffers=2GB", "max_wal_size=8GB")))
    with Site() as site:
        measure("SQLite", fill(site, None))
