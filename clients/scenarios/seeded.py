"""Weeks on one family's PC, played from a seed: CLIENT_SEEDS=7, or CLIENT_SEEDS=100..120.

Two players start two builds of a game, in up to two windows, from one folder. Meanwhile the game crashes, and the disk,
the clock and the network fail. The judge knows only what was bought and what has happened. It holds each launch to:

1. A payer's yes that could be saved stands to its end, if the file can be read and the clock is right or unchanged.
2. Nobody is let in on another player's or another build's purchase, after a refund was heard of, or past the end.
3. A payer is never told no, unless another Store account is signed in.
4. A payer's open window is unlocked within seconds of a purchase in another window, and of the network's return.
5. Once a player has signed out, no window of theirs is let in, or saves them again.

On some PCs, a step of saving always fails.
"""

import os
import random
import time
from dataclasses import dataclass

from clients.scenarios.network import Network
from clients.scenarios.stage import DAY, SETTINGS, Game, Stage, sign_in
from harness.processes import wait_for
from harness.service import Replica

STEPS = 45
PLAYERS = ["ann", "bob"]
# A subscription is paid for 30 days, and has 3 of grace.
SHORTEST_YES, LONGEST_YES = 32 * DAY, 34 * DAY


def seeds() -> range:
    first, _, end = os.environ.get("CLIENT_SEEDS", "0..2").partition("..")
    return range(int(first), int(end or int(first) + 1))


@dataclass
class Owner:
    """One player in one build."""

    player: str
    network: Network
    account: str
    pays: bool = False
    # Until when a launch must say yes, and how often the clock had been changed when that was saved.
    safe_until: int = -1
    safe_clock: int = 0
    may_have_yes: bool = False
    last_online: int = 0
    was_online_with_wrong_clock: bool = False


