"""One caller who does too much keeps nobody else out."""

import socket

import pytest

from bench.floods import FLOODS, hammer
from harness.service import Replica


@pytest.mark.parametrize("flood", FLOODS)
def test_others_are_served_in_bounded_memory(site, simulator, flood):
    flood(site, simulator, times=1)


def test_refusals_are_logged_at_a_bounded_rate(site, simulator):
    replica = Replica(site, simulator)
    assert hammer(replica, "/favicon.ico", 4, 2) > 1000
    assert site.log(replica.name).count("not_found") < 200
    assert replica.metric("dropped_log_lines_total") > 800


@pytest.mark.parametrize(("size", "status"), [(32_000, b"200"), (33_000, b"431")])
def test_headers_have_a_limit(site, simulator, size, status):
    client = site.enter_context(socket.create_connection(("127.0.0.1", Replica(site, simulator).port), timeout=60))
    client.sendall(b"GET /healthz HTTP/1.1\r\nHost: a\r\nX-Filler: %s\r\n\r\n" % (b"x" * size))
    assert client.recv(4096).split()[1] == status
