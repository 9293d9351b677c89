"""Asking, by key and with a sign-in, while the network, the service or the Store fails."""

import json
import os
import re
import subprocess
import time
from base64 import urlsafe_b64decode

from clients.scenarios.stage import APIS, CHECK, DAY, HOUR, LINK, READ, TICKETS
from harness.processes import wait_for
from harness.service import Demo


class ByKey:
    def test_first_launch(self):
        self.network.is_flowing.clear()
        game = self.start("active")
        assert game.says("pro") == "Unknown"
        self.network.is_flowing.set()
        assert [game.settle().says("pro"), game.says("dlc")] == ["Entitled active"] * 2
        assert self.network.requests == [TICKETS, CHECK]
        assert sorted(game.do()["changes"]) == ["dlc Entitled", "por Unknown", "pro Entitled"]

    def test_a_payer_is_one_guest_on_every_pc_and_support_finds_the_id_in_the_diagnostics(self):
        assert self.launch("none", "free pc").do()["customer"] == ""
        game = self.launch("active")
        first = game.do()
        claims = json.loads(urlsafe_b64decode(first["signed"].split(".")[1] + "=="))
        assert claims["sub"] == first["customer"] == self.launch("active", "second pc").do()["customer"]
        assert f"Customer id: {claims['sub']}\n" in first["diagnostics"]

        game.pass_time(HOUR - 300)
        wait_for("it is renewed before it expires", lambda: game.do()["signed"] not in ["", first["signed"]])
        self.network.is_up = False
        assert self.launch("active").do()["customer"] == first["customer"]

    def test_the_guest_is_that_of_the_store_account_that_grants(self):
        payer = self.launch("active").do()["customer"]
        game = self.launch("expired").refresh()
        assert (game.says("pro"), game.do()["customer"]) == ("Entitled active", payer)

    def test_a_returning_payer_is_answered_with_no_request_and_confirmed_with_one(self):
        self.launch("active")
        self.network.is_flowing.clear()
        game = self.start("active")
        assert (game.says("pro"), self.network.requests) == ("Entitled active", [])
        self.network.is_flowing.set()
        assert (game.settle().says("pro"), self.network.requests) == ("Entitled active", [CHECK])

    def test_purchase(self):
        game = self.launch("none")
        assert game.says("pro") == "NotEntitled none"
        self.hold("none", subscriptions=[{}])
        assert game.refresh().says("pro") == "Entitled active"
        assert [change for change in game.do()["changes"] if "pro" in change] == ["pro NotEntitled", "pro Entitled"]
        self.launch("none")
        assert self.network.requests == [CHECK]

    def test_a_purchase_that_cannot_be_confirmed_is_not_a_no(self):
        game = self.launch("none")
        self.hold("none", subscriptions=[{}])
        self.fail_store(*APIS)
        assert game.refresh().says("pro") == "Unknown none store_unavailable"
        self.fail_store()
        game.pass_time(60)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")

    def test_a_refund_is_heard_of_at_recheck_at(self):
        # Or the renewal of its signed verdict would come first.
        self.replica.kill()
        self.replica.variables["ENTITLED_TOKENS__LIFETIME"] = "2h"
        self.replica.start()
        self.hold("a", subscriptions=[{}])
        game = self.launch("a")
        self.hold("a", subscriptions=[{"recurrenceState": "Canceled"}])
        self.assert_quiet(game.pass_time(HOUR - 60))
        game.pass_time(400)
        wait_for("the listener hears", lambda: game.do()["changes"][-1] == "pro NotEntitled")
        assert game.says("pro") == "NotEntitled revoked"

    def test_grace_runs_out_offline_and_setting_the_clock_back_does_not_prolong_it(self):
        late = {"recurrenceState": "InDunning", "expirationTime": "@-1d", "expirationTimeWithGrace": "@+2d"}
        self.hold("a", subscriptions=[late])
        self.launch("a")
        self.network.is_up = False
        assert self.launch("a", clock=DAY).says("pro") == "Entitled in_grace no_connection"
        game = self.launch("a", clock=-100 * DAY)
        assert game.says("pro") == "Entitled in_grace no_connection"
        assert game.pass_time(DAY + 60).says("pro") == "Unknown in_grace no_connection"
        wait_for("the listener hears", lambda: "pro Unknown" in game.do()["changes"])
        assert self.launch("a", clock=-98 * DAY).says("pro") == "Unknown in_grace no_connection"
        assert self.launch("a", clock=3 * DAY).says("pro") == "Unknown in_grace no_connection"

    def test_with_no_network_a_yes_without_an_end_stands_for_30_days(self):
        self.launch("owner")
        self.network.is_up = False
        assert self.launch("owner", clock=29 * DAY).says("dlc") == "Entitled active no_connection"
        assert self.launch("owner", clock=31 * DAY).says("dlc") == "Unknown active no_connection"
        assert self.launch("owner", "new pc").says("dlc") == "Unknown no_connection"

    def test_a_wrong_clock_locks_nobody_out(self):
        assert self.launch("active", clock=4000 * DAY).says("pro") == "Entitled active"
        assert self.launch("active").says("pro") == "Entitled active"

    def test_service_down(self):
        self.launch("active")
        self.replica.kill()
        game = self.launch("active")
        assert game.says("pro") == "Entitled active invalid_reply"
        self.replica.start()
        game.pass_time(60)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")

    def test_store_down_and_a_restart_during_the_outage(self):
        self.launch("active")
        self.fail_store(*APIS)
        assert self.launch("active").says("pro") == "Entitled active"
        self.restart_service()
        assert self.launch("active").refresh().says("pro") == "Entitled active store_unavailable"
        assert self.launch("active", "second pc").says("pro") == "Unknown store_unavailable"

    def test_key_making_down(self):
        down = {"purchase": "throws", "collections": "empty"}
        game = self.launch("active", **down)
        assert game.says("pro") == "Unknown key_empty"
        assert self.launch("active").says("pro") == "Entitled active"
        assert self.launch("active", **down).refresh().says("pro") == "Entitled active key_empty"

    def test_one_kind_of_key_does_not_hold_up_the_other(self):
        game = self.launch("active", purchase="empty")
        assert [game.says("pro"), game.says("dlc")] == ["Unknown key_empty", "Entitled active"]
        game = self.start("active", "second pc", collections="hangs")
        wait_for("the purchase key is used", lambda: game.says("pro") == "Entitled active")
        assert game.do()["asking"]

    def test_another_store_account_is_found_at_launch_and_costs_the_payer_nothing(self):
        self.launch("none")
        assert self.launch("trial").says("pro") == "Entitled active"
        game = self.launch("owner").refresh()
        assert [game.says("pro"), game.says("dlc")] == ["Entitled active"] * 2
        game = self.launch("none").refresh()
        assert [game.says("pro"), game.says("dlc")] == ["Entitled active"] * 2

    def test_a_broken_partner_center_link_even_across_a_restart(self):
        self.launch("active")
        self.fail_store(*APIS, body={"items": []})
        assert self.launch("active").says("pro") == "Entitled active"
        self.restart_service()
        game = self.launch("active").refresh()
        assert [game.says("pro").split()[0], game.says("dlc").split()[0]] == ["Entitled"] * 2

    def test_expired_and_rejected_keys_are_replaced(self):
        self.hold("a", subscriptions=[{}])
        self.launch("a").quit()
        expired = self.simulator.control("POST accounts/a/keys", {"age_seconds": 31 * DAY})["keys"]
        self.edit_saved(purchase=expired[0], collections=expired[1])
        assert (self.launch("a").says("pro"), self.network.requests) == ("Entitled active", [CHECK, TICKETS, CHECK])

        self.simulator.control("DELETE accounts/a/keys")
        self.hold("a", subscriptions=[{"recurrenceState": "Canceled"}])
        assert self.launch("a").says("pro") == "NotEntitled revoked"

    def test_old_keys_are_replaced(self):
        self.launch("active").quit()
        self.edit_saved(made_at=time.time() - 21 * DAY)
        self.launch("active")
        assert self.network.requests == [CHECK, TICKETS, CHECK]
        self.launch("active")
        assert self.network.requests == [CHECK]

    def test_429_is_waited_out_by_a_refresh_too(self):
        self.restart_service(limits__uncached_per_minute=1)
        self.launch("active")
        game = self.launch("active", "second pc")
        assert game.says("pro") == "Unknown rate_limited"
        game.do("refresh")
        self.assert_quiet(game.pass_time(15))
        self.restart_service(limits__uncached_per_minute=0)
        game.pass_time(90)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")

    def test_a_captive_portal_changes_nothing(self):
        self.launch("active")
        future = {"date": "Fri, 01 Jan 2100 00:00:00 GMT"}
        for impostor in [
            (200, future, b"<html>Accept the terms</html>"),
            (200, future, b'{"entitled": false}'),
            (200, {}, b"[" * 100_000),
            (200, {}, b"\xff\xfe"),
            (307, {"location": f"{self.network.url}/portal"}, b""),
        ]:
            self.network.impostor = impostor
            assert self.launch("active").says("pro") == "Entitled active invalid_reply"
            assert self.network.requests == [CHECK]

    def test_unknown_fields_statuses_and_codes_do_no_harm(self):
        self.network.rewrite = lambda body: body.replace(b'"status":"active"', b'"status":"gifted","new":[{}]')
        assert self.launch("active").says("pro") == "Entitled gifted"
        self.network.impostor = (418, {"retry-after": "soon"}, b'{"code": "teapot"}')
        assert self.launch("active").says("pro") == "Entitled gifted teapot"
        self.network.impostor = (200, {}, b'{"entitlements": {"pro": {"entitled": "no"}, "dlc": 7}, "undecided": []}')
        assert self.launch("active").says("pro") == "Entitled gifted invalid_reply"

    def test_a_damaged_file_counts_as_none(self):
        self.launch("active").quit()
        whole = self.saved().read_bytes()
        part = {"clock": [], "token": 1, "accounts": [3, {"verdicts": {"pro": {"verdict": []}}}]}
        odd = [
            json.loads(whole) | {"services": services}
            for services in [7, {self.network.url: 7}, {self.network.url: part}]
        ]
        for damaged in [whole[: len(whole) // 2], b"", b"\0" * 4096, b"[]", *(json.dumps(it).encode() for it in odd)]:
            self.saved().write_bytes(damaged)
            game = self.launch("active")
            assert (game.says("pro"), self.network.requests) == ("Entitled active", [TICKETS, CHECK])
            game.quit()

    def test_a_folder_that_cannot_be_written_locks_nobody_out(self):
        (self.site.folder / "pc").write_text("a file")
        assert self.launch("active").says("pro") == "Entitled active"

    def test_players_are_kept_apart_and_signing_out_clears(self):
        self.launch("active", player="a")
        assert self.launch("none", player="b").says("pro") == "NotEntitled none"
        self.network.is_flowing.clear()
        for player in "ab":
            game = self.start("active", player=player)
            game.do("sign out")
            assert game.says("pro") == "Unknown"
        game.quit()
        assert re.fullmatch(rb'({\s*"mark": ?"?[-.\w]+"?\s*}){2}', self.saved_bytes())

    def test_the_example_runs_against_the_demo(self):
        demo = Demo(self.site)
        simulator = re.search(r"Store at (\S+)\.", self.site.log("demo"))[1]
        home = os.environ | {"XDG_DATA_HOME": str(self.site.folder)}
        for at_launch in ["locked", "unlocked"]:
            command = [*self.example, "in_grace", demo.url, simulator]
            output = subprocess.check_output(command, cwd=self.site.folder, env=home, text=True)
            assert output == f"At launch: {at_launch}\nAfter asking: unlocked\nPlease check your payment method.\n"

    def saved(self):
        [path] = self.saved_files()
        return path

    def edit_saved(self, **account):
        state = json.loads(self.saved().read_bytes())
        state["services"][self.network.url]["accounts"][0] |= account
        self.saved().write_text(json.dumps(state))


class WithToken:
    def test_each_launch_links_and_hands_over_the_signed_verdict(self):
        for _ in range(2):
            game = self.signed_in("active")
            assert (game.says("pro"), self.network.take_requests()) == ("Entitled active", [TICKETS, LINK])
        first = game.do()["signed"]
        claims = json.loads(urlsafe_b64decode(first.split(".")[1] + "=="))
        assert (claims["sub"], sorted(claims["entitlements"])) == ("alice", ["dlc", "pro"])

        game.pass_time(HOUR - 300)
        wait_for("it is renewed before it expires", lambda: game.do()["signed"] not in ["", first])
        assert self.network.requests == [READ]
        self.network.is_up = False
        assert game.settle().pass_time(2 * HOUR).do()["signed"] == ""

    def test_a_linked_players_purchase_and_refund(self):
        game = self.signed_in("none")
        assert game.says("pro") == "NotEntitled none"
        self.hold("none", subscriptions=[{}])
        assert game.refresh().says("pro") == "Entitled active"
        self.hold("none", subscriptions=[{"recurrenceState": "Canceled"}])
        game.pass_time(2 * HOUR)
        wait_for("it asks again", lambda: game.says("pro") == "NotEntitled revoked")

    def test_a_second_pc_reads_when_keys_cannot_be_made(self):
        self.signed_in("trial")
        game = self.signed_in("none", "second pc", purchase="empty", collections="throws")
        assert [game.says("pro"), game.says("dlc")] == ["Entitled active key_empty", "Unknown none key_empty"]
        assert self.network.requests == [TICKETS, READ]

    def test_a_second_pc_with_another_store_account(self):
        self.signed_in("active")
        assert self.signed_in("none", "second pc").says("pro") == "Entitled active"

    def test_a_second_pc_gets_in_though_the_store_is_down_and_the_service_has_restarted(self):
        self.signed_in("active")
        self.fail_store(*APIS)
        self.restart_service()
        assert self.signed_in("active", "second pc").says("pro") == "Entitled active store_unavailable"

    def test_a_linked_payer_outlasts_a_broken_partner_center_link(self):
        self.signed_in("active")
        self.fail_store(*APIS, body={"items": []})
        self.restart_service()
        assert self.signed_in("active", "second pc").says("pro").startswith("Entitled active")

    def test_with_one_api_down_the_other_key_is_linked_alone(self):
        self.fail_store("recurrences")
        game = self.signed_in("active")
        assert [game.says("pro"), game.says("dlc")] == ["Unknown store_unavailable", "Entitled active"]
        self.fail_store()
        game.pass_time(60)
        wait_for("both are linked", lambda: game.says("pro") == "Entitled active")

    def test_a_purchase_whose_link_fails_is_not_a_no_though_a_read_works(self):
        assert self.signed_in("none").says("pro") == "NotEntitled none"
        self.network.lost_methods = ["PUT"]
        assert self.signed_in("active").says("pro") == "Unknown none no_connection"
        self.network.lost_methods = []
        self.fail_store(*APIS)
        assert self.signed_in("active", "second pc").says("pro") == "Unknown store_unavailable"

    def test_a_refused_token_changes_no_saved_verdict(self):
        self.signed_in("active")
        for token in ["expired", "line\r\nbreak"]:
            assert self.launch("active", player="alice", token=token).says("pro") == "Entitled active unauthenticated"
