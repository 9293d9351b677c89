import os
import re

import pytest
from selenium import webdriver

from harness.client import Client
from harness.processes import Site, program
from harness.service import BINARY, Demo, Simulator
from harness.shells import SHELLS, Terminal

QUIET = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture
def site():
    with Site() as site:
        yield site


@pytest.fixture
def simulator(site):
    return Simulator(site)


@pytest.fixture
def demo(site):
    return Demo(site)


@pytest.fixture
def demo_store(site, demo):
    return Client(int(re.search(r"Store at \S+:(\d+)\.", site.log("demo"))[1]))


@pytest.fixture(params=SHELLS)
def terminal(request, site):
    (site.folder / "entitled").symlink_to(BINARY)
    return Terminal(site, request.param, site.folder, {"PATH": f"{site.folder}:{os.environ['PATH']}"})


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium", "chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for argument in ["--headless", "--disable-gpu", *QUIET.split(), *(["--no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver", "chromium-driver"))) as browser:
        yield browser
        assert not [line for line in browser.get_log("browser") if line["source"] in ("security", "javascript")]
