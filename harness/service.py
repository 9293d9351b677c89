"""The simulator, the demo, and replicas of the service."""

import os
import re
import subprocess
from pathlib import Path
from typing import Any

from harness.client import TOKEN, Client
from harness.postgres import Postgres
from harness.processes import ROOT, Site, free_port, is_open, wait_for

BINARY = Path(os.environ.get("BINARY", ROOT / "target/release/entitled")).resolve()
ENCRYPTION_KEY = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE="


class Simulator(Client):
    def __init__(self, site: Site, core: int | None = None) -> None:
        super().__init__(free_port())
        name = f"simulator-{self.port}"
        self.process = site.start(name, [BINARY, "simulate", "--listen", f"127.0.0.1:{self.port}"], core)
        wait_for("the simulator starts", lambda: "application_id =" in site.log(name))
        # Only what every release takes. Each test switches on the rest that it needs.
        tables = site.log(name).split("[auth.services")[0]
        self.settings = re.sub("catalog_url = .*\n", "", tables)

    def control(self, line: str, body: Any = None) -> Any:
        return self.call(line.replace(" ", " /control/", 1), body).body

    def crowd(self, prefix: str, count: int, holdings: Any) -> list[Any]:
        """Makes or changes accounts, and gives a request body with each one's keys."""
        crowd: list[Any] = []
        for first in range(0, count, 10_000):
            part = {"prefix": f"{prefix}{first}-", "count": min(10_000, count - first), "holdings": holdings}
            crowd += self.control("POST crowd", part)
        return crowd


class StartRefused(Exception):
    """Holds the log."""


class Replica(Client):
    """`settings` are named as in the manual, with two underscores for the dot: `jobs__per_second=10`."""

    def __init__(
        self,
        site: Site,
        simulator: Simulator,
        postgres: Postgres | None = None,
        core: int | None = None,
        binary: Path = BINARY,
        **settings: object,
    ) -> None:
        super().__init__(free_port())
        self.name = f"replica-{self.port}"
        self._site = site
        self._core = core
        self.binary = binary
        # A command to start it through.
        self.wrapper: list[str] = []
        self.config = site.folder / f"{self.name}.toml"
        self.config.write_text(simulator.settings)
        defaults = {
            "server__listen": f"127.0.0.1:{self.port}",
            "server__data_dir": self.name,
            "server__drain_delay": "0s",
            "auth__services__support__token": TOKEN,
            "auth__services__support__scopes": "admin",
        }
        if postgres:
            defaults |= {"database__url": postgres.url, "database__encryption_keys": ENCRYPTION_KEY}
        self.variables = {f"ENTITLED_{name.upper()}": str(value) for name, value in (defaults | settings).items()}
        self.start()

    def launch(self) -> None:
        """Does not wait until it listens."""
        self.disconnect()
        command: list[str | Path] = [*self.wrapper, self.binary, "serve", "--config", self.config]
        self.process = self._site.start(self.name, command, self._core, self.variables)

    def start(self) -> None:
        self.launch()
        wait_for("it listens or exits", lambda: is_open(self.port) or self.process.poll() is not None)
        if self.process.poll() is not None:
            raise StartRefused(self._site.log(self.name))

    def run(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        """Another command, with this replica's settings."""
        command = [self.binary, *arguments, "--config", self.config]
        variables = os.environ | self.variables
        return subprocess.run(command, cwd=self._site.folder, env=variables, capture_output=True, text=True)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def metric(self, series: str) -> float:
        found = re.search(rf"^entitled_{re.escape(series)} (.+)$", self.call("GET /metrics").text, re.MULTILINE)
        return float(found[1]) if found else 0

    def feed(self) -> list[Any]:
        events: list[Any] = []
        cursor = ""
        while (page := self.call(f"GET /v1/events?limit=1000&after={cursor}").body)["events"]:
            events += page["events"]
            cursor = page["next"]
        return events


class Demo(Client):
    def __init__(self, site: Site) -> None:
        super().__init__(free_port())
        self.process = site.start("demo", [BINARY, "demo", "--port", str(self.port)])
        wait_for("the demo starts", lambda: "That folder" in site.log("demo"))
        self.tour = site.log("demo")
        self.token = self.tour.split("Token: ")[1].split()[0]
