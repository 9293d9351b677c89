"""The same settings reach the same SQLite data, and what is in its folder."""

import os
import random
import shutil
import subprocess

import pytest

from harness.processes import stop, wait_for
from harness.service import ENCRYPTION_KEY, Replica, StartRefused

ROWS = "customer_id,entitlement,reason\npress,pro,Review copy\n"


@pytest.fixture
def replica(site, simulator):
    replica = Replica(site, simulator)
    replica.call("PUT /v1/customers/payer/keys", simulator.control("POST accounts/active/keys")).check()
    replica.call("PUT /v1/customers/web/grants/pro", {"reason": "web shop"}).check()
    return replica


@pytest.fixture
def elsewhere(site):
    (site.folder / "elsewhere").mkdir()
    return site.folder / "elsewhere"


def run_in(folder, replica, *arguments):
    command = [replica.binary, *arguments, "--config", os.path.relpath(replica.config, folder)]
    return subprocess.run(command, cwd=folder, env=os.environ | replica.variables, capture_output=True, text=True)


def restart_in(folder, replica):
    stop(replica.process)
    replica.wrapper = ["env", "--chdir", str(folder)]
    replica.start()


def pro(replica, customer):
    return replica.call(f"GET /v1/customers/{customer}/entitlements/pro").body


def test_every_command_reaches_the_same_data_from_another_folder(site, replica, elsewhere):
    database = site.folder / replica.name / "entitled.db"
    assert "new, and empty" in site.log(replica.name) and str(database) in site.log(replica.name)
    restart_in(elsewhere, replica)
    assert "the database is ready" in site.log(replica.name)
    (site.folder / "rows.csv").write_text(ROWS)
    assert run_in(elsewhere, replica, "import", "../rows.csv").returncode == 0
    assert [pro(replica, customer)["status"] for customer in ["payer", "web", "press"]] == ["active"] * 3
    assert f"{replica.name}/entitled.db, migrated" in run_in(elsewhere, replica, "doctor").stdout
    assert "3 customer(s)" in run_in(elsewhere, replica, "backup", "copy.db").stdout
    assert os.listdir(elsewhere) == ["copy.db"]


def test_a_link_to_the_settings_reaches_the_same_data(replica, elsewhere):
    (elsewhere / "link.toml").symlink_to(replica.config)
    replica.config = elsewhere / "link.toml"
    restart_in(elsewhere, replica)
    assert pro(replica, "web")["entitled"]


def test_data_in_the_working_folder_is_never_left_behind(site, replica, elsewhere):
    stop(replica.process)
    shutil.move(site.folder / replica.name, elsewhere)
    with pytest.raises(StartRefused, match="the working folder has the database"):
        restart_in(elsewhere, replica)
    for command in [["doctor"], ["migrate"], ["backup", "copy.db"]]:
        done = run_in(elsewhere, replica, *command)
        assert done.returncode == 1 and "the working folder has" in done.stdout + done.stderr
    assert not (site.folder / replica.name).exists()


def test_neither_the_doctor_nor_a_backup_makes_a_database(site, replica):
    stop(replica.process)
    shutil.rmtree(site.folder / replica.name)
    assert "there is no database yet" in replica.run("doctor").stdout
    assert "there is no database yet" in replica.run("backup", "copy.db").stderr
    assert not (site.folder / replica.name).exists() and not (site.folder / "copy.db").exists()


def test_without_its_encryption_key_a_backup_fails_and_a_command_carries_on(site, simulator, replica):
    (site.folder / replica.name / "encryption.key").unlink()
    backup = replica.run("backup", "copy.db")
    assert backup.returncode == 1 and "encryption key that is missing" in backup.stderr
    assert not (site.folder / "copy.db").exists()
    with pytest.raises(StartRefused, match="--drop-sealed"):
        restart_in(site.folder, replica)

    assert replica.run("migrate", "--drop-sealed").returncode == 0
    replica.start()
    assert pro(replica, "web")["entitled"] and pro(replica, "payer")["entitled"]
    keys = simulator.control("POST accounts/active/keys")
    assert replica.call("PUT /v1/customers/thief/keys", keys).body["entitlements"]["pro"]["status"] == "claimed"
    assert replica.call("PUT /v1/customers/payer/keys", keys | {"token": True}).body["token"]
    assert replica.run("backup", "copy.db").returncode == 0


def test_carrying_on_without_a_key_never_goes_back_to_one_that_was_replaced(site, replica):
    own = (site.folder / replica.name / "encryption.key").read_text().strip()
    replica.variables["ENTITLED_DATABASE__ENCRYPTION_KEYS"] = f"{ENCRYPTION_KEY},{own}"
    stop(replica.process)
    assert replica.run("migrate").returncode == 0
    del replica.variables["ENTITLED_DATABASE__ENCRYPTION_KEYS"]
    assert "nothing was deleted" in replica.run("migrate", "--drop-sealed").stderr

    (site.folder / replica.name / "encryption.key").unlink()
    dropped = replica.run("migrate", "--drop-sealed")
    assert dropped.returncode == 0 and "is deleted" in dropped.stderr
    replica.start()
    assert pro(replica, "web")["entitled"]


def test_an_erased_label_is_soon_in_no_file(site, simulator):
    """Among so many that the database's pages split and merge, which copies their text about."""
    replica = Replica(site, simulator)
    numbers = random.Random(1).sample(range(100_000, 999_999), 1500)
    for number in numbers:
        replica.call(f"PUT /v1/customers/c{number}/grants/pro", {"reason": f"for otter{number}"}).check()
        replica.call(f"PUT /v1/customers/c{number}/label", {"label": f"otter{number}"}).check()
    for number in numbers[::2]:
        replica.call(f"DELETE /v1/customers/c{number}").check()

    def still_there():
        content = b"".join(path.read_bytes() for path in (site.folder / replica.name).iterdir())
        found = {int(part[:6]) for part in content.split(b"otter")[1:] if part[:6].isdigit()}
        assert found >= set(numbers[1::2])
        return found & set(numbers[::2])

    wait_for("the labels are gone", lambda: not still_there(), 10)
