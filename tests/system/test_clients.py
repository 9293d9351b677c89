"""The service as other people's software sees it."""

import base64
import http.client
import json
import re
import subprocess
import sys
from email.utils import formatdate
from hashlib import sha256
from hmac import digest
from pathlib import Path
from urllib.parse import urlencode

import jwt
import pytest

from harness.client import Client
from harness.nginx import make_certificate
from harness.processes import ROOT, free_port, wait_for, wait_for_port
from harness.service import BINARY, Replica

TOOLS = Path(sys.executable).parent


def test_the_manuals_example_verifies_a_signed_verdict_with_pyjwt(demo):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/tokens.md").read_text(), re.DOTALL)
    assert example
    names = {}
    exec(example[1].replace("https://entitled.example", demo.url), names)

    def token(customer):
        return demo.call(f"GET /v1/customers/{customer}/entitlements?token=true", token=demo.token).body["token"]

    assert names["is_entitled"](token("active"), "active", "pro") is True
    assert names["is_entitled"](token("on_hold"), "on_hold", "pro") is False
    of_one = demo.call("GET /v1/customers/active/entitlements/dlc?token=true", token=demo.token).body["token"]
    assert names["is_entitled"](of_one, "active", "pro") is None
    with pytest.raises(jwt.InvalidTokenError):
        names["is_entitled"](token("active"), "on_hold", "pro")
    with pytest.raises(jwt.InvalidSignatureError):
        forged = token("active").rsplit(".", 1)[0] + "." + token("on_hold").rsplit(".", 1)[1]
        names["is_entitled"](forged, "active", "pro")


def test_https_is_served_directly(site, simulator):
    trust = make_certificate(site.folder)
    replica = Replica(site, simulator, server__tls_certificate_file="fullchain.pem", server__tls_key_file="privkey.pem")
    keys = simulator.control("POST accounts/active/keys")
    assert Client(replica.port, trust).call("POST /v1/check/pro", keys).body["entitled"]
    assert replica.call("GET /readyz").status != 200
    subprocess.run([BINARY, "health"], env=replica.variables, check=True)


def test_a_renewed_certificate_is_served_without_a_restart_and_half_a_renewal_does_no_harm(site, simulator):
    old_trust = make_certificate(site.folder)
    replica = Replica(site, simulator, server__tls_certificate_file="fullchain.pem", server__tls_key_file="privkey.pem")
    renewed = site.folder / "renewed"
    renewed.mkdir()
    new_trust = make_certificate(renewed)

    (renewed / "fullchain.pem").replace(site.folder / "fullchain.pem")
    wait_for("it notices", lambda: "keeping the TLS certificate" in site.log(replica.name))
    assert Client(replica.port, old_trust).call("GET /readyz").status == 200
    (renewed / "privkey.pem").replace(site.folder / "privkey.pem")
    wait_for("it serves the new one", lambda: Client(replica.port, new_trust).call("GET /readyz").status == 200)


def test_schemathesis_finds_no_fault_in_the_demo(site, demo):
    # No generated text is a Store ID key, so a well-formed request is not always accepted.
    options = "--checks all --exclude-checks positive_data_acceptance --max-examples 100 --seed 1"
    command = [TOOLS / "schemathesis", "--config-file", Path(__file__).with_name("schemathesis.toml"), "run"]
    arguments = [f"{demo.url}/openapi.json", "-H", f"Authorization: Bearer {demo.token}", *options.split()]
    assert subprocess.run([*command, *arguments], cwd=site.folder).returncode == 0


def test_refunds_are_read_from_azurite(site, simulator):
    port, key = free_port(), b"k" * 32
    azurite = [ROOT / "target/azurite/node_modules/.bin/azurite-queue", "--queuePort", str(port)]
    accounts = {"AZURITE_ACCOUNTS": f"studio:{base64.b64encode(key).decode()}"}
    site.start("azurite", [*azurite, "--inMemoryPersistence", "--disableTelemetry"], variables=accounts)
    wait_for_port(port)

    def sign(*lines):
        return base64.b64encode(digest(key, "\n".join(lines).encode(), sha256)).decode()

    def as_owner(method, path, body="", **query):
        date, version = formatdate(usegmt=True), "2021-10-04"
        parameters = [f"{name}:{value}" for name, value in query.items()]
        head = [method, "", "", str(len(body) or ""), *[""] * 8, f"x-ms-date:{date}", f"x-ms-version:{version}"]
        signature = sign(*head, f"/studio/studio/refunds{path}", *parameters)
        headers = {"x-ms-date": date, "x-ms-version": version, "Authorization": f"SharedKey studio:{signature}"}
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request(method, f"/studio/refunds{path}?{urlencode(query)}", body, headers)
        response = connection.getresponse()
        assert response.status < 300, response.read()
        return response

    as_owner("PUT", "")
    data = {"eventState": "Returned", "sandboxId": "RETAIL", "recurrenceData": {"recurrenceId": "mdr:1"}}
    refunds = [{"id": f"r{number}", "data": data} for number in range(40)]
    for text in ["junk", *(base64.b64encode(json.dumps(refund).encode()).decode() for refund in refunds)]:
        as_owner("POST", "/messages", f"<QueueMessage><MessageText>{text}</MessageText></QueueMessage>")

    # Read and process only, as Microsoft's is.
    sas = {"sp": "rp", "se": "2999-01-01T00:00:00Z", "sv": "2021-10-04"}
    sas["sig"] = sign(sas["sp"], "", sas["se"], "/queue/studio/refunds", "", "", "", sas["sv"])
    simulator.control("PUT options", {"queue_url": f"http://127.0.0.1:{port}/studio/refunds?{urlencode(sas)}"})
    replica = Replica(site, simulator, refunds__enabled=True)
    wait_for("they name nobody yet", lambda: replica.metric('refund_messages_total{outcome="untraced"}') >= 40)
    keys = simulator.control("PUT accounts/payer", {"subscriptions": [{"id": "mdr:1"}]})
    replica.call("PUT /v1/customers/payer/keys", keys).check()
    wait_for("all but the junk is deleted", lambda: replica.metric('refund_messages_total{outcome="new"}') == 40)
    told = [event["data"] for event in replica.feed() if event["type"] == "purchase.refunded"]
    assert sorted(data["refund_id"] for data in told) == sorted(refund["id"] for refund in refunds)
    assert as_owner("GET", "", comp="metadata").headers["x-ms-approximate-messages-count"] == "1"
