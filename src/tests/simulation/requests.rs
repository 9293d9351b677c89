//! What players and services send about verdicts. Each is noted in the truth, and its reply goes to the judge.

use std::time::Duration;

use super::judge::Asked;
use super::players::{SignIn, account_name, customer_id, player_with};
use super::store::Kind;
use super::troubles::Trouble;
use super::wallet::text;
use super::world::{BUDGET, PLAYERS, Simulation};
use crate::domain::time::Time;
use crate::tests::{DAY, HOUR, Reply, Request, Rig, Value, access, json};

/// One launch of the game: who plays, who is signed in to the Store, and which keys Windows manages to make.
pub struct Launch {
    pub player: usize,
    pub account: usize,
    pub kinds: Vec<Kind>,
    pub replica: usize,
    pub body: Value,
}

/// How a customer is read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Read {
    pub by_player: bool,
    pub spends_budget_first: bool,
    pub refresh: bool,
    pub passive: bool,
    pub signed: bool,
    pub max_age: Option<Duration>,
    pub risks_trouble: bool,
}

impl Read {
    fn query(&self) -> String {
        let flags = [
            ("refresh", self.refresh),
            ("passive", self.passive),
            ("token", self.signed),
        ];
        let set = flags.iter().filter(|(_, is_set)| *is_set);
        let mut parameters: Vec<_> = set.map(|(name, _)| format!("{name}=true")).collect();
        parameters.extend(self.max_age.map(|age| format!("max_age={}", age.as_secs())));
        parameters.join("&")
    }
}

/// From the player's own address, with their token.
pub fn as_player(rig: &Rig, line: &str, player: usize, sign_in: SignIn) -> Request {
    let token = access::hs256(json!({ "sub": customer_id(player), "iat": sign_in.at.seconds() }));
    let address = format!("192.0.2.{player}");
    rig.call(line)
        .token(&token)
        .header("x-forwarded-for", &address)
}

impl Simulation {
    /// A token serves for a day.
    pub fn sign_in(&mut self, player: usize) -> SignIn {
        let now = self.now();
        let sign_in = self.sign_ins[player].filter(|it| now.since(it.at) < DAY);
        *self.sign_ins[player].insert(sign_in.unwrap_or(SignIn {
            at: now,
            was_erased_since: false,
        }))
    }

    pub async fn prepare_launch(&mut self, player: usize, account: usize) -> Launch {
        let mut body = self.world.microsoft.keys(&account_name(account)).await;
        let mut kinds = Kind::BOTH.to_vec();
        if self.one_in(12) {
            let failed = kinds.remove(self.dice.usize(..2));
            body["keys"][failed as usize] = if self.dice.bool() {
                json!("")
            } else {
                Value::Null
            };
        }
        Launch {
            player,
            account,
            kinds,
            replica: self.any_replica(),
            body,
        }
    }

    pub fn link_request(&self, launch: &Launch, sign_in: Option<SignIn>) -> Request {
        let rig = &self.replicas[launch.replica].rig;
        let request = match sign_in {
            Some(sign_in) => as_player(rig, "PUT /v1/customers/me/keys", launch.player, sign_in),
            None => rig.admin(&format!("PUT /v1/customers/p{}/keys", launch.player)),
        };
        request.json(&launch.body)
    }

    pub async fn link(&mut self, player: usize, account: usize) {
        let launch = self.prepare_launch(player, account).await;
        let mut sign_in = self.dice.bool().then(|| self.sign_in(player));
        if sign_in.is_some_and(|it| it.was_erased_since) {
            let reply = self.link_request(&launch, sign_in).await;
            self.check_link_with_an_old_token(player, &reply);
            self.sign_ins[player] = None;
            sign_in = Some(self.sign_in(player));
        }
        let request = |simulation: &Self| simulation.link_request(&launch, sign_in);
        let (reply, trouble) = self.write(launch.replica, request, 22).await;
        self.note_link(&launch, &reply);
        self.check_link(&launch, &reply, trouble).await;
        if sign_in.is_some() && reply.status == 200 && self.one_in(20) {
            self.repeat_link(&launch, sign_in).await;
        }
    }

    /// A client that is caught in a loop.
    async fn repeat_link(&mut self, launch: &Launch, sign_in: Option<SignIn>) {
        let mut statuses = Vec::new();
        for _ in 0..=BUDGET {
            statuses.push(self.link_request(launch, sign_in).await.status);
        }
        self.check_limit(&statuses);
        self.note_offer(launch, false);
        self.replicas[launch.replica].save_failed_links().await;
        self.outlast_caches();
    }

