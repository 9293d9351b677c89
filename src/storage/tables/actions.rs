//! The record of what services did to a customer, which also keeps a request from being carried out twice.

use std::collections::HashMap;

use serde::Serialize;

use crate::domain::time::Time;
use crate::storage::connection::{Arg, args};
use crate::storage::{Before, Connection, Error, Result};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    serde::Deserialize,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ActionName {
    Grant,
    RemoveGrant,
    FreeClaims,
    Erase,
    Extend,
    StopRenewal,
    Cancel,
    Refund,
    Consume,
    RemoveAccount,
    GiveClaim,
    // Recorded for the customer from whom `GiveClaim` has taken the purchase.
    TakeClaim,
    Resend,
    Merge,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    strum::EnumString,
    strum::IntoStaticStr,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ActionOutcome {
    Done,
    /// The Store did not carry out the action.
    Failed,
    /// The action is on its way to the Store, or the replica that was sending it died.
    Sent,
    /// The Store may or may not have carried out the action.
    Unknown,
}

/// Who did what, when and why.
#[derive(Clone, Debug, Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub struct Action {
    #[sqlx(rename = "created_at")]
    pub at: Time,
    pub service: String,
    #[sqlx(try_from = "&'a str")]
    pub action: ActionName,
    #[schema(example = "pro until 2027-01-31T23:59:59Z")]
    pub detail: String,
    #[schema(required)]
    pub reason: Option<String>,
    #[sqlx(try_from = "&'a str")]
    pub outcome: ActionOutcome,
    /// What the action changed, in words. Only actions taken in the console have this.
    #[schema(required)]
    pub effect: Option<String>,
    /// The request's idempotency key. A request that is repeated with the same key is recorded once.
    #[serde(skip)]
    #[sqlx(skip)]
    pub request_key: Option<String>,
}

impl Action {
    /// A further action that this one causes. It has no reason, since it may be recorded for another customer, who must
    /// not learn that.
    pub fn side_effect(&self, action: ActionName, detail: String) -> Self {
        Self {
            action,
            detail,
            reason: None,
            request_key: None,
            ..self.clone()
        }
    }
}

/// The conditions of a list of actions. An empty `customer_id` matches actions that have no customer, or no longer have
/// one.
#[derive(Clone, Default)]
pub struct ActionFilter {
    pub action: Option<ActionName>,
    pub customer_id: Option<String>,
    pub service: Option<String>,
    pub since: Option<Time>,
    pub before: Option<Time>,
}

/// An action as it is stored.
#[derive(sqlx::FromRow)]
pub struct StoredAction {
    pub id: String,
    pub customer_id: String,
    #[sqlx(flatten)]
    pub action: Action,
}

const SELECT_ACTIONS: &str = "SELECT id, customer_id, created_at, service, action, detail, reason, outcome, effect FROM actions";

impl Connection {
    /// Records an action, and returns its id. Fails with `Contended` if `idempotency_key` is in use.
    pub async fn add_action(
        &mut self,
        customer_id: &str,
        action: &Action,
        idempotency_key: Option<&str>,
    ) -> Result<String> {
        let sql = "INSERT INTO actions
                   (id, customer_id, created_at, service, action, detail, reason, outcome, idempotency_key)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING";
        let id = uuid::Uuid::new_v4().to_string();
        let (name, outcome): (&str, &str) = (action.action.into(), action.outcome.into());
        let args = args![
            &id,
            customer_id,
            action.at,
            &action.service,
            name,
            &action.detail,
            action.reason.as_deref(),
            outcome,
            idempotency_key
        ];
        let is_added = self.count_changed(sql, args).await? == 1;
        is_added.then_some(id).ok_or(Error::Contended)
    }

    /// Records an action, unless its request key is in use. For actions that do no harm if they are carried out twice.
    pub async fn add_action_once(&mut self, customer_id: &str, action: &Action) -> Result<()> {
        let key = action.request_key.as_deref();
        match self.add_action(customer_id, action, key).await {
            Err(Error::Contended) => Ok(()),
            added => added.map(drop),
        }
    }

    pub async fn note_effect(&mut self, request_key: &str, effect: &str) -> Result<()> {
        let sql = "UPDATE actions SET effect = $2 WHERE idempotency_key = $1 AND effect IS NULL";
        self.execute(sql, args![request_key, effect]).await
    }

