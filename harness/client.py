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
        connection = self._connection()
        headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        try:
            connection.request(method, path, None if body is None else json.dumps(body).encode(), headers)
            response = connection.getresponse()
            return Reply(response.status, response.read().decode())
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            return Reply(0, str(error))

    def _connection(self) -> http.client.HTTPConnection:
        # Another thread may disconnect meanwhile.
        local = self._local
        if not hasattr(local, "connection"):
            local.connection = (
                http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=self._tls)
                if self._tls
                else http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
            )
            weakref.finalize(self, local.connection.close)
        connection: http.client.HTTPConnection = local.connection
        return connection