    pub async fn check_link(&mut self, launch: &Launch, reply: &Reply, trouble: Trouble) {
        let asked = Asked {
            link: Some(launch),
            lost_database: trouble != Trouble::None,
            ..Asked::on(launch.replica)
        };
        self.check_link_reply(launch, &asked, reply);
        self.check_new_events().await;
    }

    pub fn any_read(&mut self) -> Read {
        let by_player = self.dice.bool();
        let max_age = [HOUR, 2 * DAY][self.dice.usize(..2)];
        Read {
            by_player,
            spends_budget_first: by_player && self.one_in(3),
            refresh: self.one_in(8),
            passive: !by_player && self.one_in(4),
            signed: self.one_in(3),
            max_age: self.one_in(3).then_some(max_age),
            risks_trouble: true,
        }
    }

    pub async fn read_request(&mut self, player: usize, replica: usize, read: Read) -> Request {
        let query = read.query();
        if !read.by_player {
            let line = format!("GET /v1/customers/p{player}/entitlements?{query}");
            return self.replicas[replica].rig.admin(&line);
        }
        let sign_in = self.sign_in(player);
        let rig = &self.replicas[replica].rig;
        for _ in 0..BUDGET * usize::from(read.spends_budget_first) {
            as_player(rig, "GET /v1/customers/me/consumables", player, sign_in).await;
        }
        as_player(
            rig,
            &format!("GET /v1/customers/me/entitlements?{query}"),
            player,
            sign_in,
        )
    }

    pub async fn read(&mut self, player: usize, replica: usize, read: Read) -> Reply {
        let request = self.read_request(player, replica, read).await;
        let (reply, trouble) = match read.risks_trouble {
            true => self.send_with_luck(replica, request, 8, 12).await,
            false => (request.await, Trouble::None),
        };
        self.log(format!(
            "p{player} is read on r{replica}, {read:?}: {}",
            summary(&reply)
        ));
        self.judge_read(player, replica, read, &reply, trouble)
            .await;
        self.check_new_events().await;
        if read.spends_budget_first {
            self.outlast_caches();
        }
        reply
    }

    pub async fn judge_read(
        &mut self,
        player: usize,
        replica: usize,
        read: Read,
        reply: &Reply,
        trouble: Trouble,
    ) {
        let asked = Asked {
            // A player's own `max_age` must buy them nothing.
            max_age: read.max_age.filter(|_| !read.by_player).unwrap_or_default(),
            is_over_budget: read.spends_budget_first,
            lost_database: trouble != Trouble::None,
            ..Asked::on(replica)
        };
        let now = self.now();
        self.note_offers_may_be_linked(player);
        match (read.passive, trouble) {
            (true, _) => {}
            (false, Trouble::None) => self.players[player].note_use(now),
            (false, _) => self.players[player].note_possible_use(now),
        }
        if trouble == Trouble::Crashed {
            return;
        }
        match reply.body["code"].as_str() {
            Some(code) => self.check_customer_error(player, &asked, code),
            None => self.check_customer_reply(player, &asked, &reply.body),
        }
        if read.signed && reply.status == 200 {
            self.check_signed_verdict(player, replica, reply).await;
        }
        self.note_queries(player, &asked);
    }

    /// A report of the studio's, which is nobody's use.
    pub async fn read_batch(&mut self) {
        let replica = self.any_replica();
        let max_age = self.one_in(3).then_some(DAY);
        let ids: Vec<_> = (0..PLAYERS).map(customer_id).collect();
        let body = json!({ "customers": ids, "max_age": max_age.map(|age| age.as_secs()) });
        let reply = self.replicas[replica]
            .rig
            .admin("POST /v1/batch-check")
            .json(&body)
            .await;
        self.log(format!(
            "all are read on r{replica}, {max_age:?}: errors {}",
            reply.ok()["errors"]
        ));
        let asked = Asked {
            max_age: max_age.unwrap_or_default(),
            ..Asked::on(replica)
        };
        for (player, id) in ids.iter().enumerate() {
            self.note_offers_may_be_linked(player);
            match reply.body["errors"][id].as_str() {
                Some(code) => self.check_customer_error(player, &asked, code),
                None => self.check_customer_reply(player, &asked, &reply.body["customers"][id]),
            }
            self.note_queries(player, &asked);
        }
        self.check_new_events().await;
    }

