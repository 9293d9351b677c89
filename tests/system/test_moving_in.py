"""`entitled import` and `entitled migrate --from`."""

import csv
import json
import re
import signal
import socket

import pytest

from harness.postgres import Postgres
from harness.processes import free_port, stop, wait_for
from harness.service import ENCRYPTION_KEY, Replica

HEADING = "customer_id,label,purchase_key,collections_key,entitlement,until,reason"
PAYER = {"subscriptions": [{}], "products": [{}]}


@pytest.fixture
def replica(site, simulator):
    return Replica(site, simulator)


def keys_of(simulator, account, **options):
    return simulator.control(f"POST accounts/{account}/keys", options)["keys"]


def run_import(site, replica, content, *options):
    (site.folder / "rows.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return replica.run("import", "rows.csv", *options)


def listed(replica):
    customers = replica.call("GET /v1/customers?limit=1000").body["customers"]
    return {customer["customer_id"]: (customer["label"], customer["statuses"]) for customer in customers}


def as_saved(way, rows):
    def joined(separator, quote=""):
        lines = [HEADING.split(","), *rows]
        return "".join(separator.join(f"{quote}{cell}{quote}" for cell in line) + "\r\n" for line in lines)

    objects = [dict(zip(HEADING.split(","), row, strict=True)) for row in rows]
    return {
        "Excel": joined(",").encode("utf-8-sig"),
        "German Excel": (joined(";") + ";;;;;;\r\n").encode("utf-8-sig"),
        "Excel's Unicode text": joined("\t").encode("utf-16"),
        "Export-Csv": ("#TYPE System.Management.Automation.PSCustomObject\r\n" + joined(",", '"')).encode("utf-16"),
        "JSON Lines": "\r\n".join(map(json.dumps, objects)).encode("utf-16"),
    }[way]


@pytest.mark.parametrize("way", ["Excel", "German Excel", "Excel's Unicode text", "Export-Csv", "JSON Lines"])
def test_files_as_excel_and_powershell_save_them_read_as_clean_ones(site, simulator, replica, way):
    rows = [
        ["007", "Zoë", *keys_of(simulator, "active"), "", "", ""],
        ["press", "", "", "", "pro", "31.01.2999", "review"],
    ]
    done = run_import(site, replica, as_saved(way, rows))
    assert done.returncode == 0, done.stderr
    wait_for("the service has announced them", lambda: len(replica.feed()) == 3)
    assert listed(replica) == {"007": ("Zoë", {"dlc": "active", "pro": "active"}), "press": (None, {"pro": "active"})}
    assert replica.call("GET /v1/customers/press/entitlements/pro").body["entitled_until"] == "2999-01-31T23:59:59Z"


def test_rows_that_fail_are_reported_without_keys_and_a_dead_key_does_not_lose_the_other(site, simulator, replica):
    revoked = keys_of(simulator, "active")
    simulator.control("DELETE accounts/active/keys")
    lines = [
        HEADING,
        f"half,,{revoked[0]},{keys_of(simulator, 'active')[1]},,,",
        f"dead,Gone,{revoked[0]},{revoked[1]},,,",
        "vague,,,,pro,01/02/2999,review",
        f"{revoked[0]},,,,,,",
    ]
    done = run_import(site, replica, "\n".join(lines))
    assert done.returncode == 1 and "4 failed" in done.stdout
    report = (site.folder / "rows.csv.failed.csv").read_text("utf-8-sig")
    causes = {row["line"]: row["cause"] for row in csv.DictReader(report.splitlines())}
    assert "purchase_key" in causes["2"] and "collections_key" in causes["3"] and "ambiguous" in causes["4"]
    assert "eyJ" not in report + done.stdout + done.stderr

    assert list(listed(replica)) == ["half"]
    verdicts = replica.call("GET /v1/customers/half/entitlements").body
    assert verdicts["entitlements"]["dlc"]["entitled"] and "pro" in verdicts["undecided"]


def test_a_grant_beside_keys_that_failed_does_not_turn_them_into_a_no(site, simulator, replica):
    simulator.control("PUT faults", [{"api": api, "status": 400} for api in ["recurrences", "collections"]])
    content = f"{HEADING}\npayer,,{','.join(keys_of(simulator, 'active'))},dlc,,prize"
    assert run_import(site, replica, content).returncode == 1
    assert list(replica.call("GET /v1/customers/payer/entitlements").body["undecided"]) == ["pro"]
    simulator.control("PUT faults", [])
    assert run_import(site, replica, content).returncode == 0
    assert replica.call("GET /v1/customers/payer/entitlements/pro?refresh=true").body["entitled"]


def test_keys_that_could_not_be_checked_are_linked_once_the_store_answers(site, simulator, replica):
    simulator.control("PUT faults", [{"api": api, "status": 400} for api in ["recurrences", "collections"]])
    assert run_import(site, replica, f"{HEADING}\npayer,,{','.join(keys_of(simulator, 'active'))},,,").returncode == 1
    assert replica.call("GET /v1/customers/payer/entitlements/pro").status == 502
    simulator.control("PUT faults", [])
    wait_for("they are in", lambda: replica.call("GET /v1/customers/payer/entitlements/pro").status == 200)
    assert replica.call("GET /v1/customers/payer/entitlements/pro").body["entitled"]


def test_a_last_row_that_is_cut_anywhere_is_refused_or_stored_whole(site, replica):
    start = "customer_id,entitlement,reason,until\nr1,pro,Review copy,2999-02-21\n"
    last = "r2,pro,Review copy,2999-02-21"
    for length in range(1, len(last)):
        done = run_import(site, replica, start + last[:length])
        assert done.returncode == 1, last[:length]
    for content in [start + "r2,pro,Review co\nr3,pro,Staff,\n", "entitlement,reason,customer_id\npro,Review copy,r"]:
        assert run_import(site, replica, content).returncode == 1
        assert "cut short" in (site.folder / "rows.csv.failed.csv").read_text("utf-8-sig")
    assert replica.call("GET /v1/customers/r2/entitlements").status == 404

    assert run_import(site, replica, start + last).returncode == 0
    assert replica.call("GET /v1/customers/r2/entitlements/pro").body["entitled_until"] == "2999-02-21T23:59:59Z"
    assert replica.call("GET /v1/customers/r3/entitlements/pro").body["entitled_until"] is None
    assert run_import(site, replica, f"{HEADING}\nr3,Otter\n").returncode == 0


def test_what_has_happened_here_comes_before_the_file(site, simulator, replica):
    simulator.control("PUT accounts/own", {"products": [{"productId": "9NSIMGEM0001", "productKind": "Consumable"}]})
    replica.call("PUT /v1/customers/a/keys", {"keys": keys_of(simulator, "own", age_seconds=86400)}).check()
    replica.call("PUT /v1/customers/a/grants/pro", {"reason": "for life"}).check()
    replica.call("PUT /v1/customers/a/label", {"label": "New"}).check()
    content = f"{HEADING}\na,Old,{','.join(keys_of(simulator, 'owner'))},pro,2999-01-01,old"
    assert run_import(site, replica, content).returncode == 0

    spending = {"product_id": "9NSIMGEM0001", "tracking_id": "00000000-0000-4000-8000-000000000001"}
    assert replica.call("POST /v1/customers/a/consume", spending).body["consumed"]["new_quantity"] == 0
    view = replica.call("GET /v1/customers/a").body
    assert (view["label"], view["grants"]["pro"]["until"]) == ("New", None)
    assert view["entitlements"]["dlc"]["verdict"]["entitled"]


def test_a_stray_quote_is_named_and_swallows_no_row(site, replica):
    lines = ["customer_id,entitlement,reason", 'a,pro,"two', '""lines"""', 'b,pro,"oops', "c,pro,x", 'd,pro,"fine"']
    done = run_import(site, replica, "\n".join(lines))
    assert done.returncode == 1 and "line 4: a quote is opened" in done.stderr


def test_a_dry_run_stores_nothing_and_a_killed_run_goes_on_where_it_stopped(site, simulator, replica):
    crowd = enumerate(simulator.crowd("user", 60, PAYER))
    content = "\n".join([HEADING, *(f"c{number},,{','.join(body['keys'])},,," for number, body in crowd)])
    assert "60 row(s) are sound" in run_import(site, replica, content, "--dry-run").stdout
    assert listed(replica) == {}

    command = [replica.binary, "import", "rows.csv", "--per-second=5", "--config", replica.config]
    process = site.start("import", command, variables=replica.variables)
    wait_for("some are stored", lambda: len(listed(replica)) > 5)
    process.send_signal(signal.SIGKILL)
    process.wait()
    imported, before = map(int, re.findall(r"\d+", run_import(site, replica, content).stdout)[:2])
    assert before > 0 and imported + before == len(listed(replica)) == 60
    wait_for("each has its two events", lambda: len(replica.feed()) == 120)


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_sqlite_store_moves_to_postgres_whole_and_stays_as_it_was(site, simulator):
    port = free_port()
    webhook = {
        "webhooks__billing__url": f"http://127.0.0.1:{port}/",
        "webhooks__billing__secrets": f"whsec_{ENCRYPTION_KEY}",
    }
    old = Replica(site, simulator, None, **webhook)
    old.call("PUT /v1/customers/payer/keys", {"keys": keys_of(simulator, "active")}).check()
    old.call("PUT /v1/customers/payer/label", {"label": "Zoë"}).check()
    cursor = old.call("GET /v1/events").body["next"]
    signing_keys = old.call("GET /.well-known/jwks.json").body
    old.kill()
    folder = site.folder / old.name

    new = Replica(site, simulator, Postgres(site), server__data_dir=folder, **webhook)
    wait_for("it warns of the SQLite file", lambda: "migrate --from" in site.log(new.name))
    stop(new.process)
    before = snapshot(folder)
    moved = new.run("migrate", "--from", folder)
    assert moved.returncode == 0, moved.stderr
    assert snapshot(folder) == before
    assert "not empty" in new.run("migrate", "--from", folder).stderr

    with socket.create_server(("127.0.0.1", port)) as receiver:
        receiver.settimeout(60)
        new.start()
        with receiver.accept()[0] as delivery:
            assert b"webhook-id" in delivery.recv(4096)
    assert new.call("GET /.well-known/jwks.json").body == signing_keys
    assert new.call("GET /v1/customers/payer/entitlements/pro?refresh=true").body["entitled"]
    assert new.call("GET /v1/customers?q=zo").body["customers"][0]["customer_id"] == "payer"
    guest = new.call("PUT /v1/customers/guest/keys", {"keys": keys_of(simulator, "active")}).body
    assert guest["entitlements"]["pro"]["status"] == "claimed"
    assert {event["data"]["customer_id"] for event in new.call(f"GET /v1/events?after={cursor}").body["events"]} == {
        "guest"
    }


def test_a_move_keeps_its_copy_private_and_removes_it_when_interrupted(site, simulator):
    old = Replica(site, simulator)
    stop(old.process)
    scratch = site.folder / "scratch"
    scratch.mkdir()
    # It takes the connection and never answers, so the move waits with its copy made.
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgres://user@127.0.0.1:{silent.getsockname()[1]}/db"
        variables = {"ENTITLED_DATABASE__URL": url, "ENTITLED_DATABASE__ENCRYPTION_KEYS": ENCRYPTION_KEY}
        command = [old.binary, "migrate", "--from", old.name, "--config", old.config]
        moving = site.start("migrate", command, None, old.variables | variables | {"TMPDIR": str(scratch)})
        silent.settimeout(60)
        with silent.accept()[0]:
            (copy,) = scratch.iterdir()
            assert (copy / "entitled.db").exists() and copy.stat().st_mode & 0o077 == 0
            moving.send_signal(signal.SIGINT)
            assert moving.wait(60) == 1
    assert list(scratch.iterdir()) == []


def test_a_move_that_fails_half_way_leaves_nothing(site, simulator):
    old = Replica(site, simulator)
    old.call("PUT /v1/customers/press/grants/pro", {"reason": "review"}).check()
    stop(old.process)
    postgres = Postgres(site)
    new = Replica(site, simulator, postgres)
    wait_for("it has migrated", lambda: new.call("GET /v1/events").status == 200)
    stop(new.process)
    postgres.sql("ALTER TABLE terms ADD CONSTRAINT refuses_all CHECK (letter = '')")
    assert new.run("migrate", "--from", old.name).returncode == 1
    assert postgres.sql("SELECT count(*) FROM customers") == "0"
