"""The upgrade from a release. Its replicas go on with checks by key, and give an error for all else."""

import os
import time
from contextlib import nullcontext
from pathlib import Path

import pytest

from bench.load import request, send_all
from harness.postgres import Postgres
from harness.processes import stop, wait_for
from harness.service import BINARY, Replica

PAYER = {"subscriptions": [{}], "products": [{}]}
IS_REWRITTEN = os.environ.get("RELEASED_COMMIT") in ("1830e1c", "a280b8e")


@pytest.fixture
def released():
    if "RELEASED_BINARY" not in os.environ:
        pytest.skip("RELEASED_BINARY names no build of the last release")
    return Path(os.environ["RELEASED_BINARY"]).resolve()


def link(replica, simulator, customer, account):
    return replica.call(f"PUT /v1/customers/{customer}/keys", simulator.control(f"POST accounts/{account}/keys")).body


def statuses(reply):
    return {name: verdict["status"] for name, verdict in reply["entitlements"].items()}


def read(replica, customer):
    return statuses(replica.call(f"GET /v1/customers/{customer}/entitlements?refresh=true").body)


def upgraded(site, simulator, postgres, old, **settings):
    new = Replica(site, simulator, postgres, server__data_dir=old.name, **settings)
    wait_for("the customers are converted", lambda: new.call("GET /v1/events").status == 200)
    return new


@pytest.fixture(params=["postgres", "sqlite"])
def postgres(request, site):
    return Postgres(site) if request.param == "postgres" else None


def test_migrate_works_beside_a_starting_service(site, simulator, released):
    for _ in range(5):
        replica = Replica(site, simulator, binary=released)
        link(replica, simulator, "payer", "active")
        stop(replica.process)
        replica.binary = BINARY
        command = [BINARY, "migrate", "--config", replica.config]
        migrations = [site.start("migrate", command, None, replica.variables) for _ in range(2)]
        replica.start()
        assert [migration.wait() for migration in migrations] == [0, 0], site.log("migrate")
        wait_for("it has migrated", lambda replica=replica: replica.call("GET /v1/events").status == 200)
        assert read(replica, "payer")["pro"] == "active"


def test_an_old_replica_fails_for_customers_and_goes_on_with_checks_by_key(site, simulator, released, postgres):
    old = Replica(site, simulator, postgres, binary=released, refunds__enabled=True, refunds__poll="1s")
    simulator.control("PUT accounts/payer", PAYER)
    for customer, account in [("payer", "payer"), ("guest", "payer"), ("buyer", "none"), ("spender", "owner")]:
        link(old, simulator, customer, account)
    assert old.call("GET /v1/customers/buyer/entitlements/pro").body["entitled"] is False
    told = old.feed()
    new = upgraded(site, simulator, postgres, old)
    assert read(new, "payer") == {"pro": "active", "dlc": "active"}
    assert read(new, "guest") == {"pro": "claimed", "dlc": "claimed"}
    assert new.feed() == told

    link(new, simulator, "buyer", "active")
    wait_for("its memory is too old", lambda: old.call("GET /v1/customers/buyer/entitlements/pro").status != 200, 10)
    keys = simulator.control("POST accounts/trial/keys")
    spending = {"product_id": "9NSIMGEM0001", "tracking_id": "00000000-0000-4000-8000-000000000001"}
    before = new.feed(), new.call("GET /v1/actions").body
    for line, body in [
        ("GET /v1/customers/buyer/entitlements", None),
        ("GET /v1/customers/nobody/entitlements", None),
        ("POST /v1/batch-check", {"customers": ["buyer", "guest"]}),
        ("GET /v1/customers/payer", None),
        ("PUT /v1/customers/payer/keys", keys),
        ("PUT /v1/customers/newcomer/keys", keys),
        ("PUT /v1/customers/payer/grants/pro", {"reason": "lost?"}),
        ("PUT /v1/customers/newcomer/grants/pro", {"reason": "lost?"}),
        ("DELETE /v1/customers/payer/claims", None),
        ("DELETE /v1/customers/payer", None),
        ("POST /v1/customers/spender/consume", spending),
    ]:
        reply = old.call(line, body)
        assert (reply.status, "database_unavailable" in reply.text) == (503, True), line
    assert old.call("PUT /v1/customers/payer/label", {"label": "lost?"}).status in (404, 503)
    assert old.call("GET /v1/customers?q=pay").status in (404, 503)
    assert (new.feed(), new.call("GET /v1/actions").body) == before
    assert old.call("POST /v1/check/pro", keys | {"token": True}).body["token"]

    # The old replica reads the queue alone at first, and must not take the refund for nobody's.
    subscription = new.call("GET /v1/customers/payer/entitlements/pro").body["purchase_id"]
    errors = old.metric("database_errors_total")
    simulator.control("POST refunds", {"data": {"recurrenceData": {"recurrenceId": subscription}}})
    wait_for("it has read the queue", lambda: old.metric('refund_messages_total{outcome="failed"}') > 0)
    assert old.metric("database_errors_total") > errors
    assert simulator.control("GET stats")["queued_refunds"] == 1
    assert new.feed() == before[0]