    /// Records an action's outcome. A failed action releases its idempotency key, so that it can be retried. A done
    /// action stays done.
    pub async fn end_action(&mut self, id: &str, outcome: ActionOutcome) -> Result<()> {
        let sql = "UPDATE actions SET outcome = $2,
                          idempotency_key = CASE WHEN $2 = 'failed' THEN NULL ELSE idempotency_key END
                   WHERE id = $1 AND outcome <> 'done'";
        self.execute(sql, args![id, <&str>::from(outcome)]).await
    }

    /// A page of the actions that pass `filter`, newest first, starting just before the action with this time and id.
    pub async fn actions_before(
        &mut self,
        (before, id): (Time, &str),
        filter: &ActionFilter,
        most: i64,
    ) -> Result<Vec<StoredAction>> {
        let since = filter.since.unwrap_or(Time::EARLIEST);
        let mut args = args![before, id, since, most].to_vec();
        let mut conditions = "(created_at, id) < ($1, $2) AND created_at >= $3".to_owned();
        for (column, wanted) in [
            ("action", filter.action.map(<&str>::from)),
            ("customer_id", filter.customer_id.as_deref()),
            ("service", filter.service.as_deref()),
        ] {
            if let Some(wanted) = wanted {
                args.push(wanted.into());
                conditions += &format!(" AND {column} = ${}", args.len());
            }
        }
        let page = format!("{conditions} ORDER BY created_at DESC, id DESC LIMIT $4");
        self.listed_actions(&page, &args).await
    }

    pub async fn action_under(&mut self, idempotency_key: &str) -> Result<Option<StoredAction>> {
        let sql = format!("{SELECT_ACTIONS} WHERE idempotency_key = $1");
        Ok(self.fetch(&sql, args![idempotency_key]).await?.pop())
    }

    /// When each of `customer_ids` was last erased, if that is on record. A former id has [`Time::NEVER`].
    pub async fn erasures(&mut self, customer_ids: &[&str]) -> Result<HashMap<String, Time>> {
        let sql = format!(
            "SELECT id, created_at FROM (
                 SELECT customer_id AS id, created_at FROM actions WHERE action = 'erase'
                 UNION ALL SELECT id, {} FROM former_ids
             ) ended WHERE id IN",
            Time::NEVER.millis()
        );
        Ok(HashMap::from_iter(self.fetch_in(&sql, customer_ids).await?))
    }

    /// A page of one customer's actions, newest first, each with its position in the list.
    pub async fn actions_on(
        &mut self,
        customer_id: &str,
        before: &Before,
        most: i64,
    ) -> Result<Vec<(Before, Action)>> {
        let page = "customer_id = $1 AND created_at <= $2 AND (created_at, id) < ($2, $3) ORDER BY created_at DESC, id DESC LIMIT $4";
        let found = self
            .listed_actions(page, args![customer_id, before.0, &before.1, most])
            .await?;
        let with_place = |it: StoredAction| (Before(it.action.at.millis(), it.id), it.action);
        Ok(found.into_iter().map(with_place).collect())
    }

    /// One customer's latest actions, except consumes.
    pub async fn actions_but_consumes(
        &mut self,
        customer_id: &str,
        most: i64,
    ) -> Result<Vec<Action>> {
        let page =
            "customer_id = $1 AND action <> 'consume' ORDER BY created_at DESC, id DESC LIMIT $2";
        let found = self.listed_actions(page, args![customer_id, most]).await?;
        Ok(found.into_iter().map(|stored| stored.action).collect())
    }

    /// The names of all who have a recorded action. It takes one index lookup per name.
    pub async fn actor_names(&mut self) -> Result<Vec<String>> {
        let sql = "WITH RECURSIVE actors (name) AS (
                       SELECT min(service) FROM actions
                       UNION ALL
                       SELECT (SELECT min(service) FROM actions WHERE service > name) FROM actors WHERE name IS NOT NULL
                   ) SELECT name FROM actors WHERE name IS NOT NULL";
        self.texts(sql, &[]).await
    }

    /// Every grant to this customer and every removal of one, oldest first.
    pub async fn actions_on_grants(&mut self, customer_id: &str) -> Result<Vec<Action>> {
        let condition =
            "customer_id = $1 AND action IN ('grant', 'remove_grant') ORDER BY created_at";
        let found = self.listed_actions(condition, args![customer_id]).await?;
        Ok(found.into_iter().map(|stored| stored.action).collect())
    }

    /// The actions that match `condition`. Damaged rows are skipped.
    async fn listed_actions(
        &mut self,
        condition: &str,
        args: &[Arg<'_>],
    ) -> Result<Vec<StoredAction>> {
        self.fetch_sound(
            "actions",
            &format!("{SELECT_ACTIONS} WHERE {condition}"),
            args,
        )
        .await
    }
}
