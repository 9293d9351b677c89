"""What is saved belongs to one player and one service, and only a newer definite answer for them replaces it."""

import hashlib
import json
import shutil
import socket
import time
from pathlib import Path

from clients.scenarios.network import Network
from clients.scenarios.stage import BROKEN_STEPS, DAY, HOUR, SETTINGS, sign_in
from harness.processes import wait_for
from harness.service import Replica

OFFLINE_YES = "Entitled active no_connection"
# The service that the files in `saved/` name.
RECORDED_AT = "https://entitled.example"


class Saving:
    def says_offline(self, account, entitlement="pro", **device):
        self.network.is_up = False
        return self.launch(account, **device).says(entitlement)

    def test_a_yes_stands_once_a_slow_clock_has_been_corrected(self):
        self.launch("active", clock=-60 * DAY)
        assert self.says_offline("active") == OFFLINE_YES
        assert self.says_offline("active", clock=-59 * DAY) == OFFLINE_YES
        assert self.says_offline("active", clock=24 * DAY) == "Unknown active no_connection"

    def test_a_yes_is_back_once_a_fast_clock_has_been_corrected(self):
        self.launch("active")
        assert self.says_offline("active", clock=365 * DAY) == "Unknown active no_connection"
        assert self.says_offline("active") == OFFLINE_YES

    def test_a_clock_that_is_corrected_only_roughly_uses_up_no_yes(self):
        self.launch("active")
        for clock in [-9000 * DAY, -60 * DAY, -HOUR]:
            assert self.says_offline("active", clock=clock) == OFFLINE_YES

    def test_an_older_no_from_another_replicas_cache_replaces_no_yes(self):
        behind = Replica(self.site, self.simulator, **SETTINGS | {"cache__ttl": "1h", "cache__empty_ttl": "1h"})
        self.network.service_port = behind.port
        assert self.launch("on_hold").says("pro") == "NotEntitled on_hold"
        # Answers are ordered by the second.
        time.sleep(1)
        self.simulator.control("POST accounts/on_hold/subscription/recover")
        self.network.service_port = self.replica.port
        assert self.launch("on_hold").says("pro") == "Entitled active"
        self.network.service_port = behind.port
        assert self.launch("on_hold").says("pro") == "Entitled active store_unavailable"
        assert self.says_offline("on_hold") == OFFLINE_YES

    def test_a_payer_on_hold_comes_back_though_another_store_account_is_signed_in(self):
        self.launch("on_hold")
        game = self.launch("none").refresh()
        assert game.values("pro", "status", "advice") == ["onhold", "mendpayment"]
        self.simulator.control("POST accounts/on_hold/subscription/recover")
        assert (game.outcome_of_refresh(), game.says("pro")) == ("gained", "Entitled active")

    def test_a_yes_whose_keys_are_refused_outlasts_another_store_accounts_no(self):
        self.launch("trial")
        self.simulator.control("DELETE accounts/trial/keys")
        game = self.launch("none").refresh()
        assert game.says("pro") == "Entitled active key_rejected"
        self.network.seconds_ahead = 40 * DAY
        assert game.pass_time(40 * DAY).refresh().says("pro") == "NotEntitled none"

    def test_a_saved_no_for_a_name_that_the_service_has_dropped_is_unknown(self):
        self.launch("none")
        self.network.rewrite = lambda body: body.replace(b'"pro"', b'"premium"')
        assert self.launch("none").says("pro") == "Unknown none unknown_entitlement"

    def test_a_clock_that_is_corrected_while_the_game_runs_does_not_stop_it_asking(self):
        self.network.is_up = False
        game = self.launch("active", clock=365 * DAY).pass_time(-365 * DAY)
        self.network.is_up = True
        game.pass_time(60)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")

    def test_another_players_token_is_not_sent_and_changes_nothing(self):
        self.signed_in("none", "bob's pc", player="bob", token=sign_in("bob"))
        for player in ["alice", "the first save slot"]:
            game = self.signed_in("active", player=player)
            game.device["token"] = sign_in("bob")
            assert (game.outcome_of_refresh(), game.says("pro")) == ("failed", "Entitled active wrong_player")
            assert self.says_offline("active", player=player, token=sign_in("alice")) == OFFLINE_YES
            self.network.is_up = True
        assert self.launch("active", player="alice", token=sign_in("bob")).says("pro") == "Entitled active wrong_player"
        assert len(self.replica.call("GET /v1/customers/bob").body["accounts"]) == 1
        assert not self.replica.call("GET /v1/customers/bob/entitlements/pro").body["entitled"]

    def test_an_answer_for_another_customer_is_not_taken_whatever_their_token_claims(self):
        self.signed_in("active")
        game = self.signed_in("none", token=sign_in("bob", nickname="alice"))
        assert game.says("pro") == "Entitled active wrong_player"

    def test_a_test_build_and_the_retail_build_share_a_folder_and_nothing_else(self):
        test = Network(self.site, self.replica.port)
        self.launch("trial", service=test.url)
        assert self.launch("owner").says("pro") == "NotEntitled none"
        test.is_up = False
        assert self.says_offline("none", service=test.url) == OFFLINE_YES
        assert self.says_offline("none", "dlc") == OFFLINE_YES

    def test_a_service_that_moves_keeps_its_answers_by_its_old_address(self):
        self.launch("active")
        moved = Network(self.site, self.replica.port)
        moved.is_up = False
        assert self.launch("active", service=moved.url, service_id=self.network.url + "/").says("pro") == OFFLINE_YES

    def test_a_second_window_overwrites_neither_a_purchase_nor_a_refund(self):
        idle = self.open_window("none")
        idle.do("start")
        idle.settle()
        for verb, expected in [("buy", OFFLINE_YES), ("refund", "Unknown revoked no_connection")]:
            # Answers are ordered by the second.
            self.network.seconds_ahead += 2
            self.simulator.control(f"POST accounts/none/subscription/{verb}")
            self.network.is_up = True
            self.launch("none").refresh()
            self.network.is_up = False
            assert idle.refresh().says("pro") == expected
            assert self.says_offline("none") == expected

    def second_window(self, account, **device):
        window = self.open_window(account, **device)
        window.do("start")
        return window.settle()

    def test_a_second_window_follows_a_purchase_and_a_sign_out_without_asking(self):
        for player, token in [("guest", ""), ("alice", sign_in("alice"))]:
            self.hold(player)
            first = self.launch(player, player=player, token=token)
            second = self.second_window(player, player=player, token=token, service_id=self.network.url)
            self.simulator.control(f"POST accounts/{player}/subscription/buy")
            signed = first.refresh().do()["signed"]
            self.network.take_requests()
            wait_for("it is unlocked", lambda window=second: "pro Entitled" in window.do()["changes"])
            assert (second.do()["signed"], self.network.requests) == (signed, [])

            first.do("sign out")
            wait_for("it is signed out", lambda window=second: window.says("pro") == "Unknown signed_out")
            assert (second.outcome_of_refresh(), second.do()["keys"], second.do()["signed"]) == ("failed", "", "")
            assert b"accounts" not in self.saved_bytes()

    def test_a_window_that_is_asking_at_a_sign_out_writes_nothing_back(self):
        first, second = self.launch("active"), self.second_window("active")
        self.network.is_flowing.clear()
        second.do("refresh")
        first.do("sign out")
        self.network.is_flowing.set()
        wait_for("it is signed out", lambda: second.says("pro") == "Unknown signed_out")
        assert b"accounts" not in self.saved_bytes()

    def test_the_next_player_gets_nothing_from_a_window_of_the_one_who_signed_out(self):
        first, second = self.launch("active"), self.second_window("active")
        first.do("sign out")
        newcomer = self.launch("none")
        assert second.refresh().says("pro") == "Unknown signed_out"
        assert newcomer.refresh().says("pro") == "NotEntitled none"

    def test_a_file_that_a_cleaner_removes_is_no_sign_out(self):
        game = self.launch("active")
        [file] = self.saved_files()
        self.second_window("none", player="another").do("sign out")
        file.unlink()
        assert game.refresh().says("pro") == "Entitled active"
        assert self.says_offline("active") == OFFLINE_YES

    def test_a_whole_draft_is_read_in_place_of_a_file_that_was_cut_short(self):
        self.launch("active").quit()
        [file] = self.saved_files()
        for draft in [file.with_suffix(".new"), file.with_suffix(".json.new")]:
            draft.write_bytes(file.read_bytes())
        file.write_bytes(file.read_bytes()[:100])
        assert [self.says_offline("active") for _ in range(2)] == [OFFLINE_YES] * 2

    def test_a_yes_is_saved_before_the_round_ends(self):
        game = self.start("active", collections="hangs")
        wait_for("it is saved", self.saved_files)
        assert game.do()["asking"]
        game.kill()
        assert self.says_offline("active") == OFFLINE_YES

    def test_the_files_of_each_release_open_whole(self):
        self.network.is_up = False
        releases = list(Path(__file__).with_name("saved").glob(f"*/{self.language}"))
        assert releases
        for release in releases:
            pc = release.parent.name
            shutil.copytree(release, self.site.folder / pc)
            files = [json.loads(file.read_bytes()) for file in release.iterdir()]
            recorded = max(file.get("services", {}).get(RECORDED_AT, file)["clock"]["now"] for file in files)
            device = {"clock": int(recorded - time.time()), "service_id": RECORDED_AT}
            # The second launch reads what the first has written in today's format.
            for _ in range(2):
                by_key = self.launch("none", pc, player="by key", **device)
                assert [by_key.says("pro"), by_key.says("dlc")] == [OFFLINE_YES] * 2
                assert by_key.do()["keys"].count("\n") == 2
                signed_in = self.signed_in("none", pc, **device)
                assert (signed_in.says("pro"), signed_in.do()["signed"].count(".")) == (OFFLINE_YES, 2)
            assert all("services" in json.loads(file.read_bytes()) for file in (self.site.folder / pc).glob("*.json"))