class Household:
    def __init__(self, stage: Stage, seed: int) -> None:
        self.stage = stage
        self.dice = random.Random(seed)
        self.way = ["by key", "by token", "by token under other ids"][seed % 3]
        self.broken_step = ["rename", "flush", "", ""][seed % 4]
        self.history = [f"CLIENT_SEEDS={seed}, {self.way}, with a broken {self.broken_step or 'nothing'}"]
        stage.simulator.control("PUT options", {"query_limit": 0})
        self.networks = []
        self.owners = []
        for build in ["retail", "test"]:
            replica = Replica(stage.site, stage.simulator, limits__uncached_per_minute=0, **SETTINGS)
            self.networks.append(Network(stage.site, replica.port))
            self.owners += [Owner(player, self.networks[-1], f"{build}-{player}") for player in PLAYERS]
        for owner in self.owners:
            stage.hold(owner.account)
        self.windows: list[tuple[Owner, Game]] = []
        self.now = 0
        self.clock_error = 0
        self.clock_changes = 0
        self.disk = "good"
        self.is_online = True
        self.offline_yeses = 0

    def play(self) -> None:
        steps = {self.launch: 30, self.trade: 14, self.toggle_network: 12, self.change_disk: 9, self.change_clock: 9}
        steps |= {self.refresh: 7, self.crash: 6, self.wait: 5, self.swap_token: 4, self.close: 3, self.sign_out: 2}
        self.trade()
        for step in self.dice.choices(list(steps), list(steps.values()), k=STEPS):
            self.pass_time(5)
            step()
        # Whatever has happened, everyone's next launch on a sound PC without a network must be right.
        self.set_disk("good")
        self.clock_error, self.is_online = 0, True
        self.clock_changes += 1
        self.toggle_network()
        for owner in self.owners:
            self.launch(owner)

    def require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise AssertionError("\n".join([rule, *self.history]))

    def pick_owner(self) -> Owner:
        return self.dice.choices(self.owners, [6, 2, 2, 1])[0]

    def pass_time(self, seconds: int) -> None:
        self.now += seconds
        for network in self.networks:
            network.seconds_ahead = self.now
        for owner, game in self.windows:
            self.note_running(owner)
            game.device["clock"] = self.now + self.clock_error
            game.settle()

    def note_running(self, owner: Owner) -> None:
        if self.is_online:
            owner.last_online = self.now
            owner.was_online_with_wrong_clock |= self.clock_error != 0

    def open(self, owner: Owner, account: str) -> Game:
        device = {"service": owner.network.url, "player": owner.player, "clock": self.now + self.clock_error}
        if self.way != "by key":
            device["token"] = sign_in(owner.player)
        if self.way == "by token under other ids":
            device["player"] = f"slot of {owner.player}"
        game = self.stage.open_window(account, "pc", broken_step=self.broken_step, **device)
        game.do()
        game.set_disk_full(self.disk == "full")
        game.do("start")
        self.note_running(owner)
        return game

    def launch(self, owner: Owner | None = None) -> None:
        owner = owner or self.pick_owner()
        while len(self.windows) > self.dice.choice([0, 0, 1]):
            self.close()
        is_own_account = self.dice.random() < 0.8
        game = self.open(owner, owner.account if is_own_account else "none").settle()
        self.windows.append((owner, game))
        says = game.says("pro")
        self.history.append(f"day {self.now // DAY}: {owner.account} launches on {game.device['account']}: {says}")
        self.judge(owner, says.split()[0], is_own_account)
        if is_own_account:
            self.note_answer(owner)

    def judge(self, owner: Owner, access: str, is_own_account: bool) -> None:
        is_clock_usable = self.clock_error == 0 or owner.safe_clock == self.clock_changes
        if self.now < owner.safe_until and self.disk != "unreadable" and is_clock_usable:
            self.require(access == "Entitled", "A payer's saved yes is lost.")
            self.offline_yeses += not self.is_online
        if access == "Entitled":
            self.require(owner.may_have_yes, "Someone who has not paid is let in.")
            is_clock_sure = self.clock_error == 0 and not owner.was_online_with_wrong_clock
            self.require(not is_clock_sure or self.now < owner.last_online + LONGEST_YES, "A yes outlasts its end.")
        if owner.pays and is_own_account:
            self.require(access == "Entitled" if self.is_online else access != "NotEntitled", "A payer is told no.")

    def note_answer(self, owner: Owner) -> None:
        if not self.is_online or self.disk != "good":
            return
        if owner.pays:
            owner.safe_until, owner.safe_clock = self.now + SHORTEST_YES, self.clock_changes
        elif [other for other, _ in self.windows].count(owner) == 1:
            # Another window could still hold a yes that it has not been able to save.
            owner.may_have_yes = False

    def refresh(self) -> None:
        for owner, game in self.windows:
            self.history.append(f"{owner.account} refreshes: {game.refresh().says('pro')}")

    def trade(self) -> None:
        owner = self.pick_owner()
        verb = "refund" if owner.pays and self.dice.random() < 0.4 else "buy"
        if verb == "buy" and owner.pays:
            return
        self.history.append(f"{owner.account}: {verb}")
        self.stage.simulator.control(f"POST accounts/{owner.account}/subscription/{verb}")
        owner.pays, owner.may_have_yes, owner.safe_until = verb == "buy", True, -1
        if owner.pays and self.is_online:
            self.pass_time(5)
            self.launch(owner)
            if owner.safe_until > self.now and self.clock_error == 0:
                for game in self.windows_of(owner):
                    self.require_soon(game, "Entitled", "A window misses a purchase in another.")

    def windows_of(self, owner: Owner) -> list[Game]:
        return [game for other, game in self.windows if other is owner]

    def require_soon(self, game: Game, says: str, rule: str) -> None:
        try:
            wait_for(rule, lambda: game.says("pro").startswith(says))
        except TimeoutError:
            self.require(False, f"{rule} It says {game.says('pro')}.")

    def crash(self) -> None:
        owner = self.pick_owner()
        game = self.open(owner, owner.account)
        time.sleep(self.dice.random() ** 3 / 3)
        game.kill()
        self.history.append(f"{owner.account} launches and crashes")

    def swap_token(self) -> None:
        if self.way == "by key" or not self.windows:
            return
        owner, game = self.windows.pop()
        game.device["token"] = sign_in(next(player for player in PLAYERS if player != owner.player))
        self.history.append(f"{owner.account} gets the other's token: {game.refresh().says('pro')}")
        game.quit()

    def close(self) -> None:
        if self.windows:
            self.windows.pop(self.dice.randrange(len(self.windows)))[1].quit()

    def sign_out(self) -> None:
        if not self.windows or (len(self.windows) > 1 and self.disk != "good"):
            return
        leaving, game = self.windows.pop()
        others = [window for window in self.windows if window[0].player == leaving.player]
        game.do("sign out")
        game.quit()
        self.history.append(f"{leaving.player} signs out")
        for window in others:
            self.require_soon(window[1], "Unknown signed_out", "A window misses a sign-out in another.")
            self.windows.remove(window)
            window[1].quit()
        if others:
            self.require(f'{leaving.player}"'.encode() not in self.stage.saved_bytes(), "A window saves them again.")
        for owner in self.owners:
            if owner.player == leaving.player:
                owner.safe_until = -1

    def toggle_network(self) -> None:
        self.is_online = not self.is_online
        self.history.append(f"online: {self.is_online}")
        for network in self.networks:
            network.is_up = self.is_online
        if not self.is_online or self.clock_error != 0:
            return
        ran_out = [(owner, game) for owner, game in self.windows if game.says("pro").startswith("Unknown active")]
        self.pass_time(8)
        for owner, game in ran_out:
            if owner.pays and game.device["account"] == owner.account:
                self.require_soon(game, "Entitled", "A payer stays locked out once the network is back.")

    def change_disk(self) -> None:
        self.set_disk(self.dice.choice(["unreadable", "full"]) if self.disk == "good" else "good")

    def set_disk(self, disk: str) -> None:
        self.disk = disk
        self.history.append(f"the disk is {disk}")
        self.stage.set_readable(disk != "unreadable")
        for _, game in self.windows:
            game.set_disk_full(disk == "full")

    def change_clock(self) -> None:
        self.clock_error = 0 if self.clock_error else self.dice.choice([-9000, -60, -1, 1, 365]) * DAY
        self.clock_changes += 1
        self.history.append(f"the clock is {self.clock_error // DAY} days ahead")
        self.pass_time(0)

    def wait(self) -> None:
        self.pass_time(self.dice.choice([1, 3, 10, 40]) * DAY)


class Seeded(Stage):
    def test_weeks_on_one_pc_break_no_rule(self) -> None:
        offline_yeses = 0
        for seed in seeds():
            with self.subTest(seed=seed):
                household = Household(self, seed)
                household.play()
                offline_yeses += household.offline_yeses
            self.doCleanups()
            self.setUp()
        print(f"({offline_yeses} launches rested on a saved yes)", end="", flush=True)
