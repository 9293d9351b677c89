"""A service, a network and games on PCs, for one scenario."""

import base64
import hmac
import json
import platform
import subprocess
import time
import unittest
from typing import Any

from clients.scenarios.network import Network
from harness.processes import ROOT, Site, wait_for
from harness.service import Replica, Simulator

BUILT = ROOT / "target/clients"
# The sanitizers of g++ 12 fail at random under the address layouts of newer kernels.
FIXED_LAYOUT = ["setarch", platform.machine(), "--addr-no-randomize"]
SIGN_IN_SECRET = "sign-in-secret-sign-in-secret-sign-in"
SETTINGS: dict[str, Any] = {
    "cache__ttl": "0s",
    "cache__empty_ttl": "0s",
    "auth__players__issuer": "studio",
    "auth__players__audience": "game",
    "auth__players__hs256_secret": SIGN_IN_SECRET,
}


def sign_in(player: str) -> str:
    def encode(data: bytes) -> str:
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    claims = {"iss": "studio", "aud": "game", "sub": player, "exp": int(time.time()) + 3600}
    signed = ".".join(encode(json.dumps(part).encode()) for part in [{"alg": "HS256"}, claims])
    return f"{signed}.{encode(hmac.digest(SIGN_IN_SECRET.encode(), signed.encode(), 'sha256'))}"


class Game:
    """One launch. `device` is what the game's program reads: the Store account, the clock and so on."""

    def __init__(self, command: list[str], device: dict[str, Any]) -> None:
        self.device = device
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def do(self, command: str = "look") -> Any:
        print(json.dumps(self.device | {"do": command}), file=self._process.stdin, flush=True)
        return json.loads(next(iter(self._process.stdout or [])))

    def settle(self) -> "Game":
        wait_for("the client has asked", lambda: not self.do()["asking"])
        return self

    def refresh(self) -> "Game":
        self.do("refresh")
        return self.settle()

    def pass_time(self, seconds: int) -> "Game":
        self.device["clock"] += seconds
        self.do()
        return self

    def says(self, entitlement: str) -> str:
        """The access, the status and the problem, such as "Entitled active"."""
        return " ".join(filter(None, self.do()[entitlement]))

    def quit(self) -> None:
        """Fails if a sanitizer has found something."""
        if self._process.returncode is None:
            self._process.communicate(timeout=30)
            if self._process.returncode != 0:
                raise RuntimeError(f"the game exited with {self._process.returncode}")


class Stage(unittest.TestCase):
    game: list[str]
    example: list[str]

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
        defaults = {
            "service": self.network.url,
            "simulator": self.simulator.url,
            "folder": str(self.site.folder / pc),
            "player": "../\u00e4: 1",
            "token": "",
            "clock": 0,
            "purchase": "works",
            "collections": "works",
        }
        game = self._running[pc] = Game(self.game, defaults | {"account": account} | device)
        self.addCleanup(game.quit)
        self.network.take_requests()
        game.do("start")
        return game

    def launch(self, account: str, pc: str = "pc", **device: Any) -> Game:
        return self.start(account, pc, **device).settle()

    def hold(self, account: str, **holdings: Any) -> None:
        self.simulator.control(f"PUT accounts/{account}", holdings)

    def fail_store(self, *apis: str, **reply: Any) -> None:
        self.simulator.control("PUT faults", [{"api": api} | (reply or {"status": 503}) for api in apis])

    def restart_service(self, **settings: object) -> None:
        self.replica.kill()
        self.replica.variables |= {f"ENTITLED_{name.upper()}": str(value) for name, value in settings.items()}
        self.replica.start()
