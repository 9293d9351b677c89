//! Rule 6: the wallet, held to the Store's own ledger.

use std::collections::BTreeMap;

use super::Excuse;
use crate::tests::simulation::coins::POTION;
use crate::tests::simulation::wallet::{Credited, Progress, text};
use crate::tests::simulation::world::{ACCOUNTS, Simulation};
use crate::tests::{DAY, HOUR, Reply};

/// When a consume that nothing settles is abandoned.
const LONGEST_DOUBT: std::time::Duration = DAY.saturating_mul(7);
const MOST_REFUSALS: u32 = 3;

impl Simulation {
    pub fn check_consume_reply(&mut self, id: &str, reply: &Reply) {
        self.check_no_internal_error(reply);
        self.findings.judged += 1;
        let (spending, mishaps) = (&self.wallet.spendings[id], &self.coins.mishaps[id]);
        let was_spent = spending.progress == Progress::Spent && !spending.is_erased;
        let is_old = self.now().since(spending.began_at) + self.stored_margin() > LONGEST_DOUBT;
        let was_refused = mishaps.is_always_refused || mishaps.wrongful_refusals >= MOST_REFUSALS;
        match (reply.status, reply.body["reason"].as_str()) {
            (200, _) if was_spent && reply.body["repeated"] != true => {
                self.violation("6: a repeat is not marked", id.into());
            }
            (400..500, _) if was_spent => {
                self.violation("6: a spending is denied later", id.into())
            }
            (409, None) => self.violation("6: a conflict has no reason", reply.text.clone()),
            (409, Some("abandoned")) => {
                self.coins
                    .mishaps
                    .get_mut(id)
                    .unwrap()
                    .was_abandoned_for_cause |= is_old || was_refused;
            }
            (409, Some("erased")) if !spending.is_erased => {
                self.violation("6: a consume is lost", id.into())
            }
            _ => {}
        }
    }

    /// At the end: lets all that is under way finish, and counts.
    pub async fn audit_coins(&mut self) {
        for _ in 0..9 {
            if self.wallet.has_unfinished() {
                self.pass(DAY).await;
            }
        }
        for _ in 0..8 {
            if self.has_queued_refunds {
                self.pass(HOUR).await;
            }
        }
        self.check_new_events().await;
        if self.has_queued_refunds {
            self.violation("6: a refund stays in the queue", String::new());
        }
        let deducted = self.deductions().await;
        for id in self.wallet.spendings.keys().cloned().collect::<Vec<_>>() {
            self.check_spending(&id, deducted.get(&id).copied().unwrap_or(0));
        }
    }

    /// By tracking id.
    async fn deductions(&mut self) -> BTreeMap<String, u64> {
        let mut deducted = BTreeMap::new();
        for account in 0..ACCOUNTS {
            for consume in self.store_account(account).await["consumes"]
                .as_array()
                .unwrap()
            {
                let id = text(&consume["tracking_id"]);
                let quantity = consume["remove_quantity"].as_u64().unwrap_or(1);
                if deducted.insert(id.clone(), quantity).is_some() {
                    self.violation("6: one id spends twice", id);
                } else if !self.coins.mishaps[&id].accounts.contains(&account) {
                    self.violation("6: another account's coins are spent", id);
                }
            }
        }
        deducted
    }

    fn check_spending(&mut self, id: &str, deducted: u64) {
        let spending = &self.wallet.spendings[id];
        let by_events = self.wallet.by_events.get(id).copied().unwrap_or(0);
        let credited = match self.wallet.credited {
            Credited::ByReplies => self.wallet.by_replies.get(id).copied().unwrap_or(0),
            Credited::ByEvents => by_events,
        };
        let revoked = self.coins.revoked.iter().filter(|((own, _), _)| own == id);
        let revoked: u64 = revoked.map(|(_, quantity)| quantity).sum();
        let taken_back = self.wallet.taken_back(id);
        // The Store names a developer-managed consumable's order only once.
        let is_potion = spending.body["product_id"] == POTION;
        let may_be_untraced = is_potion && self.coins.mishaps[id].may_have_lost_a_receipt;
        let what = format!(
            "{id} is {:?}: deducted {deducted}, credited {credited}, in events {by_events}, revoked {revoked}, taken back {taken_back}",
            spending.progress
        );
        match spending.progress {
            _ if spending.is_erased => {}
            // The Store refuses a unit that has gone meanwhile, too.
            Progress::Abandoned
                if self.coins.mishaps[id].was_abandoned_for_cause
                    || (is_potion && deducted == 0) =>
            {
                self.excuse(Excuse::ConsumeAbandoned);
            }
            Progress::Abandoned => self.violation("6: a consume is abandoned early", what),
            Progress::Open => self.violation("6: a consume has no end", what),
            Progress::NothingSpent if deducted > 0 => {
                self.violation("6: coins go, and the answer is no", what)
            }
            _ if credited != deducted || by_events != deducted => {
                self.violation("6: a spending is not credited once", what)
            }
            _ if taken_back == revoked => {}
            _ if taken_back == 0 && may_be_untraced => {
                self.excuse(Excuse::RefundUntracedAsTheFirstReceiptWasLost)
            }
            _ => self.violation("6: a refund is not taken back exactly", what),
        }
    }
}
