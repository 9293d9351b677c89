"""Has a released binary store one of everything, and writes that down for the upgrade tests.

    BINARY=path/to/entitled python3 -m harness.record_release src/tests/fixtures/COMMIT

It records once on SQLite and once on PostgreSQL. A recording is never changed.
"""

import base64
import json
import sqlite3
import sys
import time
from pathlib import Path
from typing import Any

from harness.postgres import Postgres
from harness.processes import Site, free_port, stop, wait_for
from harness.service import ENCRYPTION_KEY, Replica, Simulator

Tables = dict[str, list[dict[str, Any]]]

CUSTOMERS = ["family", "guest", "freed", "granted", "moved", "web"]
GEMS = "9NSIMGEM0001"
SPENT = {"product_id": GEMS, "quantity": 100, "tracking_id": "00000000-0000-4000-8000-000000000001"}
UNSETTLED = {"product_id": GEMS, "quantity": 7, "tracking_id": "00000000-0000-4000-8000-000000000002"}


def store_one_of_everything(site: Site, simulator: Simulator, replica: Replica) -> None:
    links = [("family", "in_grace"), ("family", "trial"), ("family", "owner"), ("guest", "trial")]
    for customer, account in [*links, ("freed", "cancelling")]:
        replica.call(f"PUT /v1/customers/{customer}/keys", simulator.control(f"POST accounts/{account}/keys")).check()
    replica.call("DELETE /v1/customers/freed/claims", {"reason": "wrong holder"}).check()
    replica.call("PUT /v1/customers/granted/grants/pro", {"until": "2999-01-01T00:00:00Z", "reason": "press"}).check()
    replica.call("PUT /v1/customers/erased/grants/dlc", {"reason": "mistake"}).check()
    replica.call("DELETE /v1/customers/erased").check()

    plan = {"until": "2999-01-04T00:00:00Z", "period_end": "2999-01-01T00:00:00Z", "reason": "web", "version": 7}
    replica.call("PUT /v1/customers/web/grants/pro/stripe", plan).check()
    replica.call("DELETE /v1/customers/web/grants/dlc/stripe", {"version": 9}).check()
    replica.call("PUT /v1/customers/never-in/keys", {"keys": ["", ""]})

    replica.call("PUT /v1/customers/family/label", {"label": "Amber Otter"}).check()
    (site.folder / "moved.csv").write_text("customer_id,label,entitlement,reason\nmoved,Brisk Yak,dlc,old backend\n")
    replica.run("import", "moved.csv").check_returncode()

    replica.call("POST /v1/customers/family/consume", SPENT).check()
    simulator.control("PUT faults", [{"api": "consume", "status": 500}])
    if replica.call("POST /v1/customers/family/consume", UNSETTLED).status != 502:
        raise RuntimeError("the second consume should have no known outcome")
    simulator.control("PUT faults", [])

    spent_from = simulator.control("GET accounts/owner")["consumes"][0]["lines"][0]["order_id"]
    traced = {"productId": GEMS, "orderId": spent_from, "eventState": "Refunded"}
    # The first names nobody, and so waits in the queue.
    simulator.control("POST refunds", {"id": "refund-2", "data": {"productId": GEMS, "orderId": "order-1"}})
    simulator.control("POST refunds", {"id": "refund-1", "data": traced})
    wait_for("the refund is taken", lambda: simulator.control("GET stats")["queued_refunds"] == 1)


def failed_deliveries(replica: Replica) -> list[Any]:
    return list(replica.call("GET /v1/webhooks/billing/failures").body["deliveries"])


def replies(replica: Replica) -> dict[str, Any]:
    """What the binary says of its own data, by request."""
    requests = [f"GET /v1/customers/{customer}" for customer in CUSTOMERS]
    requests += ["GET /v1/events", "GET /v1/actions", "GET /v1/webhooks/billing/failures", "GET /.well-known/jwks.json"]
    return {request: replica.call(request).body for request in requests}


def sqlite_tables(path: Path) -> Tables:
    database = sqlite3.connect(path)
    database.row_factory = sqlite3.Row
    names = database.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall()
    return {name: [dict(row) for row in database.execute(f"SELECT * FROM {name}")] for (name,) in names}


def postgres_tables(postgres: Postgres) -> Tables:
    def cell(value: Any) -> Any:
        is_bytes = isinstance(value, str) and value.startswith("\\x")
        return bytes.fromhex(value[2:]) if is_bytes else value

    def rows(table: str) -> list[dict[str, Any]]:
        found = json.loads(postgres.sql(f"SELECT coalesce(json_agg({table}), '[]') FROM {table}"))
        return [{column: cell(value) for column, value in row.items()} for row in found]

    names = "SELECT relname FROM pg_class WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace ORDER BY oid"
    return {name: rows(name) for name in postgres.sql(names).split()}


def literal(value: Any) -> str:
    if isinstance(value, bytes):
        return f"X'{value.hex()}'"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return "NULL" if value is None else str(value)


def as_sql(tables: Tables) -> str:
    """In the SQL that SQLite and PostgreSQL share, but for bytes."""
    del tables["_sqlx_migrations"]
    lines = []
    for table, rows in tables.items():
        # Some migrations store a first row.
        lines.append(f"DELETE FROM {table};")
        for row in rows:
            lines.append(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join(map(literal, row.values()))});")
    return "\n".join(lines) + "\n"


def record(site: Site, folder: Path, postgres: Postgres | None) -> None:
    simulator = Simulator(site)
    replica = Replica(
        site,
        simulator,
        postgres,
        database__encryption_keys=ENCRYPTION_KEY,
        jobs__per_second=0,
        refunds__enabled="true",
        refunds__poll="100ms",
        # Nothing listens there, so every delivery stays pending.
        webhooks__billing__url=f"http://127.0.0.1:{free_port()}",
        webhooks__billing__secrets="whsec_" + base64.b64encode(bytes(24)).decode(),
    )
    store_one_of_everything(site, simulator, replica)
    wait_for("every delivery has failed", lambda: len(failed_deliveries(replica)) == len(replica.feed()))
    recording = {"replies": replies(replica), "recorded_at": int(time.time() * 1000)}
    stop(replica.process)

    folder.mkdir(parents=True, exist_ok=True)
    (folder / "replies.json").write_text(json.dumps(recording, separators=(",", ":")) + "\n")
    tables = postgres_tables(postgres) if postgres else sqlite_tables(site.folder / replica.name / "entitled.db")
    (folder / "rows.sql").write_text(as_sql(tables))


if __name__ == "__main__":
    with Site() as scratch:
        record(scratch, Path(sys.argv[1]) / "sqlite", None)
        record(scratch, Path(sys.argv[1]) / "postgres", Postgres(scratch))
