"""The manual's commands, typed into sh or PowerShell as they stand."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from harness.processes import Process, Site, is_open, wait_for

SHELLS = ["sh", "pwsh"]
# The commands that keep running, each of which has a terminal to itself, and their usual ports.
SERVERS = {"entitled simulate": 8081, "entitled serve": 8080, "python credits.py": 8082, "node api.mjs": 8082}


def invocation(shell: str, script: str) -> list[str]:
    if shell == "sh":
        return ["sh", "-c", script]
    pwsh = os.environ.get("PWSH") or shutil.which("pwsh") or sys.exit("PowerShell is needed: set PWSH")
    return [pwsh, "-NoProfile", "-NonInteractive", "-Command", script]


def commands_in(markdown: str) -> list[str]:
    blocks = re.findall(r"^ *```sh\n(.*?)^ *```", markdown, re.MULTILINE | re.DOTALL)
    return [line.strip() for block in blocks for line in block.splitlines() if line.strip()]


def section(page: Path, heading: str) -> str:
    return page.read_text().split(f"# {heading}\n")[1].split("\n#")[0]


class Terminal:
    def __init__(self, site: Site, shell: str, folder: Path, variables: Mapping[str, str] | None = None) -> None:
        self._site = site
        self._shell = shell
        self.folder = folder
        self.variables = {**os.environ, "POWERSHELL_TELEMETRY_OPTOUT": "1", "POWERSHELL_UPDATECHECK": "Off"}
        self.variables |= variables or {}
        self._servers: dict[str, Process] = {}
        site.callback(self.stop_all)

    def type(self, line: str) -> str:
        """Gives what the command prints, which must succeed."""
        command = invocation(self._shell, line)
        server = next((name for name in SERVERS if name in line), None)
        if server:
            return self._start(server, command)
        done = subprocess.run(command, cwd=self.folder, env=self.variables, capture_output=True, text=True)
        if done.returncode != 0:
            raise RuntimeError(f"{line}\n{done.stdout}{done.stderr}")
        return done.stdout

    def replies_to(self, lines: list[str]) -> list[Any]:
        """Types each line, and gives the JSON that those with curl have printed."""
        printed = [(line, self.type(line)) for line in lines]
        return [json.loads(text) for line, text in printed if line.startswith("curl") and text]

    def _start(self, server: str, command: list[str]) -> str:
        port = SERVERS[server]
        self.stop(server)
        if is_open(port):
            raise RuntimeError(f"the manual's commands need port {port}, which another program has")
        with (self._site.folder / f"{server}.log").open("wb") as log:
            process = subprocess.Popen(
                command, cwd=self.folder, env=self.variables, stdout=log, stderr=log, start_new_session=True
            )
        self._servers[server] = process
        wait_for(f"{server} listens or exits", lambda: is_open(port) or process.poll() is not None)
        if process.poll() is not None:
            raise RuntimeError(self._site.log(server))
        return ""

    def stop(self, server: str) -> None:
        if process := self._servers.pop(server, None):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            wait_for("its port is free", lambda: not is_open(SERVERS[server]))

    def stop_all(self) -> None:
        for server in list(self._servers):
            self.stop(server)
