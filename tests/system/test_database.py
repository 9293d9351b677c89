"""PostgreSQL as it really fails. How soon each fault heals is measured by `bench/run healing`."""

import itertools
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.nginx import make_certificate
from harness.pgbouncer import start_pgbouncer
from harness.postgres import SERVER_USER, Postgres, url_at
from harness.processes import ROOT, program, wait_for
from harness.relay import Relay
from harness.service import Replica, StartRefused

PAYER = {"subscriptions": [{}]}
NUMBERS = itertools.count()
BACKENDS = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'replica'"


@pytest.fixture
def postgres(site):
    return Postgres(site)


@pytest.fixture
def start(site, simulator, postgres):
    def start(url=postgres.url, **settings):
        return Replica(site, simulator, postgres, None, database__url=url, **settings)

    return start


@pytest.fixture
def link(simulator):
    def link(replica, name=None):
        name = name or f"c{next(NUMBERS)}"
        return replica.call(f"PUT /v1/customers/{name}/keys", simulator.control(f"PUT accounts/{name}", PAYER))

    return link


def read(replica, name, query=""):
    return replica.call(f"GET /v1/customers/{name}/entitlements/pro{query}")


def test_a_replica_starts_and_answers_on_a_standby_and_leaves_it_for_the_primary(site, postgres, start, link):
    link(start(), "payer").check()
    standby = Postgres(site, standby_of=postgres)
    relay = Relay(site, standby.port)
    replica = start(url_at(relay.port))

    verdict = read(replica, "payer", "?refresh=true").body
    assert (verdict["entitled"], verdict["stale"]) == (True, False)
    assert link(replica).status == 503

    relay.target = postgres.port
    wait_for("links work", lambda: link(replica).status == 200)


def test_a_lock_costs_no_more_backends_than_allowed_and_a_payer_stays_in(postgres, start, link):
    replica = start(f"{postgres.url}?application_name=replica", database__max_connections=4, cache__ttl="1s")
    link(replica, "payer").check()
    read(replica, "payer").check()
    most = 0
    with postgres.session("BEGIN; LOCK customers"), ThreadPoolExecutor(12) as pool:
        reads = [pool.submit(read, replica, f"nobody{number}") for number in range(48)]
        while not all(each.done() for each in reads):
            most = max(most, int(postgres.sql(BACKENDS)))
        assert {each.result().status for each in reads} == {503}
        assert read(replica, "payer").body["stale"]
    assert most == 4
    wait_for("links work", lambda: link(replica).status == 200)


def test_silent_connections_are_replaced_and_their_backends_ended(site, postgres, start, link):
    relay = Relay(site, postgres.port)
    replica = start(f"{url_at(relay.port)}?application_name=replica", database__max_connections=3)
    for _ in range(2):
        with ThreadPoolExecutor(8) as pool:
            assert {reply.status for reply in pool.map(link, [replica] * 24)} == {200}
        relay.silence_open_connections()
        wait_for("links work", lambda: all(link(replica).status == 200 for _ in range(5)))
        wait_for("the old backends have gone", lambda: int(postgres.sql(BACKENDS)) <= 3)


def test_checks_by_key_work_while_the_migrations_are_locked(site, simulator, postgres, start, link):
    start().kill()
    with postgres.session("BEGIN; LOCK _sqlx_migrations"):
        replica = start()
        assert replica.call("POST /v1/check/pro", simulator.control("POST accounts/active/keys", {})).body["entitled"]
        wait_for("the log says why", lambda: "holds a lock" in site.log(replica.name))
    wait_for("links work", lambda: link(replica).status == 200)


def test_a_slow_connection_is_waited_for_as_the_setting_says(site, postgres, start, link):
    relay = Relay(site, postgres.port)
    relay.connect_seconds = 2.5
    impatient = start(url_at(relay.port), database__connect_timeout="1s")
    wait_for("the log says why", lambda: "did not answer within 1s" in site.log(impatient.name))
    replica = start(url_at(relay.port))
    wait_for("links work", lambda: link(replica).status == 200)


