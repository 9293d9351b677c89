"""The console in headless Chromium. With SCREENSHOTS set to a folder, pictures of each page are left there."""

import os
import re
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from harness.processes import wait_for

MARKUP = "<img src=x onerror=alert(1)>\"'&/ </h1>"
PAGES = {
    "overview": "",
    "list": "customers?entitlement=pro&status=in_grace",
    "new": "new",
    "actions": "actions",
    "grace": "customer?id=in_grace",
    "coins": "customer?id=alice",
    "locked": "customer?id=claimed",
    "preview": "action?verb=erase&id=active",
    "nobody": "customers?q=1234567890",
    "analytics": "analytics?period=week&split=market",
}


class Console:
    def __init__(self, browser):
        self.browser = browser

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def type(self, name, text):
        field = next(it for it in self.browser.find_elements(By.NAME, name) if it.is_displayed())
        field.clear()
        field.send_keys(text)

    def press(self, label):
        """Clicks the first visible button or link with this text, and waits for the next page."""
        found = self.browser.find_elements(By.XPATH, f"//*[self::button or self::a][starts-with(., '{label}')]")
        self.click(next(it for it in found if it.is_displayed()))

    def follow(self, selector):
        self.click(self.find(selector))

    def click(self, element):
        self.browser.execute_script("window.isOldPage = true")
        element.click()
        is_new = "return !window.isOldPage && document.readyState == 'complete'"
        WebDriverWait(self.browser, 30).until(lambda browser: browser.execute_script(is_new))

    def look_up(self, words):
        self.type("q", words)
        self.press("Search")

    def confirm(self, label, reason="asked for"):
        self.type("reason", reason)
        self.press(label)

    def begin_extending(self, days):
        self.browser.find_element(By.XPATH, "//summary[starts-with(., 'Extend')]").click()
        self.type("days", str(days))
        self.press("Extend")

    def text(self):
        return self.find("main").text

    def pro(self):
        return self.find("[data-name=pro]").text


@pytest.fixture
def console(browser, demo):
    browser.get(f"{demo.url}/console")
    console = Console(browser)
    console.type("token", demo.token)
    console.press("Sign in")
    return console


def test_each_status_is_told_in_plain_words(console):
    for customer, words in [
        ("active", "renews on"),
        ("in_grace", "The renewal payment failed. Access goes on"),
        ("on_hold", "the grace is over"),
        ("none", "lists no such purchase"),
        ("claimed", "another customer holds this purchase: active"),
        (" granted ", "Press review copy"),
    ]:
        console.look_up(customer)
        assert words in console.pro()


def test_markup_in_an_id_or_a_reason_stays_text(console, demo):
    console.look_up(MARKUP)
    assert "Nobody was found" in console.find("#customers").text
    console.press("New customer")
    console.type("id", MARKUP)
    console.press("Create customer")
    console.confirm("Create customer", MARKUP)
    assert console.find("h1").text == MARKUP
    assert MARKUP in console.find("#actions").text
    assert not console.browser.find_elements(By.CSS_SELECTOR, "img, script")
    view = f"GET /v1/customers/{quote(MARKUP, safe='')}"
    assert demo.call(view, token=demo.token).body["grants"]["dlc"]["reason"] == MARKUP

    console.press("Erase customer")
    assert demo.call(view, token=demo.token).status == 200
    console.confirm("Erase customer")
    assert "onerror" not in console.text()
    assert demo.call(view, token=demo.token).status == 404


def test_actions_in_the_store_ask_first(console, demo):
    console.look_up("trial")
    before = console.pro()
    console.press("Refund")
    assert all(
        words in console.find("main").text
        for words in ["cannot be undone", "no access (revoked)", "shortens the access"]
    )
    console.press("Go back")
    console.press("Refresh")
    assert console.pro() == before

    console.begin_extending(30)
    console.confirm("Extend")
    assert console.pro() != before and "by 30 days" in console.find("#actions").text
    console.press("Cancel")
    console.confirm("Cancel")
    assert "Not entitled" in console.pro() and "active → revoked" in console.find("#events").text

    console.press("Sign out")
    console.browser.get(f"{demo.url}/console/customer?id=trial")
    assert console.find("h1").text == "Sign in"
    console.type("token", demo.token)
    console.press("Sign in")
    assert console.find("h1").text == "trial"


def test_a_double_click_back_and_a_reload_extend_once_with_a_slow_store(console, demo, demo_store):
    demo_store.call("PUT /control/faults", [{"api": "change", "delay_ms": 1500}]).check()
    console.look_up("active")
    console.begin_extending(7)
    console.type("reason", "outage")
    # The driver would wait for the first click's page.
    twice = "arguments[0].click(); setTimeout(() => arguments[0].click(), 400)"
    console.browser.execute_script(twice, console.find(".confirm button"))
    wait_for("its outcome is shown", lambda: console.browser.find_elements(By.CSS_SELECTOR, ".banner.good"))
    console.browser.refresh()
    assert "Extended just now" in console.text() and not console.browser.find_elements(By.CSS_SELECTOR, "[role=alert]")
    console.browser.back()
    console.browser.refresh()
    assert "This was done just now" in console.text()
    console.type("reason", "outage")
    console.find(".confirm button").click()
    assert not console.find("[name=again]").get_property("validity")["valid"]
    assert len(demo.call("GET /v1/actions?action=extend", token=demo.token).body["actions"]) == 1


