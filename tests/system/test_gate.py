"""The manual's recipes for the gate, each with the real proxy."""

import json
import os
import re
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from harness.nginx import start_nginx
from harness.processes import ROOT, free_port, program, wait_for, wait_for_port
from harness.service import Replica
from harness.shells import commands_in, section

PAGE = ROOT / "docs/gate.md"
HEADERS = ["entitled-customer", "entitled-status", "entitled-until", "entitled-period-end"]


def recipes(language, **ports):
    blocks = re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(), re.DOTALL)
    text = "\n".join(blocks)
    return text.replace(":8080", f":{ports['gate']}").replace(":3000", f":{ports['api']}")


def nginx(site, port, **ports):
    locations = recipes("nginx", **ports).replace("/srv", str(site.folder))
    start_nginx(site, port, f"server {{ listen 127.0.0.1:{port}; {locations} }}")


def caddy(site, port, **ports):
    recipe = recipes("caddyfile", **ports).replace("api.example", f"http://127.0.0.1:{port}")
    (site.folder / "Caddyfile").write_text("{\nadmin off\ndefault_bind 127.0.0.1\n}\n" + recipe)
    folders = {"XDG_DATA_HOME": str(site.folder), "XDG_CONFIG_HOME": str(site.folder)}
    site.start("caddy", [program("caddy", "caddy"), "run"], variables=folders)
    wait_for_port(port)


def traefik(site, port, **ports):
    (site.folder / "routes.yaml").write_text(recipes("yaml", **ports))
    command = os.environ.get("TRAEFIK") or shutil.which("traefik") or sys.exit("Traefik is needed: set TRAEFIK")
    options = [f"--entrypoints.web.address=127.0.0.1:{port}", "--providers.file.filename=routes.yaml"]
    site.start("traefik", [command, *options, "--global.checknewversion=false"])
    wait_for_port(port)
    wait_for("it has its routes", lambda: httpx.get(f"http://127.0.0.1:{port}/api/").status_code != 404)


@pytest.fixture
def api(site):
    """Answers with the headers and the body that it got."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"])).decode()
            seen = {name: ",".join(self.headers.get_all(name, [])) for name in HEADERS} | {"body": body}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(seen).encode())

    server = site.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever).start()
    site.callback(server.shutdown)
    return server.server_port


@pytest.mark.parametrize("start_proxy", [nginx, caddy, traefik])
def test_a_proxy_lets_only_payers_through_and_never_calls_an_outage_a_no(site, simulator, api, start_proxy):
    replica = Replica(site, simulator, server__trusted_proxies="127.0.0.1")
    port = free_port()
    start_proxy(site, port, gate=replica.port, api=api)
    forged = dict.fromkeys(HEADERS, "forged")

    def call(headers):
        url = f"http://127.0.0.1:{port}/api/chat?refresh=junk"
        return httpx.post(url, content="Hello", headers=forged | headers, timeout=30)

    def keys_of(account):
        return {"Entitled-Keys": ",".join(simulator.control(f"POST accounts/{account}/keys")["keys"])}

    checked = replica.call("POST /v1/check/pro", simulator.control("POST accounts/active/keys") | {"token": True}).body
    payer = {"Authorization": f"Bearer {checked['token']}"}
    fields = [checked[name] for name in ["customer_id", "status", "entitled_until", "period_end"]]
    for credential in [payer, keys_of("active")]:
        assert list(call(credential).json().values()) == [*fields, "Hello"]
    assert [call(headers).status_code for headers in [keys_of("none"), keys_of("expired"), {}]] == [403, 403, 401]

    # A grant with no end leaves two headers empty.
    guest = replica.call("POST /v1/check", simulator.control("POST accounts/revoked/keys")).body["customer_id"]
    replica.call(f"PUT /v1/customers/{guest}/grants/pro", {"reason": "a gift"}).check()
    assert list(call(keys_of("revoked")).json().values()) == [guest, "active", "", "", "Hello"]

    simulator.control("PUT faults", [{"api": "recurrences", "delay_ms": 4000}])
    assert call(keys_of("trial")).status_code == 200
    simulator.control("PUT faults", [{"api": "recurrences", "status": 503}])
    assert [call(payer).status_code, call(keys_of("in_grace")).status_code] == [200, 503]
    replica.kill()
    assert call(payer).status_code == (500 if start_proxy is traefik else 503)


def test_a_payer_with_no_account_downloads_through_ten_lines_of_configuration(site, terminal):
    page = section(PAGE, "A download behind nginx")
    locations = page.split("```nginx\n")[1].split("```")[0]
    assert len(locations.splitlines()) + 1 <= 10
    (site.folder / "downloads").mkdir()
    (site.folder / "downloads/game.zip").write_text("the game")
    port = free_port()
    start_nginx(site, port, f"server {{ listen 127.0.0.1:{port}; {locations.replace('/srv', str(site.folder))} }}")

    lines = [line.replace("127.0.0.1/", f"127.0.0.1:{port}/") for line in commands_in(page)]
    printed = [terminal.type(line) for line in lines]
    assert [text.strip() for text in printed[-2:]] == ["403", "200"]
    assert (site.folder / "game.zip").read_text() == "the game"


def test_a_slow_or_stale_answer_and_a_refusal_say_why_under_the_callers_ids(site, simulator):
    replica = Replica(site, simulator, cache__ttl="0s", cache__stale_wait="1200ms")
    keys = simulator.control("POST accounts/active/keys")
    replica.call("POST /v1/check", keys).check()
    simulator.control("PUT faults", [{"api": "recurrences", "hold": True}])
    trace = "4bf92f3577b34da6a3ce929d0e0e4736"
    ids = {"X-Request-Id": "0HN7Q2K9V1234:00000001", "traceparent": f"00-{trace}-00f067aa0ba902b7-01"}
    assert httpx.post(f"{replica.url}/v1/check/pro", json=keys, headers=ids).json()["stale"]
    httpx.get(f"{replica.url}/v1/gate/pro", headers=ids | {"Authorization": "Bearer secret-junk"})

    wait_for("both are logged", lambda: site.log(replica.name).count(trace) == 2)
    slow, refused = (json.loads(line) for line in site.log(replica.name).splitlines() if trace in line)
    assert (slow["request_id"], slow["trace_id"], slow["stale"]) == (ids["X-Request-Id"], trace, True)
    assert slow["database_ms"] < 1000 < slow["store_ms"] <= slow["ms"]
    assert "is not a signed verdict" in refused["detail"] and "secret-junk" not in site.log(replica.name)
