"""Connections to the service, and from it to Microsoft."""

import resource
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from harness.client import Client
from harness.nginx import make_certificate, start_nginx
from harness.processes import free_port, wait_for
from harness.service import Replica

TCP_ESTABLISHED = 1


def test_http_2_is_used_where_it_is_offered(site, simulator, monkeypatch):
    make_certificate(site.folder)
    port, log = free_port(), site.folder / "protocols.log"
    start_nginx(
        site,
        port,
        f"""log_format protocol '$server_protocol $connection';
        server {{
            listen 127.0.0.1:{port} ssl http2;
            ssl_certificate {site.folder}/fullchain.pem;
            ssl_certificate_key {site.folder}/privkey.pem;
            access_log {log} protocol;
            location / {{ proxy_pass {simulator.url}; }}
        }}""",
    )
    monkeypatch.setenv("SSL_CERT_FILE", str(site.folder / "fullchain.pem"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    replica = Replica(site, simulator, microsoft__purchase_url=f"https://127.0.0.1:{port}/purchase")
    first, *others = simulator.crowd("user", 21, {"subscriptions": [{}]})
    replica.call("POST /v1/check/pro", first).check()
    simulator.control("PUT faults", [{"delay_ms": 200}])
    with ThreadPoolExecutor(20) as pool:
        assert all(pool.map(lambda keys: replica.call("POST /v1/check/pro", keys).body["entitled"], others))
    [only_connection] = set(log.read_text().splitlines())
    assert only_connection.startswith("HTTP/2.0")


def test_idle_connections_beyond_a_low_soft_limit_on_open_files_lock_nobody_out(site, simulator):
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
    replica = Replica(site, simulator)
    replica.kill()
    replica.wrapper = ["prlimit", "--nofile=1024:"]
    replica.start()
    for _ in range(1050):
        idle = site.enter_context(socket.create_connection(("127.0.0.1", replica.port), timeout=60))
        idle.sendall(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
        assert idle.recv(4096).startswith(b"HTTP/1.1 200")
    keys = simulator.control("POST accounts/active/keys", {})
    assert Client(replica.port).call("POST /v1/check/pro", keys).body["entitled"]


def test_a_client_that_stops_reading_is_dropped(site, simulator):
    replica = Replica(site, simulator, server__client_timeout="1s")
    deaf = site.enter_context(socket.create_connection(("127.0.0.1", replica.port)))
    deaf.sendall(b"GET /openapi.json HTTP/1.1\r\nHost: a\r\n\r\n" * 200)

    def is_dropped():
        with suppress(OSError):
            deaf.send(b"\r\n", socket.MSG_DONTWAIT)
        return deaf.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] != TCP_ESTABLISHED

    wait_for("it is dropped", is_dropped)
