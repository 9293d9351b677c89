import pytest

from harness.processes import Site
from harness.service import Demo, Simulator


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
