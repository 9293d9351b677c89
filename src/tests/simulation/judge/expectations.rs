//! What the manual's promises about accounts and claims come to, given only what the players have done.

use super::{Asked, TRANSFER_AFTER};
use crate::domain::time::Time;
use crate::tests::simulation::deployment::is_listed;
use crate::tests::simulation::players::OwnKey;
use crate::tests::simulation::requests::{Launch, summary};
use crate::tests::simulation::store::{Kind, LEASE, Outage, Purchase, Sort};
use crate::tests::simulation::world::{PLAYERS, Simulation};
use crate::tests::{HOUR, Reply};

impl Simulation {
    pub fn note_link(&mut self, launch: &Launch, reply: &Reply) {
        let &Launch {
            player,
            account,
            replica,
            ref kinds,
            ..
        } = launch;
        self.log(format!(
            "p{player} links a{account} {kinds:?} on r{replica}: {}",
            summary(reply)
        ));
        if reply.status != 200 {
            // A key that is malformed is not kept.
            return self.note_offer(launch, reply.status >= 500);
        }
        let now = self.now();
        for key in &mut self.players[player].own_key {
            if *key == OwnKey::Offered {
                *key = OwnKey::MayHaveBeenReplaced;
            }
        }
        self.note_offers_may_be_linked(player);
        self.release_idle_claims(player, account);
        self.players[player].note_link(account, kinds, now);
        if player == account {
            self.note_own_link(launch);
        }
        // Keys that show nothing may be those of another account, as far as anyone can tell.
        if player != account || kinds.len() < 2 || self.outage.is_some() {
            let fate = self.fate_of_own_account(player);
            for kind in Kind::BOTH {
                let is_just_linked = player == account && kinds.contains(&kind);
                if fate != OwnKey::Kept && !is_just_linked {
                    self.note_own_key_may_be_gone(player, kind, fate);
                }
            }
        }
    }

    /// For an import or a failed link. If `is_kept`, the keys must count as soon as the Store answers.
    pub fn note_offer(&mut self, launch: &Launch, is_kept: bool) {
        let now = self.now();
        let state = &mut self.players[launch.player];
        state.note_offer(launch.account, &launch.kinds, now);
        let is_own = is_kept && launch.account == launch.player;
        for &kind in &launch.kinds {
            let key = &mut state.own_key[kind as usize];
            *key = match *key {
                OwnKey::Kept => OwnKey::Kept,
                _ if is_own => OwnKey::Offered,
                // Only the first and the latest key of each kind wait.
                OwnKey::Offered => OwnKey::MayHaveBeenReplaced,
                other => other,
            };
        }
    }

    /// The service may just have linked the keys that this player has offered, and taken idle claims by them.
    pub fn note_offers_may_be_linked(&mut self, player: usize) {
        let now = self.now();
        if !self.players[player].has_unchecked_keys {
            return;
        }
        for account in self.players[player].offered.clone() {
            self.release_idle_claims(player, account);
            self.players[player].linked_at.insert(account, now);
        }
        self.players[player].note_possible_use(now);
    }

    fn note_own_link(&mut self, launch: &Launch) {
        let (player, now) = (launch.player, self.now());
        for &kind in &launch.kinds {
            self.players[player].own_key[kind as usize] = OwnKey::Kept;
        }
        for purchase in self.purchases_of(player).cloned().collect::<Vec<_>>() {
            if !launch.kinds.contains(&purchase.kind()) || !self.is_shown(&purchase, launch.replica)
            {
                continue;
            }
            self.players[player]
                .asked_at
                .insert(purchase.id.clone(), now);
            let is_freed = self.players[player].freed.contains(&purchase.id);
            let is_theirs = !self.may_be_held_by_others(player, Some(launch), &purchase);
            if purchase.is_live() && is_theirs && !is_freed {
                self.players[player].holds.insert(purchase.id);
            }
        }
    }

    /// Whether a query from `replica` finds it now.
    fn is_shown(&self, purchase: &Purchase, replica: usize) -> bool {
        let is_asked_for = purchase.kind() == Kind::Purchase
            || is_listed(self.replicas[replica].version, purchase.product);
        is_asked_for && !self.is_out(purchase.kind()) && purchase.sort != Sort::GameTrial
    }

    /// After a read: a plain one has the Store asked about all of the player's keys.
    pub fn note_queries(&mut self, player: usize, asked: &Asked) {
        if !asked.is_plain() {
            return;
        }
        let now = self.now();
        for purchase in self.purchases.clone() {
            let state = &self.players[player];
            let is_own = purchase.account == player && state.keeps_own_key(purchase.kind());
            let is_a_guests = purchase.account != player
                && state.linked_at.contains_key(&purchase.account)
                && !state.offered.contains(&purchase.account);
            let is_listed = is_listed(self.replicas[asked.replica].version, purchase.product);
            if (is_own || is_a_guests) && self.is_shown(&purchase, asked.replica) {
                self.players[player].asked_at.insert(purchase.id, now);
            } else if is_own && is_listed && self.is_known_to_grant(player, &purchase) {
                // A replica's token outlasts the start of an outage of Entra.
                if self.outage != Some(Outage::Entra) || now.since(self.outage_began_at) > HOUR {
                    self.players[player].met_outage_at.get_or_insert(now);
                }
                if self.outage == Some(Outage::Empty(purchase.kind())) && purchase.is_lasting() {
                    self.vanished.insert(player);
                }
            }
        }
    }

