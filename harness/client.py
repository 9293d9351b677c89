"""JSON over one kept-alive loopback connection per thread."""

import http.client
import json
import ssl
import threading
import weakref
from dataclasses import dataclass
from typing import Any

TOKEN = "admin-token-admin-token-admin-token"


@dataclass
class Reply:
    # 0 if no answer came.
    status: int
    text: str

    def check(self) -> None:
        if not 200 <= self.status < 300:
            raise RuntimeError(f"HTTP {self.status}: {self.text}")

    @property
    def body(self) -> Any:
        self.check()
        return json.loads(self.text or "null")


class Client:
    def __init__(self, port: int, tls: ssl.SSLContext | None = None) -> None:
        self.port = port
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        self._tls = tls
        self._local = threading.local()

    def disconnect(self) -> None:
        """For a server that has been restarted, or has closed an idle connection."""
        self._local = threading.local()

    def call(self, line: str, body: Any = None, token: str | None = TOKEN) -> Reply:
        """`line` is a method and a path. Nothing is ever retried."""
        method, path = line.split(" ", 1)
        if not hasattr(self._local, "connection"):
            self._local.connection = (
                http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=self._tls)
                if self._tls
                else http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
            )
            # Closed when the client goes.
            weakref.finalize(self, self._local.connection.close)
        headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        try:
            self._local.connection.request(method, path, None if body is None else json.dumps(body).encode(), headers)
            response = self._local.connection.getresponse()
            return Reply(response.status, response.read().decode())
        except (OSError, http.client.HTTPException) as error:
            self._local.connection.close()
            return Reply(0, str(error))
