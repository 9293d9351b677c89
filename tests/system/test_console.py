"""The console in headless Chromium. With SCREENSHOTS set to a folder, pictures of each page are left there."""

import os
from urllib.parse import quote

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from harness.processes import program

MARKUP = "<img src=x onerror=alert(1)>\"'&/ </h1>"
QUIET = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"


class Console:
    def __init__(self, browser, demo):
        self.browser, self.demo = browser, demo
        browser.get(f"{demo.url}/console")
        self.type("token", demo.token)
        self.press("Sign in")

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def type(self, name, text):
        field = next(it for it in self.browser.find_elements(By.NAME, name) if it.is_displayed())
        field.clear()
        field.send_keys(text)

    def press(self, label):
        """Clicks the first visible button or link with this text, and waits for the next page."""
        found = self.browser.find_elements(By.XPATH, f"//*[self::button or self::a][starts-with(., '{label}')]")
        self.browser.execute_script("window.isOldPage = true")
        next(it for it in found if it.is_displayed()).click()
        is_new = "return !window.isOldPage && document.readyState == 'complete'"
        WebDriverWait(self.browser, 30).until(lambda browser: browser.execute_script(is_new))

    def look_up(self, customer):
        self.press("Customers")
        self.type("id", customer)
        self.press("Look up")

    def pro(self):
        return self.find("[data-name=pro]").text


@pytest.fixture
def console(demo):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium", "chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for argument in ["--headless", "--disable-gpu", *QUIET.split(), *(["--no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver", "chromium-driver"))) as browser:
        yield Console(browser, demo)
        assert not [line for line in browser.get_log("browser") if line["source"] in ("security", "javascript")]


def test_each_status_is_told_in_plain_words(console):
    for customer, words in [
        ("active", "renews on"),
        ("in_grace", "The renewal payment failed. Access goes on"),
        ("on_hold", "the grace is over"),
        ("none", "another account is signed in"),
        ("claimed", "another customer holds this purchase: active"),
        (" granted ", "Press review copy"),
    ]:
        console.look_up(customer)
        assert words in console.pro()


def test_markup_in_an_id_or_a_reason_stays_text(console, demo):
    console.look_up(MARKUP)
    assert "No such customer" in console.find("[role=alert]").text
    console.find("summary").click()
    console.type("reason", MARKUP)
    console.press("Grant")
    assert console.find("h1").text == MARKUP
    assert MARKUP in console.find("#actions").text
    assert not console.browser.find_elements(By.CSS_SELECTOR, "img, script")
    view = f"GET /v1/customers/{quote(MARKUP, safe='')}"
    assert demo.call(view, token=demo.token).body["grants"]["dlc"]["reason"] == MARKUP

    console.press("Erase customer")
    assert demo.call(view, token=demo.token).status == 200
    console.press("Erase customer")
    assert demo.call(view, token=demo.token).status == 404


def test_actions_in_the_store_ask_first(console):
    console.look_up("trial")
    before = console.pro()
    console.press("Refund")
    assert "cannot be undone" in console.find("main").text
    console.press("Go back")
    console.press("Refresh")
    assert console.pro() == before

    console.press("Extend")
    console.type("days", "30")
    console.press("Extend")
    assert console.pro() != before and "by 30 days" in console.find("#actions").text
    console.press("Cancel")
    console.press("Cancel")
    assert "Not entitled" in console.pro() and "active → revoked" in console.find("#events").text

    console.press("Sign out")
    console.browser.get(f"{console.demo.url}/console/customer?id=trial")
    assert console.find("h1").text == "Sign in"


@pytest.mark.parametrize("width", [1100, 375])
def test_pages_fit_the_screen(console, width):
    def resize(height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        console.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    for name, path in [("grace", "customer?id=in_grace"), ("active", "customer?id=active"), ("analytics", "analytics")]:
        resize(600)
        console.browser.get(f"{console.demo.url}/console/{path}")
        assert console.find("html").get_property("scrollWidth") <= width
        assert console.find("svg rect").size["width"] > 0
        if folder := os.environ.get("SCREENSHOTS"):
            resize(console.find("html").get_property("scrollHeight"))
            console.browser.save_screenshot(f"{folder}/{name}-{width}.png")
    titles = [title.text for title in console.browser.find_elements(By.TAG_NAME, "h2")]
    assert titles == ["Active subscribers by standing", "New and renewed", "Churn by cause"]
