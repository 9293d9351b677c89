"""The upgrade is a roll: a replica of the last release goes on working beside this one."""

import os
from pathlib import Path

import pytest

from harness.postgres import Postgres
from harness.processes import wait_for
from harness.service import Replica

PAYER = {"subscriptions": [{}], "products": [{}]}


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


def test_both_releases_write_the_same_customers_and_lose_nothing(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released)
    simulator.control("PUT accounts/payer", PAYER)
    link(old, simulator, "payer", "payer")
    new = Replica(site, simulator, postgres)
    both_active = {"pro": "active", "dlc": "active"}

    for replica, account in [(new, "expired"), (old, "payer"), (new, "none"), (old, "revoked"), (new, "payer")]:
        assert statuses(link(replica, simulator, "payer", account)) == both_active
        assert read(old, "payer") == read(new, "payer") == both_active
    for replica in [new, old]:
        assert statuses(link(replica, simulator, "guest", "payer")) == {"pro": "claimed", "dlc": "claimed"}

    # The first release has just dropped the accounts from the guest's row.
    (account,) = new.call("GET /v1/customers/guest").body["accounts"]
    assert len(account["keys"]) == 2
    assert new.call(f"DELETE /v1/customers/guest/accounts/{account['account_id']}").status == 204
    assert old.call("GET /v1/customers/guest").body["keys"] == []

    # Only the first release announced nothing, and so leaves customers to be looked at.
    if os.environ.get("RELEASED_COMMIT") == "1830e1c":
        wait_for("every customer has been looked at", lambda: new.metric("updated_customers_total") > 0)
    told = [event["data"] for event in new.feed() if event["data"]["customer_id"] == "payer"]
    assert sorted(data["entitlement"] for data in told) == ["dlc", "pro"]


def test_a_key_that_nothing_needs_yet_survives_the_old_releases_writes(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released, entitlements__dlc__products="")
    new = Replica(site, simulator, postgres, entitlements__dlc__products="")
    link(new, simulator, "owner", "active")
    assert read(old, "owner") == {"pro": "active", "dlc": "none"}
    assert read(Replica(site, simulator, postgres), "owner") == {"pro": "active", "dlc": "active"}


def test_a_link_on_the_old_release_makes_a_provisional_claim_firm(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released)
    new = Replica(site, simulator, postgres)
    simulator.control("PUT accounts/payer", {})
    link(new, simulator, "payer", "payer")
    simulator.control("PUT accounts/payer", PAYER)
    assert read(new, "payer")["pro"] == "active"
    link(old, simulator, "payer", "payer")
    assert statuses(link(new, simulator, "guest", "payer"))["pro"] == "claimed"


@pytest.mark.skipif(os.environ.get("RELEASED_COMMIT") != "1830e1c", reason="only the first release drops these")
def test_an_empty_key_and_an_idle_account_outlast_the_old_releases_writes(site, simulator, released):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released)
    new = Replica(site, simulator, postgres)
    link(new, simulator, "a", "owner")
    purchase_key, _ = simulator.control("POST accounts/trial/keys")["keys"]
    new.call("PUT /v1/customers/a/keys", {"keys": [purchase_key, ""]}).check()
    before = postgres.sql("SELECT links FROM customers")
    old.call("PUT /v1/customers/a/grants/pro", {"reason": "any write"}).check()
    assert "account" not in postgres.sql("SELECT state FROM customers")

    spending = {"product_id": "9NSIMGEM0001", "tracking_id": "00000000-0000-4000-8000-000000000001"}
    assert "key_empty" in new.call("POST /v1/customers/a/consume", spending).text
    new.call("DELETE /v1/customers/a/grants/pro").check()
    assert postgres.sql("SELECT links FROM customers") == before


@pytest.mark.skipif(os.environ.get("RELEASED_COMMIT") == "1830e1c", reason="the first release traces no refunds")
@pytest.mark.parametrize("begun_by_new", [True, False])
def test_a_consume_that_the_other_release_finishes_is_credited_and_refunded_once(
    site, simulator, released, begun_by_new
):
    postgres = Postgres(site)
    old = Replica(site, simulator, postgres, binary=released)
    new = Replica(site, simulator, postgres, refunds__enabled=True, refunds__poll="1s")
    first, second = (new, old) if begun_by_new else (old, new)
    link(first, simulator, "a", "owner")
    spending = {"product_id": "9NSIMGEM0001", "quantity": 500, "tracking_id": "00000000-0000-4000-8000-000000000001"}
    simulator.control("PUT faults", [{"api": "consume", "status": 408, "after_effect": True, "times": 1}])
    assert first.call("POST /v1/customers/a/consume", spending).status == 502

    order_id = simulator.control("GET accounts/owner")["orders"][0]["order_id"]
    revoked = {"orderId": order_id, "productId": "9NSIMGEM0001", "eventState": "Revoked"}
    simulator.control("POST refunds", {"data": revoked})
    wait_for("it names nobody yet", lambda: new.metric('refund_messages_total{outcome="untraced"}') > 0)
    for replica in [second, first]:
        replica.call("POST /v1/customers/a/consume", spending).check()
    wait_for("the queue is empty", lambda: simulator.control("GET stats")["queued_refunds"] == 0)

    told = [(event["type"], event["data"]) for event in new.feed()]
    assert [data["quantity"] for kind, data in told if kind == "consumable.consumed"] == [500]
    assert [data["quantity_spent"] for kind, data in told if kind == "purchase.refunded"] == [500]
