"""What lies between a game and the service. It counts the requests, and can fail as networks do."""

import http.client
import re
import threading
from collections.abc import Callable
from datetime import datetime, timedelta
from email.utils import format_datetime, formatdate, parsedate_to_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness.processes import Site

# A status, headers and a body.
Response = tuple[int, dict[str, str], bytes]


class Network(ThreadingHTTPServer):
    def __init__(self, site: Site, service_port: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.service_port = service_port
        self.requests: list[str] = []
        self.is_up = True
        # Requests with these methods never arrive.
        self.lost_methods: list[str] = []
        # Answers in place of the service.
        self.impostor: Response | None = None
        self.rewrite: Callable[[bytes], bytes] = lambda body: body
        # How far the service seems to be in the future.
        self.seconds_ahead = 0
        # Requests wait while this is clear.
        self.is_flowing = threading.Event()
        self.is_flowing.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        site.callback(self.server_close)
        site.callback(self.shutdown)
        site.callback(self.is_flowing.set)

    def take_requests(self) -> list[str]:
        taken, self.requests = self.requests, []
        return taken

    def move_dates(self, headers: dict[str, str], body: bytes) -> tuple[dict[str, str], bytes]:
        ahead = timedelta(seconds=self.seconds_ahead)

        def moved(date: re.Match[bytes]) -> bytes:
            return (datetime.fromisoformat(date[0].decode()) + ahead).isoformat().encode()

        date = format_datetime(parsedate_to_datetime(headers["date"]) + ahead, usegmt=True)
        return headers | {"date": date}, re.sub(rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d", moved, body)

    def handle_error(self, *_: object) -> None:
        """A game that quits hangs up."""


class Handler(BaseHTTPRequestHandler):
    server: Network
    # Some HTTP stacks wait for "100 Continue", which needs this version.
    protocol_version = "HTTP/1.1"

    def relay(self) -> None:
        self.close_connection = True
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.is_flowing.wait()
        self.server.requests.append(f"{self.command} {self.path.split('?')[0]}")
        if not self.server.is_up or self.command in self.server.lost_methods:
            return
        # Some firewalls do this, so every scenario has one.
        firewall: Response | None = None if self.headers["user-agent"] else (403, {}, b"No User-Agent")
        status, headers, reply = firewall or self.server.impostor or self.ask_service(body)
        self.send_response_only(status)
        for name, value in (headers | {"content-length": str(len(reply)), "connection": "close"}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply)

    def ask_service(self, body: bytes) -> Response:
        service = http.client.HTTPConnection("127.0.0.1", self.server.service_port)
        try:
            headers = {name: value for name, value in self.headers.items() if name.lower() == "authorization"}
            service.request(self.command, self.path, body, headers)
            response = service.getresponse()
            headers, reply = self.server.move_dates(dict(response.getheaders()), response.read())
            return response.status, headers, self.server.rewrite(reply)
        except OSError:
            return 502, {"date": formatdate(usegmt=True)}, b"<h1>Bad Gateway</h1>"
        finally:
            service.close()

    do_GET = do_POST = do_PUT = relay
