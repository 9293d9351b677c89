"""A service, a network and games on PCs, for one scenario."""

import base64
import hmac
import json
import os
import platform
import resource
import subprocess
import sys
import time
import unittest
from pathlib import Path
from typing import Any

from clients.scenarios.network import Network
from harness.processes import ROOT, Site, wait_for
from harness.service import Replica, Simulator

BUILT = ROOT / "target/clients"
# The sanitizers of g++ 12 fail at random under the address layouts of newer kernels.
FIXED_LAYOUT = ["setarch", platform.machine(), "--addr-no-randomize"]
# Otherwise root could read a file that its owner cannot.
AS_A_PLAYER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
# With these, .NET needs no files of its own, and so runs on a full disk.
DOTNET_VARIABLES = {"DOTNET_EnableDiagnostics": "0", "DOTNET_EnableWriteXorExecute": "0"}
# Steps of saving that fail for good on some PCs, with the error and the system calls that give it.
RENAMES = "rename,renameat,renameat2,link,linkat"
BROKEN_STEPS = {
    "rename": ["EXDEV", RENAMES],
    "flush": ["EIO", "fsync,fdatasync"],
    "rename and delete": ["EPERM", f"{RENAMES},unlink,unlinkat"],
}
HOUR, DAY = 3600, 86400
TICKETS, CHECK = "GET /v1/tickets", "POST /v1/check"
LINK, READ = "PUT /v1/customers/me/keys", "GET /v1/customers/me/entitlements"
APIS = ["recurrences", "collections"]
SIGN_IN_SECRET = "sign-in-secret-sign-in-secret-sign-in"
SETTINGS: dict[str, Any] = {
    "cache__ttl": "0s",
    "cache__empty_ttl": "0s",
    "consumables__products": "9NSIMGEM0001",
    "auth__players__issuer": "studio",
    "auth__players__audience": "game",
    "auth__players__hs256_secret": SIGN_IN_SECRET,
}


def sign_in(player: str, **further_claims: object) -> str:
    def encode(data: bytes) -> str:
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    claims = {"iss": "studio", "aud": "game", "sub": player, "exp": int(time.time()) + 3600} | further_claims
    signed = ".".join(encode(json.dumps(part).encode()) for part in [{"alg": "HS256"}, claims])
    return f"{signed}.{encode(hmac.digest(SIGN_IN_SECRET.encode(), signed.encode(), 'sha256'))}"


class Game:
    """One launch. `device` is what the game's program reads: the Store account, the clock and so on."""

    def __init__(self, command: list[str], device: dict[str, Any], folder: Path) -> None:
        self.device = device
        variables = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        self._process = subprocess.Popen(
            [*AS_A_PLAYER, *command],
            cwd=folder,
            env=variables | DOTNET_VARIABLES,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # Python ignores the signal for a file that is too large. So must the game, to get an error instead.
            restore_signals=False,
        )

    def do(self, command: str = "look") -> Any:
        print(json.dumps(self.device | {"do": command}), file=self._process.stdin, flush=True)
        # Mono writes its own warnings there too.
        return json.loads(next(line for line in self._process.stdout or [] if line.startswith("{")))

    def settle(self) -> "Game":
        wait_for("the client has asked", lambda: not self.do()["asking"])
        return self

    def refresh(self) -> "Game":
        self.do("refresh")
        return self.settle()

    def outcome_of_refresh(self) -> str:
        self.do("refresh")
        wait_for("the refresh has an outcome", lambda: self.do()["outcome"])
        return str(self.do()["outcome"])

    def balances(self) -> Any:
        self.do("balances")
        wait_for("the balances are read", lambda: "balances" in self.do())
        return self.do()["balances"]

    def set_disk_full(self, is_full: bool) -> None:
        limit = 100 if is_full else resource.RLIM_INFINITY
        resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    def pass_time(self, seconds: int) -> "Game":
        self.device["clock"] += seconds
        self.do()
        return self

    def says(self, entitlement: str) -> str:
        """The access, the status and the problem, such as "Entitled active"."""
        return " ".join(filter(None, self.do()[entitlement]))

    def values(self, entitlement: str, *names: str) -> list[Any]:
        values = self.do()[f"{entitlement} values"]
        return [values[name] for name in names]

    def kill(self) -> None:
        self._process.kill()
        self._process.communicate()

    def quit(self) -> None:
        """Fails if a sanitizer has found something."""
        if self._process.returncode is None:
            # Mono can wait up to a minute for a thread of its pool.
            self._process.communicate(timeout=90)
            if self._process.returncode != 0:
                raise RuntimeError(f"the game exited with {self._process.returncode}")


class Stage(unittest.TestCase):
    game: list[str]
    example: list[str]
    # The name of the folders in `saved/` with this language's files.
    language: str

    def setUp(self) -> None:
        self.site = self.enterContext(Site())
        self.simulator = Simulator(self.site)
        self.replica = Replica(self.site, self.simulator, **SETTINGS)
        self.network = Network(self.site, self.replica.port)
        self._running: dict[str, Game] = {}

    def start(self, account: str, pc: str = "pc", **device: Any) -> Game:
        """Quits the game that runs on that PC, and starts it again."""
        if pc in self._running:
            self._running[pc].quit()
        game = self._running[pc] = self.open_window(account, pc, **device)
        self.network.take_requests()
        game.do("start")
        return game

    def open_window(self, account: str, pc: str = "pc", **device: Any) -> Game:
        """Another process on that PC, whose client has not been started."""
        defaults = {
            "service": self.network.url,
            "simulator": self.simulator.url,
            "folder": str(self.site.folder / pc),
            "player": "../\u00e4: 1",
            "token": "",
            "service_id": "",
            "ca_file": "",
            "proxy": "",
            "clock": 0,
            "purchase": "works",
            "collections": "works",
        }
        broken = BROKEN_STEPS.get(device.get("broken_step", ""))
        refusing = [sys.executable, str(Path(__file__).with_name("refusing.py")), *broken] if broken else []
        game = Game(refusing + self.game, defaults | {"account": account} | device, self.site.folder)
        self.addCleanup(game.quit)
        return game

    def launch(self, account: str, pc: str = "pc", **device: Any) -> Game:
        return self.start(account, pc, **device).settle()

    def signed_in(self, account: str, pc: str = "pc", **device: Any) -> Game:
        return self.launch(account, pc, **{"player": "alice", "token": sign_in("alice")} | device)

    def saved_files(self) -> list[Path]:
        return list((self.site.folder / "pc").glob("*.json"))

    def saved_bytes(self) -> bytes:
        return b"".join(file.read_bytes() for file in (self.site.folder / "pc").iterdir())

    def set_readable(self, is_readable: bool) -> None:
        for file in self.saved_files():
            file.chmod(0o600 if is_readable else 0)

    def assert_quiet(self, game: Game) -> None:
        self.network.take_requests()
        # The client looks at its clock four times a second.
        time.sleep(0.7)
        assert (self.network.requests, game.do()["asking"]) == ([], False)

    def hold(self, account: str, **holdings: Any) -> None:
        self.simulator.control(f"PUT accounts/{account}", holdings)

    def fail_store(self, *apis: str, **reply: Any) -> None:
        self.simulator.control("PUT faults", [{"api": api} | (reply or {"status": 503}) for api in apis])

    def restart_service(self, **settings: object) -> None:
        self.replica.kill()
        self.replica.variables |= {f"ENTITLED_{name.upper()}": str(value) for name, value in settings.items()}
        self.replica.start()
