"""What the game is told: causes, advice, outcomes and balances."""

import re
import subprocess

from clients.scenarios.stage import APIS, CHECK, DAY, HOUR, SETTINGS, TICKETS, sign_in
from harness.client import TOKEN
from harness.nginx import make_certificate
from harness.processes import wait_for
from harness.service import BINARY, Replica


class Telling:
    def assert_told(self, game, pattern):
        """The answer, the game's log and the diagnostics all have it."""
        report = game.do()
        for text in [report["pro values"]["cause"], "\n".join(report["errors"]), report["diagnostics"]]:
            assert re.search(pattern, text), text

    def test_each_status_has_its_value_its_source_and_its_advice(self):
        for account, entitlement, expected in [
            ("active", "dlc", [True, "active", "product", "none"]),
            ("renewing", "pro", [True, "renewing", "subscription", "none"]),
            ("in_grace", "pro", [True, "ingrace", "subscription", "mendpayment"]),
            ("on_hold", "pro", [False, "onhold", "subscription", "mendpayment"]),
            ("pending", "pro", [False, "pending", "subscription", "none"]),
            ("expired", "pro", [False, "expired", "subscription", "offer"]),
            ("revoked", "pro", [False, "revoked", "subscription", "offer"]),
            ("none", "pro", [False, "none", "none", "offer"]),
        ]:
            game = self.launch(account, player=account)
            assert game.values(entitlement, "entitled", "status", "source", "advice") == expected
        self.signed_in("active")
        guest = self.signed_in("active", player="bob", token=sign_in("bob"))
        assert guest.values("pro", "status", "advice", "fresh") == ["claimed", "contactsupport", True]

    def test_values_that_a_later_service_adds_are_other(self):
        self.network.rewrite = lambda body: body.replace(b'"active"', b'"gifted"').replace(b'"subscription"', b'"gift"')
        self.launch("active")
        self.network.impostor = (418, {}, b'{"code": "teapot"}')
        values = self.launch("active").values("pro", "entitled", "status", "source", "problem", "advice", "fresh")
        assert values == [True, "other", "other", "other", "none", False]

    def test_an_hresult_reaches_the_game_with_its_hint_and_its_advice(self):
        for code, hint, advice in [
            ("0x803F6107", ": this account has no licence", "contactsupport"),
            ("0x80070525", ": nobody is signed in", "signintostore"),
            ("0x80190191", ": the Store has answered HTTP 401", "contactsupport"),
            ("0x80190193", ": the Store has answered HTTP 403", "contactsupport"),
            ("0x801901AD", ": the Store has answered HTTP 429", "trylater"),
            ("0x801901F7", ": the Store has answered HTTP 503", "trylater"),
            ("0x80072EE2", ": the Store cannot be reached", "trylater"),
            ("0x80072F8F", ": no secure connection", "trylater"),
            ("0x89245301", ": the Store cannot be reached", "trylater"),
        ]:
            game = self.launch("active", player=code, purchase=code)
            assert game.values("pro", "problem", "advice") == ["keyempty", advice]
            self.assert_told(game, code + hint)
            assert self.network.requests.count(TICKETS) == (2 if "HTTP 40" in hint else 1)
        assert "0x80004005" in self.launch("active", purchase="0x80004005").values("pro", "cause")[0]

    def test_listeners_hear_of_a_first_launch_that_fails(self):
        self.network.is_up = False
        game = self.launch("active")
        wait_for("they are told", lambda: "pro Unknown" in game.do()["changes"])

    def test_a_reply_of_over_4_mib_is_not_taken(self):
        self.network.rewrite = lambda body: body + b" " * (5 << 20)
        assert self.launch("active").says("pro") == "Unknown no_connection"

    def go_offline_for_hours(self, game):
        """Until the client waits its longest between two attempts."""
        self.network.is_up = False
        for _ in range(10):
            self.network.take_requests()
            game.pass_time(2 * HOUR)
            wait_for("it tries again", lambda: self.network.requests)
            game.settle()
        self.network.is_up = True

    def test_a_payer_whose_yes_ran_out_offline_is_back_within_seconds_of_the_network(self):
        game = self.launch("in_grace")
        self.network.is_up = False
        game.pass_time(4 * DAY).settle()
        self.go_offline_for_hours(game)
        assert game.says("pro") == "Unknown in_grace no_connection"
        self.simulator.control("POST accounts/in_grace/subscription/recover")
        game.pass_time(8)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")

    def test_a_purchase_that_was_made_as_the_network_failed_shows_within_seconds_of_its_return(self):
        game = self.launch("none")
        self.simulator.control("POST accounts/none/subscription/buy")
        self.network.is_up = False
        self.go_offline_for_hours(game.refresh())
        game.pass_time(8)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")

    def test_a_game_that_says_it_has_resumed_is_asked_for_at_once_and_not_at_each_call(self):
        game = self.launch("active")
        self.go_offline_for_hours(game)
        self.assert_quiet(game.pass_time(60))
        game.do("resume")
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")
        game.settle().do("resume")
        self.assert_quiet(game)

    def test_an_untrusted_certificate_is_named(self, **device):
        make_certificate(self.site.folder)
        tls = {"server__tls_certificate_file": "fullchain.pem", "server__tls_key_file": "privkey.pem"}
        secure = Replica(self.site, self.simulator, **SETTINGS, **tls)
        game = self.launch("active", service=f"https://127.0.0.1:{secure.port}", **device)
        assert game.values("pro", "problem", "advice") == ["noconnection", "trylater"]
        self.assert_told(game, "(?i)certificate|curl error (35|60)")

    def test_the_services_errors_come_with_its_request_id(self):
        self.fail_store(*APIS)
        game = self.launch("active")
        self.assert_told(game, r"HTTP 503 \(request_id \S+\)\. The Store did not answer")
        assert re.search(r"request_id (\S+)\)", game.values("pro", "cause")[0])[1] in self.site.log(self.replica.name)
        self.fail_store("recurrences")
        self.assert_told(self.launch("active"), r"could not decide pro \(request_id \S+\)")

    def test_a_missing_ticket_does_not_send_the_player_to_sign_in(self):
        self.network.rewrite = lambda body: re.sub(rb'"purchase":"[^"]+"', b'"purchase":null', body)
        game = self.launch("active")
        assert game.values("pro", "problem", "advice") == ["storeunavailable", "trylater"]
        self.assert_told(game, "Entra gave the service no ticket")

    def test_the_diagnostics_have_no_key_or_token_and_the_doctor_takes_the_exported_keys(self):
        diagnostics = self.signed_in("active", collections="throws").do()["diagnostics"]
        assert "pro: entitled, active, mdr:" in diagnostics and "it refused <removed>" in diagnostics
        assert "eyJ" not in diagnostics

        for game in [self.signed_in, self.launch, self.launch]:
            (self.site.folder / "keys.txt").write_text(game("in_grace").do()["keys"])
            doctor = [BINARY, "doctor", "--config", self.replica.config, "keys.txt"]
            assert "(in_grace)" in subprocess.check_output(doctor, cwd=self.site.folder, text=True)

    def test_a_mistyped_entitlement_is_named(self):
        game = self.launch("active")
        assert game.says("por") == "Unknown unknown_entitlement"
        assert game.values("por", "problem", "advice") == ["unknownentitlement", "contactsupport"]

    def test_a_web_customer_whose_grant_has_ended_can_be_offered_the_purchase_without_keys(self):
        no_keys = {"purchase": "empty", "collections": "empty"}
        self.replica.call("PUT /v1/customers/alice/grants/pro", {"reason": "web"}, TOKEN).check()
        assert self.signed_in("none", **no_keys).values("pro", "entitled", "source") == [True, "grant"]
        self.replica.call("DELETE /v1/customers/alice/grants/pro").check()
        assert self.signed_in("none", **no_keys).values("pro", "entitled", "advice") == [False, "offer"]
        self.network.is_up = False
        assert self.signed_in("none", **no_keys).values("pro", "advice") == ["trylater"]

    def test_a_web_subscriber_hears_of_a_failed_payment_in_the_store(self):
        self.replica.call("PUT /v1/customers/alice/grants/pro/stripe", {"reason": "web"}, TOKEN).check()
        names = ["status", "grant", "billing issue", "advice"]
        assert self.signed_in("none").values("pro", *names) == ["active", "stripe", False, "none"]
        assert self.signed_in("on_hold").values("pro", *names) == ["active", "stripe", True, "mendpayment"]

    def test_a_player_who_pays_on_the_web_and_in_the_store_is_told_so(self):
        plan = {"reason": "web", "will_renew": True}
        self.replica.call("PUT /v1/customers/alice/grants/pro/stripe", plan, TOKEN).check()
        assert self.signed_in("none").values("pro", "paying twice") == [False]
        assert self.signed_in("active").values("pro", "entitled", "paying twice") == [True, True]

    def test_a_refresh_reports_its_outcome(self):
        game = self.launch("in_grace")
        assert game.outcome_of_refresh() == "nothingnew"
        self.simulator.control("POST accounts/in_grace/subscription/recover")
        assert game.outcome_of_refresh() == "gained"
        self.network.is_up = False
        assert game.outcome_of_refresh() == "failed"
        self.network.is_up, self.network.impostor = True, (429, {"retry-after": "60"}, b'{"code": "rate_limited"}')
        assert [game.outcome_of_refresh(), game.outcome_of_refresh()] == ["postponed"] * 2

    def test_a_purchase_that_the_store_lists_late_is_found_within_a_minute(self):
        self.restart_service(cache__ttl="1h", cache__empty_ttl="1h")
        game = self.launch("none")
        assert game.outcome_of_refresh() == "nothingnew"
        self.hold("none", subscriptions=[{}])
        # A restart ends the 5 s in which the service takes no second refresh.
        self.restart_service()
        game.pass_time(40)
        wait_for("it asks again", lambda: game.says("pro") == "Entitled active")
        self.assert_quiet(game.settle().pass_time(300))

    def test_after_a_refresh_that_gained_nothing_it_asks_at_widening_gaps_for_ten_minutes(self):
        game = self.launch("none").refresh()
        for gap in [21, 21, 23, 35, 53, 81, 122, 183, 62]:
            self.assert_quiet(game.pass_time(gap // 2))
            game.pass_time(gap - gap // 2)
            wait_for("it asks again", lambda: self.network.requests == [CHECK])
            game.settle()
        self.assert_quiet(game.pass_time(1200))

    def test_a_button_that_is_pressed_again_and_again_stays_within_the_stores_limit(self):
        game = self.launch("none")
        assert [game.outcome_of_refresh() for _ in range(8)] == ["nothingnew"] * 5 + ["postponed"] * 3
        self.network.take_requests()
        game.pass_time(20)
        wait_for("the postponed one runs", lambda: TICKETS in self.network.requests)

    def test_a_stopped_client_tells_nobody(self):
        game = self.start("active")
        # Meanwhile the game draws no frame, so the changes wait for it.
        wait_for("it has its answer", self.saved_files)
        assert game.do("stop")["changes"] == game.do()["changes"] == []

    def test_a_signed_in_player_has_balances_and_a_failure_is_no_zero(self):
        game = self.signed_in("active")
        assert game.balances() == [{"9NSIMGEM0001": 500}, ""]
        self.fail_store("collections")
        assert game.balances() == [{}, "store_unavailable"]
        assert self.launch("active").balances() == [{}, "unauthenticated"]


class Curl:
    """These need libcurl on Linux."""

    def test_a_ca_file_and_a_proxy_are_used(self):
        make_certificate(self.site.folder)
        tls = {"server__tls_certificate_file": "fullchain.pem", "server__tls_key_file": "privkey.pem"}
        address = f"https://127.0.0.1:{Replica(self.site, self.simulator, **SETTINGS, **tls).port}"
        assert self.launch("active", service=address, ca_file="fullchain.pem").says("pro") == "Entitled active"
        game = self.launch("active", service=self.replica.url, proxy=self.network.url)
        assert (game.says("pro"), len(self.network.requests)) == ("Entitled active", 2)

    def test_signing_out_and_quitting_do_not_wait_for_a_look_up_that_never_ends(self):
        for command in ["sign out", "stop"]:
            game = self.start("active", service="https://hangs.invalid")
            wait_for("the look-up has begun", (self.site.folder / "looking up").exists)
            assert not game.do(command)["asking"]
            game.quit()
            (self.site.folder / "looking up").unlink()
