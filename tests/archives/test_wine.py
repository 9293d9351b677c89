"""The Windows program from its archive, under Wine. This is not Windows."""

import json
import os
import re
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest

from harness import wine
from harness.client import Client
from harness.processes import free_port, stop, wait_for


class Windows:
    def __init__(self, site, folder):
        self.site, self.folder = site, folder
        self.service = Client(free_port())
        self.variables = os.environ | wine.VARIABLES | {"ENTITLED_SERVER__LISTEN": f"127.0.0.1:{self.service.port}"}

    def start(self, *arguments, until):
        with (self.site.folder / f"{arguments[0]}.log").open("wb") as log:
            command = ["wine", "entitled.exe", *arguments]
            process = subprocess.Popen(command, cwd=self.folder, env=self.variables, stdout=log, stderr=log)
        self.site.callback(stop, process)
        wait_for(until, lambda: until in self.site.log(arguments[0]) or process.poll() is not None)
        assert process.poll() is None, self.site.log(arguments[0])
        return process

    def run(self, *arguments):
        # Into a file, since Wine's server would keep a pipe open.
        with (self.site.folder / "run.log").open("wb") as log:
            command = ["wine", "entitled.exe", *arguments]
            status = subprocess.call(command, cwd=self.folder, env=self.variables, stdout=log, stderr=log)
        assert status == 0, self.site.log("run")
        return self.site.log("run")

    def serve(self):
        self.service.disconnect()
        return self.start("serve", "--config", "entitled.toml", until="listening")

    def call(self, line, body=None):
        return self.service.call(line, body, (self.folder / "backend-token").read_text()).body


@pytest.fixture
def windows(site, unpack):
    wine.prepare()
    return Windows(site, unpack("windows"))


@pytest.fixture
def set_up(windows):
    address = f"127.0.0.1:{free_port()}"
    windows.start("simulate", "--listen", address, until="application_id")
    printed = windows.run("init", f"--simulator={address}")
    assert "./entitled serve" in printed and "curl.exe -X PUT" in printed
    return json.loads((windows.folder / "keys.json").read_text())


def test_the_demo_gives_a_verdict_and_ctrl_c_removes_its_files(site, windows):
    demo = windows.start("demo", "--port", str(windows.service.port), until="That folder")
    keys = wine.unix_path(re.search(r"curl.exe \S+/v1/check/pro -d '@(C:.+)'", site.log("demo"))[1])
    assert windows.service.call("POST /v1/check/pro", json.loads(keys.read_text()), None).body["entitled"]
    demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 0
    assert not keys.parent.exists()


def test_the_doctor_passes_what_init_wrote_and_makes_a_report(windows, set_up):
    assert "no database yet (SQLite at Z:" in windows.run("doctor", "--config", "entitled.toml")
    windows.run("migrate", "--config", "entitled.toml")
    assert "ok   database: SQLite at Z:" in windows.run("doctor", "--config", "entitled.toml", "keys.json")
    windows.run("doctor", "--config", "entitled.toml", "--report", "report.json", "keys.json")
    assert json.loads((windows.folder / "report.json").read_text())["verdicts"]["entitlement-2"]["entitled"]


def test_a_link_outlasts_ctrl_c_and_a_kill_and_is_in_the_backup(site, windows, set_up):
    first = windows.serve()
    windows.call("PUT /v1/customers/a/keys", set_up)
    first.send_signal(signal.SIGINT)
    assert first.wait(60) == 0 and '"stopped"' in site.log("serve")

    second = windows.serve()
    assert windows.call("GET /v1/customers/a/entitlements/pro?refresh=true")["entitled"]
    windows.call("PUT /v1/customers/a/label", {"label": "Amber Otter"})
    windows.run("backup", "--config", "entitled.toml", "copy.db")
    with closing(sqlite3.connect(windows.folder / "copy.db")) as copy:
        labels = copy.execute("SELECT customer_id, term FROM terms WHERE letter = 'l'").fetchall()
    assert labels == [("a", b"amber otter")]
    second.kill()
    second.wait()

    third = windows.serve()
    assert windows.call("GET /v1/customers/a/entitlements/dlc")["entitled"]
    third.send_signal(signal.SIGINT)
    assert third.wait(60) == 0

    data = windows.folder / "simulated-data"
    old = data.rename(windows.folder / "old-data")
    data.mkdir()
    (old / "encryption.key").rename(data / "encryption.key")
    (windows.folder / "copy.db").rename(data / "entitled.db")
    windows.serve()
    assert windows.call("GET /v1/customers/a/entitlements/pro?refresh=true")["entitled"]


def test_an_import_reads_what_powershell_saves_beside_the_running_service(windows, set_up):
    windows.serve()
    rows = '#TYPE Player\r\n"CustomerId","PurchaseKey","CollectionsKey"\r\n"Zoë","{}","{}"\r\n'.format(*set_up["keys"])
    (windows.folder / "players.csv").write_text(rows, "utf-16", newline="")
    assert "1 row(s) imported" in windows.run("import", "--config", "entitled.toml", "players.csv")
    assert windows.call("GET /v1/customers/Zo%C3%AB/entitlements/pro")["entitled"]


def test_a_certificate_is_made_without_any_other_program(windows):
    windows.run("secret", "certificate", "client.pem")
    assert "BEGIN PRIVATE KEY" in (windows.folder / "client.pem").read_text()