def test_a_purchase_is_given_by_keyboard_alone(console, demo):
    def press_keys(*keys):
        ActionChains(console.browser).send_keys(*keys).perform()

    def tab_to(is_it):
        for _ in range(30):
            press_keys(Keys.TAB)
            if is_it(console.browser.switch_to.active_element):
                return
        raise AssertionError("Tab never got there")

    console.look_up("claimed")
    assert "send us the receipt" in console.find("#reply").text
    tab_to(lambda element: element.text.startswith("Give them"))
    press_keys(Keys.ENTER)
    wait_for("it asks first", lambda: console.browser.find_elements(By.CSS_SELECTOR, ".confirm"))
    assert "This shortens the access of active" in console.text()
    tab_to(lambda element: element.get_attribute("name") == "reason")
    press_keys("has the receipt", Keys.ENTER)
    wait_for("it is done", lambda: console.browser.find_elements(By.CSS_SELECTOR, ".banner.good"))
    assert "Gave a purchase" in console.text()


def test_a_failing_store_shows_on_every_page_and_so_does_its_recovery(console, demo_store):
    faults = [{"api": api, "status": 403} for api in ["recurrences", "collections", "change"]]
    demo_store.call("PUT /control/faults", faults).check()
    for _ in range(3):
        console.press("Check now")
    assert "Known payers stay in until about" in console.find("[role=alert]").text
    console.look_up("active")
    console.press("Refresh")
    assert "did not answer" in console.find("[role=alert]").text and "Entitled" in console.pro()
    console.press("Stop renewal")
    console.confirm("Stop renewal")
    assert "no usable answer" in console.find("[role=alert]").text
    demo_store.call("PUT /control/faults", []).check()
    console.press("entitled")
    console.press("Check now")
    # A check changes nothing, so only a change can show that changes work again.
    [left] = console.browser.find_elements(By.CSS_SELECTOR, ".banner")
    assert "Spending and changes" in left.text
    console.look_up("active")
    console.press("Stop renewal")
    console.confirm("Stop renewal")
    console.press("entitled")
    assert not console.browser.find_elements(By.CSS_SELECTOR, ".banner")


def test_a_link_from_a_ticket_on_another_site_opens_the_page(console, demo):
    console.browser.get(f"data:text/html,<a href='{demo.url}/console/customer?id=trial'>ticket</a>")
    console.press("ticket")
    assert console.find("h1").text == "trial"


def test_a_player_is_found_from_the_overview_by_name_and_by_a_refunded_order(console, demo):
    console.follow("#tally [data-name=pro] a[href$=on_hold]")
    assert "on_hold" in console.find("#customers").text and "pro: active" not in console.find("#customers").text
    console.look_up("cosmic ot")
    console.follow("#customers a")
    assert console.find("#label").text == "Cosmic Otter"

    order_id = spend_and_refund(demo)
    console.look_up(order_id.upper())
    assert console.find("h1").text == "alice"
    # The Store has taken back the coins that were left.
    assert "\n0 of 9NSIMGEM0001 in the Store" in console.find("#consumables").text
    assert "Consume of 200" in console.find("#consumables").text and "200" in console.find("#refunds").text
    console.press("Actions")
    assert "Press review copy" in console.find("main").text


def spend_and_refund(demo):
    """By the demo's own tour. Gives the order's id."""
    for line in demo.tour.splitlines():
        if line.startswith("  curl"):
            subprocess.run(f"{line} --noproxy '*' --fail", shell=True, check=True, capture_output=True)

    def refunds():
        return demo.call("GET /v1/customers/alice", token=demo.token).body["refunds"]

    wait_for("the refund is read", refunds)
    return re.findall(r'"orderId":"(.*?)"', Path(re.findall(r"@(\S+refund.json)", demo.tour)[0]).read_text())[0]


@pytest.mark.parametrize("width", [1100, 375])
def test_pages_fit_the_screen(console, demo, width):
    def resize(height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        console.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    spend_and_refund(demo)
    for name, path in PAGES.items():
        resize(600)
        console.browser.get(f"{demo.url}/console/{path}")
        assert console.find("html").get_property("scrollWidth") <= width
        assert not console.browser.find_elements(By.CSS_SELECTOR, "[role=alert]")
        if folder := os.environ.get("SCREENSHOTS"):
            resize(console.find("html").get_property("scrollHeight"))
            console.browser.save_screenshot(f"{folder}/{name}-{width}.png")
    assert console.find("svg rect").size["width"] > 0
    titles = [title.text for title in console.browser.find_elements(By.TAG_NAME, "h2")]
    assert titles == ["Active subscribers by standing", "New and renewed", "Churn by cause", "By week"]
