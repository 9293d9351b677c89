"""What can be checked of `deploy/` without starting it. The drill runs its nginx.conf."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from harness.processes import ROOT, program, wait_for
from harness.service import BINARY, ENCRYPTION_KEY, Replica

DEPLOY, TOOLS = ROOT / "deploy", Path(sys.executable).parent


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_the_dockerfile_passes_hadolint():
    assert output_of(TOOLS / "hadolint", DEPLOY / "Dockerfile") == ""


def test_the_kubernetes_manifests_fit_the_schema():
    assert output_of(TOOLS / "kubernetes-validate", "--strict", DEPLOY / "kubernetes.yaml").count("passed for") == 4


def test_the_compose_file_fits_the_schema():
    assert "ok" in output_of(TOOLS / "check-jsonschema", "--builtin-schema", "compose-spec", DEPLOY / "compose.yaml")


def test_the_alerts_fire_when_they_should_on_series_that_exist(site, simulator):
    promtool = program("promtool", "prometheus")
    assert "SUCCESS" in output_of(promtool, "test", "rules", Path(__file__).with_name("alerts.test.yaml"))
    webhook = {"webhooks__a__url": simulator.url, "webhooks__a__secrets": f"whsec_{ENCRYPTION_KEY}"}
    replica = Replica(site, simulator, None, **webhook)
    assert replica.call("POST /v1/check", simulator.control("POST accounts/active/keys")).status == 200
    # This one comes with the first round of the jobs.
    wait_for("the backlog is measured", lambda: "oldest_due_seconds" in replica.call("GET /metrics").text)
    exposed = replica.call("GET /metrics").text
    for name in set(re.findall(r"entitled_\w+", (DEPLOY / "alerts.yaml").read_text())):
        assert name.removesuffix("_total") in exposed


def test_systemd_accepts_the_unit(site):
    unit = site.folder / "entitled.service"
    unit.write_text((DEPLOY / "entitled.service").read_text().replace("/usr/local/bin/entitled", str(BINARY)))
    assert "entitled.service" not in output_of(program("systemd-analyze", "systemd"), "verify", unit)


def variables_of(name):
    text = (DEPLOY / name).read_text()
    if name == "compose.yaml":
        return yaml.safe_load(text)["x-replica"]["environment"]
    if name == "kubernetes.yaml":
        container = next(yaml.safe_load_all(text))["spec"]["template"]["spec"]["containers"][0]
        return {variable["name"]: variable["value"] for variable in container["env"]}
    return dict(re.findall(r"^Environment=(\w+)=(.*)$", text, re.MULTILINE))


@pytest.mark.parametrize("name", ["compose.yaml", "kubernetes.yaml", "entitled.service"])
def test_each_way_of_deploying_gives_complete_settings(site, name):
    variables = variables_of(name) | {"ENTITLED_SERVER__DATA_DIR": "data"}
    variables["ENTITLED_CONFIG"] = shutil.copy(DEPLOY / "entitled.toml", site.folder)
    for variable, value in variables.items():
        secret = "sqlite:test.db" if "URL" in variable else ENCRYPTION_KEY if "KEYS" in variable else variable * 2
        if variable.endswith("_FILE"):
            (site.folder / variable).write_text(secret)
            variables[variable] = variable
        elif "${" in value:
            variables[variable] = secret
    assert "up to date" in output_of(BINARY, "migrate", env=variables, cwd=site.folder)