    /// Whether the service must have a record of it that still grants, whichever of the Store's answers that is.
    pub fn is_known_to_grant(&self, player: usize, purchase: &Purchase) -> bool {
        let Some(&asked_at) = self.players[player].asked_at.get(&purchase.id) else {
            return false;
        };
        let limit = match purchase.sort {
            Sort::GamePass => asked_at + LEASE - self.stored_margin(),
            _ => Time::NEVER,
        };
        let mut promises = purchase.promises_since(asked_at - self.margin());
        promises.all(|promise| self.now() + self.margin() < promise.until.min(limit))
    }

    /// A link may take the purchases of an account that its owner has not used for `transfer_after`.
    fn release_idle_claims(&mut self, linker: usize, account: usize) {
        if linker == account || account >= PLAYERS {
            return;
        }
        let idle_since = self.now() + self.stored_margin() - TRANSFER_AFTER;
        for purchase in self.purchases.iter().filter(|it| it.account == account) {
            let owner = &mut self.players[account];
            let given_at = owner.given_at.get(&purchase.id).copied();
            if owner.last_use(account, purchase.kind()) <= idle_since
                && given_at <= Some(idle_since)
            {
                owner.holds.remove(&purchase.id);
            }
        }
    }

    /// Whether the sharing rules can have given every slot of the player's own `purchase` to others.
    pub(super) fn may_be_held_by_others(
        &self,
        player: usize,
        link: Option<&Launch>,
        purchase: &Purchase,
    ) -> bool {
        if self.players[player].holds.contains(&purchase.id) {
            return false;
        }
        let is_own_link = link
            .is_some_and(|it| it.account == player && it.kinds.contains(&purchase.kind()))
            && !self.is_out(purchase.kind())
            && !self.players[player].freed.contains(&purchase.id);
        let margin = self.stored_margin();
        let mut rivals = 0;
        for (other, rival) in self
            .players
            .iter()
            .enumerate()
            .filter(|&(other, _)| other != player)
        {
            let Some(&linked_at) = rival.linked_at.get(&player) else {
                continue;
            };
            // A takeover can come an hour late.
            let is_in_use =
                self.now().since(rival.last_possible_use(player)) < TRANSFER_AFTER + HOUR + margin;
            let may_be_firm = linked_at + margin >= purchase.bought_at
                || self.now().since(purchase.bought_at) + margin >= TRANSFER_AFTER;
            let has_been_freed = self.just_freed.contains(&(other, purchase.id.clone()));
            rivals += usize::from(!is_own_link || (is_in_use && may_be_firm && !has_been_freed));
        }
        rivals >= self.max_customers
    }

    /// What a payer may count on when another account is linked. It says nothing of which account goes: only that
    /// theirs stays, unless they may have a claim in as many others as there is room for.
    fn fate_of_own_account(&self, player: usize) -> OwnKey {
        let state = &self.players[player];
        let is_visible = |purchase: &&Purchase| {
            let is_asked_for =
                purchase.kind() == Kind::Purchase || is_listed(self.in_force, purchase.product);
            let is_hidden = self.is_hidden_from(player, purchase);
            state.keeps_own_key(purchase.kind())
                && is_asked_for
                && !is_hidden
                && purchase.sort != Sort::GameTrial
        };
        let paid: Vec<_> = self
            .purchases_of(player)
            .filter(|it| it.is_live())
            .filter(is_visible)
            .collect();
        if paid.is_empty() {
            return OwnKey::MayHaveBeenReplaced;
        }
        let guests: Vec<_> = state
            .linked_at
            .keys()
            .filter(|&&other| other != player)
            .collect();
        let has_claim = paid
            .iter()
            .any(|purchase| state.holds.contains(&purchase.id));
        let contenders = guests
            .iter()
            .filter(|&&&guest| !has_claim || !self.is_all_held_by_its_owner(guest));
        if contenders.count() < 2 {
            OwnKey::Kept
        } else {
            OwnKey::MayHaveBeenCrowdedOut
        }
    }

    /// Nothing can tell an empty answer from the truth, unless it contradicts an earlier one.
    pub(super) fn is_hidden_from(&self, player: usize, purchase: &Purchase) -> bool {
        self.outage == Some(Outage::Empty(purchase.kind()))
            && !self.is_known_to_grant(player, purchase)
    }

    fn is_all_held_by_its_owner(&self, account: usize) -> bool {
        let owner = self
            .players
            .get(account)
            .filter(|_| self.max_customers == 1);
        let mut live = self.purchases_of(account).filter(|it| it.is_live());
        live.all(|purchase| owner.is_some_and(|owner| owner.holds.contains(&purchase.id)))
    }

    /// Its records and claims go with it.
    fn note_own_key_may_be_gone(&mut self, player: usize, kind: Kind, fate: OwnKey) {
        let state = &mut self.players[player];
        if state.keeps_own_key(kind) {
            state.own_key[kind as usize] = fate;
        }
        for purchase in &self.purchases {
            if purchase.account == player && purchase.kind() == kind {
                state.forget(&purchase.id);
            }
        }
    }
}
