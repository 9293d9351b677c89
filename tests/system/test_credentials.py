"""Entra without a secret, against the simulator's checks."""

import subprocess

import pytest

from harness.processes import program
from harness.service import Replica, StartRefused

IDENTITY = "51317a70-0000-4000-8000-00000000000c"


@pytest.fixture
def simulator(simulator):
    simulator.settings = simulator.settings.replace('client_secret = "simulated-client-secret"', "")
    return simulator


def make_certificate(site, days=365, key="rsa:2048"):
    """As the manual does. Gives the certificate, to upload."""
    arguments = f"req -x509 -newkey {key} -nodes -days {days} -subj /CN=entitled -keyout key.pem -out upload.pem"
    subprocess.run(
        [program("openssl", "openssl"), *arguments.split()], cwd=site.folder, check=True, capture_output=True
    )
    certificate = (site.folder / "upload.pem").read_text()
    (site.folder / "client.pem").write_text((site.folder / "key.pem").read_text() + certificate)
    return certificate


def check(replica, simulator):
    return replica.call("POST /v1/check/pro", simulator.control("POST accounts/active/keys"))


def test_a_certificate_signs_in_and_can_be_replaced_without_a_restart(site, simulator):
    simulator.control("PUT options", {"certificates": [make_certificate(site)]})
    replica = Replica(site, simulator, microsoft__client_certificate_file="client.pem")
    assert check(replica, simulator).body["entitled"]
    doctor = replica.run("doctor")
    assert doctor.returncode == 0 and "warn" not in doctor.stdout

    short_lived = make_certificate(site, days=9)
    doctor = replica.run("doctor")
    assert doctor.returncode == 1
    assert "AADSTS700027" in doctor.stdout and "valid only until" in doctor.stdout
    simulator.control("PUT options", {"certificates": [short_lived]})
    assert replica.call("GET /v1/tickets").body["purchase"]


def test_a_certificate_file_that_cannot_be_used_stops_the_start(site, simulator):
    make_certificate(site, key="ed25519")
    for file, cause in [
        ("client.pem", "an RSA key"),
        ("upload.pem", "unencrypted PEM key"),
        ("absent", "No such file"),
    ]:
        with pytest.raises(StartRefused, match=f"microsoft.client_certificate_file: {file}: .*{cause}"):
            Replica(site, simulator, microsoft__client_certificate_file=file)


def test_a_federated_token_is_read_for_each_request(site, simulator):
    file = site.folder / "token"
    file.write_text("simulated-federated-token\n")
    replica = Replica(site, simulator, microsoft__federated_token_file=file)
    assert check(replica, simulator).body["entitled"]

    simulator.control("PUT options", {"federated_tokens": ["the-next-one"]})
    assert "AADSTS70021: no federated credential" in replica.run("doctor").stdout
    file.write_text("the-next-one")
    assert replica.call("GET /v1/tickets").body["purchase"]


def test_a_managed_identity_as_app_service_announces_it(site, simulator, monkeypatch):
    monkeypatch.setenv("IDENTITY_ENDPOINT", f"{simulator.url}/identity")
    monkeypatch.setenv("IDENTITY_HEADER", "simulated-identity-header")
    replica = Replica(site, simulator, microsoft__managed_identity__client_id=IDENTITY)
    assert check(replica, simulator).body["entitled"]
    monkeypatch.setenv("IDENTITY_HEADER", "hunter2")
    doctor = replica.run("doctor").stdout
    assert "endpoint answered HTTP 401" in doctor and "hunter2" not in doctor


def test_a_virtual_machines_identity_needs_its_endpoint_and_is_asked_again_while_it_starts(
    site, simulator, monkeypatch
):
    monkeypatch.delenv("IDENTITY_ENDPOINT", raising=False)
    with pytest.raises(StartRefused, match="no IDENTITY_ENDPOINT"):
        Replica(site, simulator, microsoft__managed_identity__client_id=IDENTITY)
    simulator.control("PUT faults", [{"api": "identity", "status": 410, "times": 2}])
    identity = {"client_id": IDENTITY, "endpoint": f"{simulator.url}/identity"}
    replica = Replica(site, simulator, **{f"microsoft__managed_identity__{name}": it for name, it in identity.items()})
    assert check(replica, simulator).body["entitled"]
