"""Starting processes, and being sure that they end."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
Process = subprocess.Popen[bytes]
_ports_given_out: set[int] = set()


class Site(ExitStack):
    """A temporary folder, and everything that was started in it."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="entitled-")))
        # Started by root, PostgreSQL and nginx's workers run as other users.
        self.folder.chmod(0o755)

    def start(
        self,
        name: str,
        command: Sequence[str | Path],
        core: int | None = None,
        variables: Mapping[str, str] | None = None,
    ) -> Process:
        """Output goes to NAME.log in the folder."""
        pinned = [] if core is None else ["taskset", "--cpu-list", str(core)]
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                [*pinned, *command],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(variables or {})},
            )
        self.callback(stop, process)
        return process

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()


def stop(process: Process) -> None:
    process.terminate()
    try:
        process.wait(15)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def free_port() -> int:
    """Below the range of outgoing connections, which could take it while its server restarts."""
    # Test programs that run side by side each have a slot, so that they never pick the same port.
    slot = os.environ.get("PORT_SLOT")
    first = 20000 + (int(slot) * 2000 if slot else os.getpid() % 100 * 100)
    for port in range(first, 32000):
        with socket.socket() as probe:
            if port not in _ports_given_out and probe.connect_ex(("127.0.0.1", port)) != 0:
                _ports_given_out.add(port)
                return port
    raise RuntimeError("no port is free")


def wait_for(what: str, condition: Callable[[], Any], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"never happened: {what}")
        time.sleep(0.05)


def is_open(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for_port(port: int) -> None:
    wait_for(f"port {port} opens", lambda: is_open(port))


def program(name: str, package: str) -> str:
    """The path of a program that a Debian package brings."""
    postgres = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    path = shutil.which(name, path=os.pathsep.join([*postgres, os.environ["PATH"], "/usr/sbin"]))
    return path or sys.exit(f"{name} is needed: apt-get install {package}")


def resident_bytes(process: Process, field: str = "VmRSS") -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) * 1024


def stolen_seconds() -> float:
    """Of all cores: how long a virtual machine has wanted one, and its host has given it to another."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def cpu_seconds(pid: int) -> float:
    """With that of its children that have ended. A process that has ended itself has none."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    except (FileNotFoundError, ProcessLookupError):
        return 0
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