@pytest.mark.skipif(not IS_REWRITTEN, reason="this release's rows are not rewritten")
def test_a_conversion_survives_kill_9_and_checks_by_key_go_on_during_it(site, simulator, released, postgres):
    replica = Replica(site, simulator, postgres, binary=released, cache__ttl="1h")
    crowd = simulator.crowd("user", 1500, PAYER)
    send_all(replica.port, (request(f"PUT /v1/customers/c{number}/keys", keys) for number, keys in enumerate(crowd)))
    replica.disconnect()
    told = replica.feed()
    stop(replica.process)

    replica.binary = BINARY
    command = [BINARY, "migrate", "--config", replica.config]
    for kills, moment in enumerate([0, 0.02, 0.1]):
        migration = site.start("migrate", command, None, replica.variables)
        wait_for("it shows progress", lambda kills=kills: site.log("migrate").count('"left"') > kills)
        time.sleep(moment)
        migration.kill()
        assert migration.wait() == -9
    assert "earlier release" in replica.run("doctor").stdout

    with postgres.session("BEGIN; LOCK old_customers") if postgres else nullcontext():
        replica.start()
        assert replica.call("POST /v1/check/pro", crowd[0] | {"token": True}).body["token"]
        if postgres:
            assert "earlier release" in replica.call("GET /v1/customers/c0/entitlements").text
    wait_for("the customers are converted", lambda: replica.call("GET /v1/events").status == 200)
    for first in range(0, len(crowd), 100):
        batch = {"customers": [f"c{number}" for number in range(first, first + 100)], "max_age": 0}
        replies = replica.call("POST /v1/batch-check", batch).body["customers"].values()
        assert [statuses(reply) for reply in replies] == [{"pro": "active", "dlc": "active"}] * 100
    assert replica.metric("cache_misses_total") >= 2 * len(crowd)
    # The check by key may have made a guest, whose events are the only new ones.
    assert [it for it in replica.feed() if not it["data"]["customer_id"].startswith("entitled-guest-")] == told


def test_a_provisional_claim_that_a_link_on_the_old_release_made_firm_stays_firm(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released)
    simulator.control("PUT accounts/payer", {})
    link(old, simulator, "payer", "payer")
    simulator.control("PUT accounts/payer", PAYER)
    assert read(old, "payer")["pro"] == "active"
    link(old, simulator, "payer", "payer")
    new = upgraded(site, simulator, postgres, old)
    assert statuses(link(new, simulator, "guest", "payer"))["pro"] == "claimed"


@pytest.mark.skipif(os.environ.get("RELEASED_COMMIT") == "1830e1c", reason="the first release drops such a key")
def test_a_key_that_nothing_needed_yet_survives_the_conversion(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released, entitlements__dlc__products="")
    link(old, simulator, "owner", "active")
    assert read(old, "owner") == {"pro": "active", "dlc": "none"}
    assert read(upgraded(site, simulator, postgres, old), "owner") == {"pro": "active", "dlc": "active"}


@pytest.mark.skipif(os.environ.get("RELEASED_COMMIT") == "1830e1c", reason="the first release traces no refunds")
def test_a_consume_that_the_old_release_began_is_credited_and_refunded_once(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released)
    link(old, simulator, "a", "owner")
    spending = {"product_id": "9NSIMGEM0001", "quantity": 500, "tracking_id": "00000000-0000-4000-8000-000000000001"}
    simulator.control("PUT faults", [{"api": "consume", "status": 408, "after_effect": True, "times": 1}])
    assert old.call("POST /v1/customers/a/consume", spending).status == 502
    new = upgraded(site, simulator, postgres, old, refunds__enabled=True, refunds__poll="1s")
    # Only the key that was held for the consume can finish it now.
    (account,) = new.call("GET /v1/customers/a").body["accounts"]
    new.call(f"DELETE /v1/customers/a/accounts/{account['account_id']}").check()

    order_id = simulator.control("GET accounts/owner")["orders"][0]["order_id"]
    revoked = {"orderId": order_id, "productId": "9NSIMGEM0001", "eventState": "Revoked"}
    simulator.control("POST refunds", {"data": revoked})
    wait_for("it names nobody yet", lambda: new.metric('refund_messages_total{outcome="untraced"}') > 0)
    for _ in range(2):
        new.call("POST /v1/customers/a/consume", spending).check()
    wait_for("the queue is empty", lambda: simulator.control("GET stats")["queued_refunds"] == 0)

    told = [(event["type"], event["data"]) for event in new.feed()]
    assert [data["quantity"] for kind, data in told if kind == "consumable.consumed"] == [500]
    assert [data["quantity_spent"] for kind, data in told if kind == "purchase.refunded"] == [500]