def test_pgbouncer_works_on_its_defaults(site, postgres, start, link):
    port = start_pgbouncer(site, postgres)
    for replica in [start(url_at(port)), start(url_at(port))]:
        with ThreadPoolExecutor(4) as pool:
            assert {reply.status for reply in pool.map(link, [replica] * 20)} == {200}
    with pytest.raises(StartRefused, match="database.url"):
        start(url_at(port, "nobody"))


def test_the_manuals_schema_works_beside_another_program_with_and_without_pgbouncer(site, postgres, start, link):
    postgres.sql("CREATE TABLE customers (theirs int); CREATE ROLE entitled LOGIN")
    statements = re.findall("`(CREATE SCHEMA .*?)`", (ROOT / "docs/settings.md").read_text())[0]
    with pytest.raises(StartRefused, match=statements):
        start()
    postgres.sql(statements)
    for port in [start_pgbouncer(site, postgres), postgres.port]:
        assert link(start(url_at(port).replace("//postgres", "//entitled"))).status == 200
    assert [postgres.sql(f"SELECT count(*) FROM {it}.customers") for it in ["public", "entitled"]] == ["0", "2"]


def test_transaction_pooling_is_refused_by_name(site, postgres, start):
    port = start_pgbouncer(site, postgres, "pool_mode = transaction")
    with pytest.raises(StartRefused, match="transaction mode.*pool_mode = session"):
        start(url_at(port))
    assert postgres.sql("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == "0"


def test_tls_options_mean_what_they_do_in_libpq(site, start, link, monkeypatch):
    for name in ["right", "wrong"]:
        (site.folder / name).mkdir()
        make_certificate(site.folder / name)
    right, wrong = site.folder / "right/fullchain.pem", site.folder / "wrong/fullchain.pem"
    key = site.folder / "right/privkey.pem"
    if SERVER_USER:
        shutil.chown(key, SERVER_USER)
    server = Postgres(site, "ssl=on", f"ssl_cert_file='{right}'", f"ssl_key_file='{key}'")
    by_name = server.url.replace("127.0.0.1", "localhost")

    for url, cause in [
        (f"{server.url}?sslmode=verify-full&sslrootcert={wrong}", "certificate"),
        (f"{server.url}?sslmode=require&sslrootcert={wrong}", "certificate"),
        (f"{server.url}?sslmode=verify-ca&sslrootcert=missing.pem", "missing.pem"),
        (f"{server.url}?sslrootcert=system", "certificate"),
        (f"{by_name}?sslmode=verify-full&sslrootcert={right}", "not valid for name"),
        (f"{server.url}?sslmode=require&channel_binding=require", "channel_binding"),
    ]:
        with pytest.raises(StartRefused, match=cause):
            start(url)

    link(start(f"{server.url}?sslmode=require")).check()
    link(start(f"{by_name}?sslmode=require&sslrootcert={right}")).check()
    link(start(f"{server.url}?sslmode=verify-full&sslrootcert={right}")).check()
    monkeypatch.setenv("SSL_CERT_FILE", str(right))
    link(start(f"{server.url}?sslrootcert=system")).check()


def test_the_doctor_names_open_tables_a_weak_role_and_a_bare_password(postgres, start):
    postgres.sql("CREATE ROLE weak LOGIN; CREATE ROLE anon; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO anon")
    with pytest.raises(StartRefused, match="GRANT USAGE, CREATE ON SCHEMA"):
        start(url_at(postgres.port, "weak"))

    replica = start(url_at(postgres.port, "postgres:p@ss"))
    doctor = replica.run("doctor")
    assert doctor.returncode == 1
    assert "%40" in doctor.stdout
    postgres.sql(doctor.stdout.split("open to anon. To close them: ")[1].splitlines()[0])
    assert replica.run("doctor").returncode == 0


def test_a_url_that_asks_for_tls_in_any_spelling_never_connects_in_plain_text(postgres, start):
    for query, cause in [("ssl=true", "does not support TLS"), ("sslMode=require", "sslMode is not one of")]:
        with pytest.raises(StartRefused, match=cause):
            start(f"{postgres.url}?{query}")


def test_a_socket_is_reached_without_a_host(site, start, link):
    sockets = site.folder / "p:r:i"
    sockets.mkdir(0o777)
    sockets.chmod(0o777)
    server = Postgres(site, f"unix_socket_directories='{sockets}'", "listen_addresses=''")
    link(start(f"postgresql://postgres:p@/postgres?host={sockets}&port={server.port}")).check()


@pytest.mark.parametrize(
    ("making", "cause"),
    [
        ("x509 -req -in request.pem -signkey key.pem", "X.509 version 1.*Issue it again"),
        ("req -x509 -key key.pem -subj /CN=db -addext subjectAltName=IP:127.0.0.1", "its own root.*CA:FALSE"),
        ("req -x509 -key key.pem -subj /CN=127.0.0.1 -addext basicConstraints=CA:FALSE", "common name does not count"),
    ],
)
def test_a_certificate_that_only_libpq_takes_is_refused_with_its_remedy(site, start, making, cause):
    request = "req -new -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout key.pem -out request.pem"
    for command in [request, f"{making} -out server.pem"]:
        subprocess.run(["openssl", *command.split()], cwd=site.folder, check=True, capture_output=True)
    certificate, key = site.folder / "server.pem", site.folder / "key.pem"
    if SERVER_USER:
        shutil.chown(key, SERVER_USER)
    server = Postgres(site, "ssl=on", f"ssl_cert_file='{certificate}'", f"ssl_key_file='{key}'")
    with pytest.raises(StartRefused, match=cause):
        start(f"{server.url}?sslmode=verify-full&sslrootcert={certificate}")


@pytest.mark.parametrize(
    "theirs",
    [
        "CREATE TABLE customers (name text)",
        """CREATE TABLE _sqlx_migrations AS
           SELECT 20240101::bigint AS version, 'users' AS description, true AS success, ''::bytea AS checksum""",
    ],
)
def test_another_programs_tables_are_left_alone_and_the_remedy_works(postgres, start, link, theirs):
    postgres.sql(theirs)
    with pytest.raises(StartRefused, match="another program") as refusal:
        start()
    postgres.sql("CREATE ROLE entitled LOGIN")
    postgres.sql(re.search(r"CREATE SCHEMA .+ = entitled", str(refusal.value))[0])
    replica = start(postgres.url.replace("//postgres", "//entitled"))
    link(replica).check()
    assert replica.run("doctor").returncode == 0
    assert postgres.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'") == "1"


def test_a_narrow_encoding_is_refused_unless_customers_are_stored_in_it(site, postgres, start, link):
    postgres.sql("CREATE DATABASE narrow ENCODING 'WIN1252' LOCALE 'C' TEMPLATE template0")
    narrow = postgres.url.removesuffix("postgres") + "narrow"
    with pytest.raises(StartRefused, match="encoding is WIN1252") as refusal:
        start(narrow)
    postgres.sql(re.search(r"made with: (.+?)\. ", str(refusal.value))[1])
    wide = postgres.url.removesuffix("postgres") + "entitled"
    link(start(wide), "%C5%81").check()

    link(start(), "payer").check()
    dump = subprocess.check_output([program("pg_dump", "postgresql"), postgres.url], text=True)
    postgres.sql(f"\\connect narrow\n{dump}")
    replica = start(narrow)
    assert read(replica, "payer").body["entitled"]
    wait_for("the log warns", lambda: "encoding is WIN1252" in site.log(replica.name))
    assert "FAIL database: the database's encoding" in replica.run("doctor").stdout


def test_a_full_disk_is_named_at_the_start_and_leaves_no_half_backup(site, simulator):
    disk = site.folder / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "--types=tmpfs", "--options=size=16k", "tmpfs", disk]).returncode != 0:
        pytest.skip("a small disk cannot be mounted")
    site.callback(subprocess.run, ["umount", disk])

    backup = Replica(site, simulator).run("backup", disk / "copy")
    assert backup.returncode == 1 and "disk is full" in backup.stderr
    assert list(disk.iterdir()) == []
    with pytest.raises(StartRefused, match="the disk that holds the database is full") as refusal:
        Replica(site, simulator, server__data_dir=disk)
    assert "database.url" not in str(refusal.value)
