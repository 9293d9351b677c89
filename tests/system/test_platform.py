"""What a hosting platform gives, and what it expects."""

import json
import os
import subprocess
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.client import Client
from harness.pgbouncer import start_pgbouncer
from harness.postgres import Postgres, url_at
from harness.processes import ROOT, free_port, stop, wait_for
from harness.service import BINARY, ENCRYPTION_KEY, Replica, StartRefused
from harness.shells import section

CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"


@pytest.mark.parametrize(
    ("listen", "expected"), [(None, "127.0.0.1:{port}"), ("127.0.0.2", "127.0.0.2:{port}"), ("127.0.0.1:{own}",) * 2]
)
def test_port_is_the_port_where_the_settings_name_none_and_opens_no_other_address(site, simulator, listen, expected):
    ports = {"port": free_port(), "own": free_port()}
    variables = {"PORT": str(ports["port"]), "ENTITLED_CONFIG": "entitled.toml", "ENTITLED_SERVER__DRAIN_DELAY": "0s"}
    variables |= {"ENTITLED_SERVER__LISTEN": listen.format(**ports)} if listen else {}
    (site.folder / "entitled.toml").write_text(simulator.settings)
    site.start("service", [BINARY, "serve"], variables=variables)
    wait_for("it listens", lambda: '"listening"' in site.log("service"))
    assert f'"address":"{expected.format(**ports)}"' in site.log("service")
    subprocess.run([BINARY, "health"], cwd=site.folder, env=os.environ | variables, check=True)


@pytest.mark.parametrize(("name", "value"), [("PORT", "http"), ("PORT", "70000"), ("DATABASE_URL", "mysql://secret")])
def test_a_variable_of_the_platform_that_cannot_be_used_is_named(site, simulator, name, value):
    (site.folder / "entitled.toml").write_text(simulator.settings)
    command = [BINARY, "serve", "--config", "entitled.toml"]
    done = subprocess.run(command, cwd=site.folder, env=os.environ | {name: value}, capture_output=True, text=True)
    assert done.returncode != 0 and f"{name}: expected" in done.stderr and "secret" not in done.stderr


def test_database_url_is_used_unless_there_are_customers_in_sqlite_too(site, simulator):
    postgres = Postgres(site)
    platform = {"DATABASE_URL": postgres.url, "ENTITLED_DATABASE__ENCRYPTION_KEYS": ENCRYPTION_KEY}
    grant = ("PUT /v1/customers/a/grants/pro", {"reason": "a gift"})
    empty, used = Replica(site, simulator), Replica(site, simulator)
    used.call(*grant).check()
    for replica in [empty, used]:
        stop(replica.process)
        replica.variables |= platform

    with pytest.raises(StartRefused, match="DATABASE_URL is set, but .* has customers. Which is meant"):
        used.start()
    empty.start()
    empty.call(*grant).check()
    assert postgres.sql("SELECT id FROM customers") == "a"
    used.variables["ENTITLED_DATABASE__URL"] = postgres.url
    used.start()


def test_the_manuals_variables_are_all_that_a_sleeping_host_needs(site, simulator):
    page = section(ROOT / "docs/deploying.md", "A host that sleeps")
    variables = dict(
        line.strip().split("=", 1) for line in page.split("```ini\n")[1].split("```")[0].strip().split("\n")
    )
    for name, value in variables.items():
        if value.startswith("entitled secret"):
            variables[name] = subprocess.check_output([BINARY, *value.split()[1:]], text=True).strip()
    microsoft = tomllib.loads(simulator.settings)["microsoft"]
    variables |= {f"ENTITLED_MICROSOFT__{name.upper()}": value for name, value in microsoft.items()}
    variables |= {"ENTITLED_SERVER__CLIENT_ADDRESS_HEADER": "Fly-Client-IP"}
    variables |= {"ENTITLED_ENTITLEMENTS__PRO__SUBSCRIPTIONS": "9NSIMPRO0001"}
    service = Client(free_port())
    variables |= {"DATABASE_URL": Postgres(site).url, "PORT": str(service.port)}
    process = site.start("service", [BINARY, "serve"], variables=variables)
    wait_for("it is ready", lambda: service.call("GET /readyz").status == 200)

    assert service.call("POST /v1/check/pro", simulator.control("POST accounts/active/keys"), None).body["entitled"]
    report = service.call("POST /v1/jobs/run", token=variables["ENTITLED_AUTH__SERVICES__CRON__TOKEN"]).body
    shown = json.loads(page.split("```json\n")[1].split("```")[0])
    assert (report["left"], report["done"].keys()) == (shown["left"], shown["done"].keys())
    assert report["next_due_at"] and not (site.folder / "data").exists()
    process.terminate()
    assert process.wait(60) == 0


def test_a_replica_and_its_successor_fit_a_pooler_of_15_and_an_idle_one_holds_no_connection(site, simulator):
    postgres = Postgres(site)
    idle = Replica(site, simulator, postgres)
    idle.call("PUT /v1/customers/a/grants/pro", {"reason": "a gift"}).check()

    other = Postgres(site)
    url = url_at(start_pgbouncer(site, other, "max_client_conn = 15"))
    keys = simulator.crowd("payer", 200, {"subscriptions": [{}]})
    replicas = []
    with ThreadPoolExecutor(32) as pool:
        links = []
        for first in [0, 100]:
            replicas.append(Replica(site, simulator, other, database__url=url))
            for number in range(first, first + 100):
                links.append(pool.submit(replicas[-1].call, f"PUT /v1/customers/c{number}/keys", keys[number]))
        assert {link.result().status for link in links} == {200}
    assert [replica.metric("database_errors_total") for replica in replicas] == [0, 0]

    def has_no_connection():
        time.sleep(1)
        return idle.call("GET /readyz").status == 200 and postgres.sql(CONNECTIONS) == "0"

    wait_for("it rests", has_no_connection, 120)
    postgres.crash()
    postgres.start()
    idle.disconnect()
    assert idle.call("GET /v1/customers/a/entitlements/pro").body["entitled"]
    assert idle.metric("database_errors_total") == 0
