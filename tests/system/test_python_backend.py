"""What a backend in Python has: the manual's examples, and a client that is generated from the OpenAPI document."""

import importlib
import json
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import pytest

from harness.client import TOKEN
from harness.processes import ROOT, free_port, wait_for_port
from harness.service import Replica
from harness.shells import commands_in

EXAMPLES = ROOT / "clients/python"
DOCUMENT = ROOT / "docs/openapi.json"
TOOLS = Path(sys.executable).parent


@pytest.mark.parametrize(
    ("example", "page"),
    [("credits", "guests"), ("new_pc", "guests"), ("test_backend", "testing")],
)
def test_the_manual_shows_the_example_as_it_is(example, page):
    assert (EXAMPLES / f"{example}.py").read_text() in (ROOT / f"docs/{page}.md").read_text()


def test_the_page_on_guests_gives_three_pcs_one_quota_and_keeps_their_credits(terminal):
    shutil.copytree(EXAMPLES, terminal.folder, dirs_exist_ok=True)
    lines = commands_in((ROOT / "docs/guests.md").read_text())
    printed = [(line, terminal.type(line).strip()) for line in lines]
    answers = [(text, line.split("# ")[1]) for line, text in printed if "# " in line]
    assert [text for text, _ in answers] == [expected for _, expected in answers]
    assert len(answers) == 5


def start_ai_proxy(site, service_url, port, **variables):
    class Model(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            self.send_response(403 if "forbidden" in str(body) else 200)
            self.end_headers()
            self.wfile.write(json.dumps([self.headers["authorization"], body]).encode())

    model = site.enter_context(HTTPServer(("127.0.0.1", 0), Model))
    threading.Thread(target=model.serve_forever).start()
    site.callback(model.shutdown)
    variables |= {"ENTITLED_URL": service_url, "AI_URL": f"http://127.0.0.1:{model.server_port}"}
    command = [TOOLS / "uvicorn", "ai_proxy:app", "--app-dir", EXAMPLES, "--port", str(port)]
    site.start("ai-proxy", command, variables=variables | {"AI_KEY": "key", "AI_MODEL": "small"})
    wait_for_port(port)


def test_the_ai_proxy_is_under_40_lines_and_gives_each_payer_one_quota(site, simulator):
    assert len((EXAMPLES / "ai_proxy.py").read_text().splitlines()) < 40
    replica, port = Replica(site, simulator), free_port()
    start_ai_proxy(site, replica.url, port, PROMPTS_A_DAY="2")

    def new_pc(account):
        keys = simulator.control(f"POST accounts/{account}/keys")
        credential = {"Authorization": f"Bearer {replica.call('POST /v1/check', keys | {'token': True}).body['token']}"}
        return lambda prompt="Hello": httpx.post(f"http://127.0.0.1:{port}", content=prompt, headers=credential)

    key, asked = new_pc("active")().json()
    assert (key, asked["model"], asked["messages"][0]["content"]) == ("Bearer key", "small", "Hello")
    assert [new_pc(it)().status_code for it in ["active", "active", "trial", "expired"]] == [200, 429, 200, 403]
    assert new_pc("trial")("forbidden").status_code == 500
    for credential in [{}, {b"Authorization": "Bearer é".encode()}]:
        assert httpx.post(f"http://127.0.0.1:{port}", headers=credential).status_code == 401
    payer = new_pc("in_grace")
    replica.kill()
    assert payer().status_code == 503


def test_the_page_on_testing_passes_twice_over(site, terminal):
    for line in commands_in((ROOT / "docs/testing.md").read_text()):
        terminal.type(line)
    start_ai_proxy(site, "http://127.0.0.1:8080", 8082)
    for _ in range(2):
        subprocess.run([TOOLS / "pytest", "-q", "-p", "no:cacheprovider", EXAMPLES / "test_backend.py"], check=True)


def test_the_document_is_valid_and_openapi_generator_takes_it(site):
    subprocess.run([TOOLS / "openapi-spec-validator", DOCUMENT], check=True)
    command = [TOOLS / "openapi-generator-cli", "generate", "-g", "go", "-i", DOCUMENT, "-o", site.folder]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    assert "func (a *CustomersAPIService) ReadOne(" in (site.folder / "api_customers.go").read_text()


def test_a_generated_client_links_reads_grants_and_reads_the_feed(site, simulator, monkeypatch):
    options = ["--path", DOCUMENT, "--meta", "none", "--output-path", site.folder / "generated", "--fail-on-warning"]
    subprocess.run([TOOLS / "openapi-python-client", "generate", *options], check=True, cwd=site.folder)
    monkeypatch.syspath_prepend(site.folder)
    models = importlib.import_module("generated.models")
    replica = Replica(site, simulator)
    client = importlib.import_module("generated").AuthenticatedClient(replica.url, token=TOKEN)

    def call(operation, *path, **more):
        return importlib.import_module(f"generated.api.{operation}").sync(*path, client=client, **more)

    keys = models.KeysRequest(**simulator.control("POST accounts/trial/keys"))
    assert call("customers.link", "a/b", body=keys).entitlements["pro"].entitled
    assert not call("customers.read_one", "a/b", "dlc").entitled
    assert call("support.grant", "a/b", "dlc", body=models.GrantRequest(reason="a gift")).entitlements["dlc"].entitled
    call("customers.merge", "c", body=models.MergeRequest(from_="a/b", reason="signed in"))
    events = call("events.feed").events
    assert [(event.data.customer_id, event.data.verdict.entitlement) for event in events[:2]] == [
        ("a/b", "pro"),
        ("a/b", "dlc"),
    ]
    assert events[2].data.from_ == "a/b"
    assert len(call("support.export", "c").events) == len(events)
    assert call("customers.read_one", "nobody", "pro").code == "unknown_customer"
