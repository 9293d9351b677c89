//! Rule 5, and what the service hands out beside verdicts: signed tokens and tickets.

use crate::domain::time::Time;
use crate::tests::simulation::players::customer_id;
use crate::tests::simulation::world::{BUDGET, Simulation};
use crate::tests::{Reply, Value, json, signing};

fn seconds(time: &Value) -> Value {
    let time = serde_json::from_value::<Time>(time.clone());
    json!(time.ok().map(Time::seconds))
}

impl Simulation {
    pub fn check_losses(&mut self, counted: &[String], are_expected: bool) {
        if counted.is_empty() == are_expected {
            self.violation(
                "1: a catalogue's losses are miscounted",
                format!("{counted:?}"),
            );
        }
    }

    pub fn check_no_internal_error(&mut self, reply: &Reply) {
        if reply.status == 500 || reply.text.contains("\"internal\"") {
            self.violation("5: the service fails", reply.text.clone());
        }
    }

    pub fn check_link_with_an_old_token(&mut self, player: usize, reply: &Reply) {
        self.log(format!(
            "p{player} links with a token from before their erasure: {}",
            reply.status
        ));
        if !(400..500).contains(&reply.status) && self.outage.is_none() {
            self.violation("5: an old token undoes an erasure", reply.text.clone());
        }
    }

    /// `statuses` are those of one player's links, sent within a moment.
    pub fn check_limit(&mut self, statuses: &[u16]) {
        if statuses.iter().filter(|&&status| status != 429).count() > BUDGET {
            self.violation("5: a player passes the rate limit", format!("{statuses:?}"));
        }
    }

    pub async fn check_query_rate(&mut self) {
        let stats = self.world.microsoft.control("GET stats", json!({})).await;
        let most = stats["most_calls_by_one_account"].as_u64().unwrap();
        if most > 100 {
            self.violation(
                "5: an account is queried too often",
                format!("{most} times in 5 minutes"),
            );
        }
    }

    /// The reply's verdicts have been judged, so the token must say just the same.
    pub async fn check_signed_verdict(&mut self, player: usize, replica: usize, reply: &Reply) {
        let claims = signing::verify(&self.replicas[1 - replica].rig, reply).await;
        let claims = claims.unwrap_or_default();
        let mut agrees = claims["sub"] == customer_id(player);
        for (name, verdict) in reply.body["entitlements"].as_object().unwrap() {
            let granted = (verdict["entitled"] == true).then(|| {
                let [until, checked_at] =
                    ["entitled_until", "checked_at"].map(|it| seconds(&verdict[it]));
                json!({ "until": until, "stale": verdict["stale"], "checked_at": checked_at })
            });
            let is_denied = claims["denied"]
                .as_array()
                .is_some_and(|all| all.contains(&json!(name)));
            agrees &= is_denied == granted.is_none()
                && claims["entitlements"].get(name) == granted.as_ref();
        }
        for (name, code) in reply.body["undecided"].as_object().unwrap() {
            agrees &= claims["undecided"][name] == *code;
        }
        if !agrees {
            self.violation(
                "2: a signed verdict says less or more than its reply",
                claims.to_string(),
            );
        }
    }

    /// By Entra's own date in them.
    pub async fn check_tickets(&mut self) {
        for replica in 0..2 {
            let reply = self.replicas[replica].rig.admin("GET /v1/tickets").await;
            let ticket = reply.ok()["purchase"].as_str().unwrap();
            let claims: Value = jsonwebtoken::dangerous::insecure_decode_claims(ticket).unwrap();
            if claims["exp"].as_i64().unwrap() < self.now().seconds() + 240 {
                self.violation("1: a ticket has run out", format!("on r{replica}"));
            }
        }
    }
}
