"""The TypeScript client in headless Chromium: the example app against the demo, and a page of another origin."""

import os
import re

import pytest
from selenium.webdriver.common.by import By

from harness.processes import ROOT, free_port, stop, wait_for, wait_for_port
from harness.service import Replica

PACKAGE = ROOT / "clients/typescript"
# A second window holds the lock for good, and this device's clock is years ahead.
ACROSS_ORIGINS = """
const [address, done] = arguments;
const { EntitledClient, simulatorKeys, systemClock, webStore } = await import("/dist/client/index.js");
await new Promise((isHeld) => navigator.locks.request("entitled", () => new Promise(isHeld)));
const clock = { ...systemClock, now: () => Date.now() + 4000 * 86400e3 };
const keys = simulatorKeys("/simulator", "active");
const client = new EntitledClient({ address, keys, fetch, store: webStore(window), clock });
await client.start();
await client.wait();
while (!localStorage.getItem("entitled player")) await new Promise((resolve) => setTimeout(resolve, 50));
client.stop();
done(client.get("pro"));
"""


def serve_app(site, service, simulator):
    port = free_port()
    variables = {"PORT": str(port), "SERVICE": service, "SIMULATOR": simulator}
    site.start("app", ["env", "--chdir", PACKAGE, "node", "build/examples/app/serve.js"], variables=variables)
    wait_for_port(port)
    return f"http://127.0.0.1:{port}"


class App:
    def __init__(self, browser, url):
        self.browser, self.url = browser, url

    def open(self, account):
        self.browser.get(f"{self.url}/examples/app/?account={account}")

    def part(self, name):
        return self.browser.find_element(By.ID, name)

    def shows(self, is_unlocked, advice):
        def has_both():
            return self.part("count").is_enabled() == is_unlocked and re.search(advice, self.part("advice").text)

        wait_for(f"the page shows {is_unlocked}, {advice}", has_both)


@pytest.fixture
def app(site, browser, demo, demo_store):
    return App(browser, serve_app(site, demo.url, demo_store.url))


def test_the_page_unlocks_and_advises_by_status(app, demo_store):
    for account, is_unlocked, advice in [
        ("active", True, "^$"),
        ("renewing", True, "^$"),
        ("in_grace", True, "payment method"),
        ("on_hold", False, "payment method"),
        ("pending", False, "not started"),
        ("expired", False, "Get Pro"),
        ("revoked", False, "Get Pro"),
    ]:
        app.open(account)
        app.shows(is_unlocked, advice)
    demo_store.call("PUT /control/faults", [{"api": "keys", "status": 401}]).check()
    app.open("trial")
    app.shows(False, "sign in to the Microsoft Store")


def test_a_purchase_is_restored_and_stays_while_the_store_is_down(app, demo_store):
    app.open("none")
    app.shows(False, "Get Pro")
    demo_store.call("POST /control/accounts/none/subscription/buy").check()
    app.part("restore").click()
    wait_for("it is restored", lambda: app.part("result").text == "Your purchase is restored.")
    app.part("count").click()
    assert app.part("result").text == "6 words"
    if folder := os.environ.get("SCREENSHOTS"):
        app.browser.save_screenshot(f"{folder}/app.png")

    demo_store.call("PUT /control/faults", [{"api": api, "status": 503} for api in ["recurrences", "collections"]])
    app.open("none")
    app.shows(True, "^$")
    app.open("trial")
    app.shows(False, "could not check")


def test_the_page_shows_a_price_buys_warns_of_paying_twice_and_is_still_unlocked_offline(app, demo):
    def press(text):
        button = (By.XPATH, f"//button[. = '{text}']")
        wait_for(f"there is a button {text}", lambda: app.browser.find_elements(*button))
        app.browser.find_element(*button).click()

    def warns(text):
        wait_for(f"the page warns: {text}", lambda: text in app.part("warning").text)

    app.open("none")
    app.shows(False, "Get Pro")
    press("Pro, monthly: $4.99 a month")
    wait_for("it is bought", lambda: app.part("result").text == "Thank you!")
    app.shows(True, "^$")

    press("Pro, yearly: $39.99 a year")
    warns("you would pay twice")
    link = app.part("warning").find_element(By.TAG_NAME, "a")
    assert link.get_attribute("href") == "https://account.microsoft.com/services"
    if folder := os.environ.get("SCREENSHOTS"):
        app.browser.save_screenshot(f"{folder}/paying-twice.png")
    press("Buy anyway")
    warns("You are paying for two plans")

    stop(demo.process)
    app.open("none")
    app.shows(True, "^$")


def test_a_page_asks_across_origins_by_the_services_clock_and_saves_beside_a_window_that_hangs(
    site, browser, simulator
):
    url = serve_app(site, "", simulator.url)
    replica = Replica(site, simulator, server__cors_origins=url)

    def launch():
        browser.get(f"{url}/test/client/blank.html")
        return browser.execute_async_script(f"(async () => {{ {ACROSS_ORIGINS} }})()", replica.url)

    assert launch()["isEntitled"]
    stop(replica.process)
    answer = launch()
    assert (answer["isEntitled"], answer["problem"]) == (True, "no_connection")
