"""`entitled apply`, and starts with other entitlements than the database has."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from harness.client import Client
from harness.postgres import Postgres
from harness.processes import stop, wait_for
from harness.service import Replica, StartRefused

PRO = "ENTITLED_ENTITLEMENTS__PRO__SUBSCRIPTIONS"


def link_payers(replica, simulator, count):
    crowd = simulator.crowd("payer", count, {"subscriptions": [{}]})
    for number, keys in enumerate(crowd):
        replica.call(f"PUT /v1/customers/c{number}/keys", keys).check()
    return crowd


def status(replica, entitlement):
    body = json.loads(replica.call(f"GET /v1/customers/c0/entitlements/{entitlement}").text)
    return body.get("code") or body["status"]


def test_a_typo_is_held_back_by_a_start_named_by_the_doctor_and_refused_by_apply(site, simulator):
    replica = Replica(site, simulator)
    link_payers(replica, simulator, 20)
    stop(replica.process)
    replica.variables[PRO] = "9NSIMPR00001"
    replica.start()
    losses = '20 of 20 customers would lose "pro", which they have by 9NSIMPRO0001'
    assert status(replica, "pro") == "active"
    assert "20 of 20 customers would lose" in site.log(replica.name)
    assert losses in replica.run("doctor").stdout

    shown = replica.run("apply", "--dry-run", "--allow-losses")
    assert shown.returncode == 0 and losses in shown.stdout
    assert "- entitlements.pro.subscriptions: 9NSIMPRO0001" in shown.stdout
    refused = replica.run("apply")
    assert refused.returncode == 1 and losses in refused.stdout and "--allow-losses" in refused.stderr
    assert "not in force" in replica.run("doctor").stdout

    assert "Published as catalogue 2" in replica.run("apply", "--allow-losses").stdout
    wait_for("it follows", lambda: status(replica, "pro") == "none", 5)
    assert "in force already" in replica.run("apply").stdout


def test_every_replica_takes_up_a_catalogue_while_it_runs_and_refuses_no_request(site, simulator):
    postgres = Postgres(site)
    replicas = [Replica(site, simulator, postgres) for _ in range(2)]
    crowd = link_payers(replicas[0], simulator, 8)
    is_over = Event()

    def keep_launching(number):
        client, statuses = Client(replicas[number % 2].port), set()
        while not is_over.is_set():
            statuses.add(client.call(f"PUT /v1/customers/c{number}/keys", crowd[number]).status)
            statuses.add(client.call(f"GET /v1/customers/c{number}/entitlements/pro").body.get("status"))
            time.sleep(0.01)
        return statuses

    with ThreadPoolExecutor(8) as pool:
        launching = [pool.submit(keep_launching, number) for number in range(8)]
        try:
            for tier in ["basic", "tiny"]:
                replicas[0].variables[f"ENTITLED_ENTITLEMENTS__{tier.upper()}__PRODUCTS"] = f"9N{tier:0<10}"
                replicas[0].variables["ENTITLED_ENTITLEMENTS__PRO__INCLUDES"] = "basic"
                replicas[0].variables["ENTITLED_ENTITLEMENTS__BASIC__INCLUDES"] = tier.replace("basic", "")
                assert f'8 of 8 customers would gain "{tier}"' in replicas[0].run("apply").stdout
                wait_for("both follow", lambda tier=tier: all(status(it, tier) == "active" for it in replicas), 5)
        finally:
            is_over.set()
    assert [it.result() for it in launching] == [{200, "active"}] * 8


def test_staging_is_refused_on_productions_database(site, simulator):
    postgres = Postgres(site)
    production = Replica(site, simulator, postgres)
    link_payers(production, simulator, 1)
    with pytest.raises(StartRefused, match=r"for environment production.*`entitled apply`"):
        Replica(site, simulator, postgres, server__environment="staging")
    production.variables["ENTITLED_SERVER__ENVIRONMENT"] = "staging"
    assert "FAIL entitlements: this database is for" in production.run("doctor").stdout