    pub async fn erase(&mut self, player: usize) {
        let replica = self.any_replica();
        let line = format!("DELETE /v1/customers/p{player}");
        let request = |simulation: &Self| simulation.replicas[replica].rig.admin(&line);
        self.check_new_events().await;
        let (reply, _) = self.write(replica, request, 14).await;
        self.log(format!("p{player} is erased: {}", reply.status));
        self.note_erasure(player);
    }

    pub fn note_erasure(&mut self, player: usize) {
        let before = std::mem::take(&mut self.players[player]);
        // The shop's versions outlive them.
        self.players[player].web_plan = before.web_plan.map(|(version, _)| (version, None));
        // Their token may still serve, if there was nobody to erase.
        self.sign_ins[player].take_if(|_| !before.exists);
        self.stripped_at[player] = self.now();
        if let Some(sign_in) = &mut self.sign_ins[player] {
            sign_in.was_erased_since = true;
        }
        for spending in self.wallet.spendings.values_mut() {
            spending.is_erased |= spending.player == player;
        }
        let is_theirs =
            |event: &Value| player_with(&text(&event["data"]["customer_id"])) == Some(player);
        self.receiver.awaited.retain(|_, event| !is_theirs(event));
    }

    pub async fn toggle_grant(&mut self, player: usize, replica: usize) {
        let now = self.now();
        let new_until = match self.players[player].granted_until {
            Some(_) => None,
            None if self.dice.bool() => Some(Time::NEVER),
            None => Some((now + DAY * self.dice.u32(1..40)).whole_seconds()),
        };
        let path = format!("/v1/customers/p{player}/grants/pro");
        let request = |simulation: &Self| {
            let rig = &simulation.replicas[replica].rig;
            match new_until {
                Some(until) => rig
                    .admin(&format!("PUT {path}"))
                    .json(&json!({ "until": until.finite(), "reason": "test" })),
                None => rig.admin(&format!("DELETE {path}")),
            }
        };
        self.write(replica, request, 14).await.0.ok();
        self.players[player].granted_until = new_until;
        self.players[player].exists = true;
        if new_until.is_none() {
            self.stripped_at[player] = now;
        }
        self.log(format!("p{player} has a grant until {new_until:?}"));
    }

    /// The studio's web shop sends a few notices, out of order and some twice.
    pub async fn send_web_notices(&mut self, player: usize, replica: usize) {
        let now = self.now().whole_seconds();
        let first = self.players[player]
            .web_plan
            .map_or(0, |(version, _)| version + 1);
        let mut notices = Vec::new();
        for version in first..first + self.dice.u32(1..4) {
            let ends = [
                None,
                Some(now - DAY),
                Some(now + DAY * self.dice.u32(1..40)),
            ];
            notices.push((version, ends[self.dice.usize(..5).min(2)]));
        }
        notices.push(notices[0]);
        // One of long ago, which must change nothing, even after an erasure.
        notices.extend(first.checked_sub(2).map(|old| (old, Some(now + 400 * DAY))));
        self.dice.shuffle(&mut notices);
        for (version, until) in notices {
            let request = |simulation: &Self| {
                let (method, body) = match until {
                    Some(until) => (
                        "PUT",
                        json!({ "until": until, "reason": "web", "version": version }),
                    ),
                    None => ("DELETE", json!({ "version": version })),
                };
                let line = format!("{method} /v1/customers/p{player}/grants/pro/web");
                simulation.replicas[replica].rig.admin(&line).json(&body)
            };
            self.write(replica, request, 14).await.0.ok();
            let state = &mut self.players[player];
            if state.web_plan.is_none_or(|(latest, _)| latest < version) {
                state.web_plan = Some((version, until));
                state.exists |= until > Some(now);
            }
            self.stripped_at[player] = self.now();
            self.log(format!(
                "p{player} has the web notice {version}, until {until:?}"
            ));
            self.check_new_events().await;
        }
    }
}

pub fn summary(reply: &Reply) -> String {
    if reply.status != 200 {
        return reply.gist();
    }
    let mut gists = Vec::new();
    for (name, verdict) in reply.body["entitlements"].as_object().unwrap() {
        let by = verdict["purchase_id"].as_str().unwrap_or_default();
        gists.push(format!("{name} {} {by}", reply.gist_of(name)));
    }
    for name in reply.body["undecided"].as_object().unwrap().keys() {
        gists.push(format!("{name} {}", reply.gist_of(name)));
    }
    gists.join(", ")
}
