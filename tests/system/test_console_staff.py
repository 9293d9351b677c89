"""The console in Chromium, behind a proxy that signs staff in, and whose session can lapse."""

import http.client
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, urlsplit

import pytest
from test_console import Console

from clients.scenarios.stage import SIGN_IN_SECRET, sign_in
from harness.service import Replica


class Proxy(ThreadingHTTPServer):
    """Its sign-in is on another origin, as a real one's is: `localhost`, where the console is on 127.0.0.1."""

    def __init__(self, site, service_port):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.service_port = f"http://127.0.0.1:{self.server_port}", service_port
        self.token = None
        threading.Thread(target=self.serve_forever, daemon=True).start()
        site.callback(self.shutdown)


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        proxy, address = self.server, urlsplit(self.path)
        if address.path == "/login":
            proxy.token = sign_in("kim", email="kim@studio.example")
            self.send(302, [("location", proxy.url + parse_qs(address.query)["rd"][0])])
        elif proxy.token is None:
            self.send(302, [("location", f"http://localhost:{proxy.server_port}/login?rd={quote(self.path)}")])
        else:
            service = http.client.HTTPConnection("127.0.0.1", proxy.service_port)
            service.request(self.command, self.path, body, dict(self.headers) | {"X-Staff": proxy.token})
            reply = service.getresponse()
            self.send(reply.status, reply.getheaders(), reply.read())

    def send(self, status, headers, body=b""):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = answer


@pytest.fixture
def replica(site, simulator):
    staff = {"header": "X-Staff", "issuer": "studio", "audience": "game", "hs256_secret": SIGN_IN_SECRET}
    staff |= {"role_claim": "email", "roles__admin": "kim@studio.example", "sign_in_url": "/login?rd={page}"}
    return Replica(site, simulator, **{f"auth__staff__{name}": value for name, value in staff.items()})


@pytest.fixture
def proxy(site, replica):
    return Proxy(site, replica.port)


@pytest.fixture
def console(browser, proxy, replica, simulator):
    keys = simulator.call("POST /control/accounts/ann/subscription/buy").body
    replica.call("PUT /v1/customers/ann/keys", keys).check()
    browser.get(f"{proxy.url}/console/customer?id=ann")
    return Console(browser)


def test_a_web_plan_beside_a_store_plan_is_a_double_charge_and_the_last_to_end_is_the_cause(
    console, replica, simulator
):
    plan = "/v1/customers/ann/grants/pro/stripe"
    replica.call(f"PUT {plan}", {"reason": "web", "will_renew": True}).check()
    console.browser.refresh()
    assert "9NSIMPRO0001 renews on" in console.find("#paying-twice").text

    for verb in ["cancel", "expire"]:
        simulator.call(f"POST /control/accounts/ann/subscription/{verb}").check()
    replica.call("GET /v1/customers/ann/entitlements?max_age=0").check()
    console.press("Remove this grant")
    console.confirm("Remove this grant")
    assert "came through stripe, which was removed" in console.find("#diagnosis").text


def test_a_form_whose_token_has_expired_leads_to_the_sign_in_and_back_with_what_was_typed(console, proxy):
    console.begin_extending(9)
    proxy.token = sign_in("kim", email="kim@studio.example", exp=int(time.time()) - 3600)
    console.confirm("Extend", "an outage & more")
    console.press("Sign in again")
    assert console.find("[name=reason]").get_attribute("value") == "an outage & more"
    console.press("Extend")
    assert "Extended just now, by kim@studio.example" in console.text() and "by 9 days" in console.text()


def test_a_form_whose_session_has_lapsed_goes_through_the_sign_in_and_back_to_its_preview(console, proxy):
    console.begin_extending(9)
    proxy.token = None
    console.confirm("Extend")
    assert console.find("h1").text == "Extend?" and console.find("[name=days]").get_attribute("value") == "9"

    proxy.token = None
    console.press("Go back")
    proxy.token = None
    console.press("Refresh")
    assert console.find("h1").text == "ann" and "Extended" not in console.text()
