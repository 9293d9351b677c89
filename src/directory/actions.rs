//! Who did what, when and why, across customers.

use serde::Serialize;
use utoipa::ToSchema;

use super::Directory;
use super::cursor::Cursor;
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::storage::{Action, ActionFilter};

#[derive(Serialize, ToSchema)]
pub struct ActionList {
    /// The actions, newest first.
    pub actions: Vec<CustomerAction>,
    /// Pass this as `after` to get the next page. Null on the last page.
    #[schema(required)]
    pub next: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct CustomerAction {
    /// Empty if the action has no customer, or the customer has since been erased.
    pub customer_id: String,
    #[serde(skip)]
    pub id: String,
    #[serde(flatten)]
    pub action: Action,
}

impl Directory {
    pub async fn actions(
        &self,
        filter: &ActionFilter,
        after: &str,
        limit: u16,
    ) -> Result<ActionList, Problem> {
        let after = Cursor::decode(after)?.unwrap_or(Cursor {
            number: filter.before.map_or(i64::MAX, Time::millis),
            ..Cursor::default()
        });
        let mut connection = self.database.read().await?;
        let mut filter = filter.clone();
        if let Some(id) = filter.customer_id.as_ref().and_then(|id| id.parse().ok()) {
            filter.customer_id = Some(connection.current_id(&id).await?.to_string());
        }
        let before = (Time::from_millis(after.number), after.id.as_str());
        let mut rows = connection
            .actions_before(before, &filter, i64::from(limit) + 1)
            .await?;

        let has_more = rows.len() > usize::from(limit);
        rows.truncate(limit.into());
        let last = rows.last().filter(|_| has_more);
        let next = last.map(|last| Cursor {
            number: last.action.at.millis(),
            text: String::new(),
            id: last.id.clone(),
        });
        Ok(ActionList {
            next: next.as_ref().map(Cursor::encode),
            actions: rows
                .into_iter()
                .map(|row| CustomerAction {
                    customer_id: row.customer_id,
                    id: row.id,
                    action: row.action,
                })
                .collect(),
        })
    }
}
