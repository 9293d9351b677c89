"""A TCP relay on loopback that can be pointed elsewhere, slowed or stalled."""

import asyncio
import threading
from contextlib import suppress

from harness.processes import Site, free_port, wait_for_port


class Relay:
    def __init__(self, site: Site, target: int) -> None:
        self.port = free_port()
        # Both apply to new connections only, as when a name moves to another server.
        self.target = target
        self.connect_seconds = 0.0
        # For everything that passes, each way.
        self.travel_seconds = 0.0
        self._accepted = 0
        self._silent_up_to = 0
        self._stopping = threading.Event()
        thread = threading.Thread(target=lambda: asyncio.run(self._serve()))
        thread.start()
        site.callback(thread.join)
        site.callback(self._stopping.set)
        wait_for_port(self.port)

    def silence_open_connections(self) -> None:
        """Neither side hears of them again, not even that the other has closed."""
        self._silent_up_to = self._accepted

    async def _serve(self) -> None:
        server = await asyncio.start_server(self._relay, "127.0.0.1", self.port)
        await asyncio.to_thread(self._stopping.wait)
        server.close()

    async def _relay(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        self._accepted += 1
        number = self._accepted
        with suppress(OSError, asyncio.CancelledError):
            await asyncio.sleep(self.connect_seconds)
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self.target)
            await asyncio.gather(self._copy(number, from_client, to_server), self._copy(number, from_server, to_client))
        to_client.close()

    async def _copy(self, number: int, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while (data := await source.read(65536)) and number > self._silent_up_to:
                await asyncio.sleep(self.travel_seconds)
                sink.write(data)
                await sink.drain()
        if number <= self._silent_up_to:
            await asyncio.Event().wait()
        sink.close()