class DiskFaults:
    """These need Linux's own permissions and limits."""

    def test_a_file_that_cannot_be_read_is_not_replaced_and_is_read_once_it_can_be(self):
        self.launch("active").quit()
        self.set_readable(False)
        assert self.launch("none").says("pro") == "NotEntitled none"
        self.network.is_up = False
        game = self.launch("none")
        assert game.says("pro") == "Unknown no_connection"
        assert "saved_state: Cannot load the player's state" in game.do()["diagnostics"]
        self.set_readable(True)
        wait_for("it is read again", lambda: game.says("pro") == OFFLINE_YES)

    def test_a_full_disk_costs_no_saved_yes_and_a_new_one_is_saved_once_there_is_room(self):
        game = self.launch("owner")
        game.set_disk_full(True)
        self.hold("owner", subscriptions=[{}])
        assert game.outcome_of_refresh() == "gained"
        [file] = self.saved_files()
        assert b'"subscription"' not in file.read_bytes() and b'"product"' in file.read_bytes()
        game.set_disk_full(False)
        wait_for("it is saved", lambda: b'"subscription"' in file.read_bytes())

    def test_a_yes_is_saved_though_a_step_of_saving_always_fails(self):
        for step in BROKEN_STEPS:
            self.network.is_up = True
            self.launch("owner", player=step, broken_step=step)
            assert self.launch("trial", player=step, broken_step=step).refresh().do()["errors"] == []
            assert self.says_offline("none", player=step, broken_step=step) == OFFLINE_YES

    def test_a_yes_is_saved_though_the_lock_can_never_be_had(self):
        folder = self.site.folder.resolve() / "pc"
        (folder / "lock").mkdir(parents=True)
        # Node's lock is the name of a socket.
        held = self.enterContext(socket.socket(socket.AF_UNIX))
        held.bind(f"\0entitled-{hashlib.sha256(bytes(folder)).hexdigest()[:32].upper()}".ljust(108, "\0"))
        game = self.launch("active")
        wait_for("it is saved", self.saved_files)
        assert "saved_state: Cannot save" in game.do()["diagnostics"]
        assert self.says_offline("active") == OFFLINE_YES


class StartAsync:
    """Only C# has it."""

    def test_a_start_in_the_background_ends_with_the_saved_answer(self):
        self.launch("active").quit()
        self.network.is_flowing.clear()
        game = self.open_window("active")
        report = game.do("start in the background")
        assert (report["pro"], report["asking"]) == (["Entitled", "active", ""], True)
        self.network.is_flowing.set()
        assert (game.settle().values("pro", "fresh"), game.do()["changes"].count("pro Entitled")) == ([True], 1)
