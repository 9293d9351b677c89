//! The data of the event `purchase.refunded`.

use serde::{Deserialize, Serialize};
use smol_str::{SmolStr, format_smolstr};

use crate::domain::time::Time;

/// A refund, a chargeback or a chargeback's reversal.
/// It does not say whether the user keeps the purchase: only a query to the Store can.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Refund {
    /// Microsoft's id of the event.
    #[schema(value_type = String)]
    pub refund_id: SmolStr,
    /// Microsoft's `eventState`: `Returned`, `Revoked`, `Refunded` or `ChargebackReversal`.
    #[schema(value_type = Option<String>)]
    pub event_state: Option<SmolStr>,
    /// `/Purchase/Refund` or `/Purchase/Chargeback`.
    #[schema(value_type = Option<String>)]
    pub event_source: Option<SmolStr>,
    pub event_date: Option<Time>,
    #[schema(value_type = Option<String>)]
    pub product_id: Option<SmolStr>,
    #[schema(value_type = Option<String>)]
    pub order_id: Option<SmolStr>,
    #[schema(value_type = Option<String>)]
    pub line_item_id: Option<SmolStr>,
    #[schema(value_type = Option<String>)]
    pub recurrence_id: Option<SmolStr>,
    /// Microsoft's `productType`, such as `Consumable`, `UnmanagedConsumable` or `Pass`.
    #[schema(value_type = Option<String>)]
    pub product_type: Option<SmolStr>,
    /// For a subscription, whether the refund is `Full` or `Partial`.
    #[schema(value_type = Option<String>)]
    pub refund_type: Option<SmolStr>,
    /// For a subscription, when the refunded period began.
    pub duration_interval_start: Option<Time>,
    /// The length of the refunded period.
    pub duration_in_days: Option<u64>,
    /// How many days of the refunded period had been used.
    pub consumed_duration_in_days: Option<u64>,
    /// How much of this order the customer has consumed through this service.
    pub quantity_spent: i64,
    /// The consumes that add up to `quantity_spent`.
    pub spent: Vec<Spent>,
    #[serde(skip)]
    pub sandbox: Option<SmolStr>,
}

/// What one consume took from a refunded order.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Spent {
    #[schema(format = "uuid")]
    pub tracking_id: String,
    pub quantity: i64,
}

impl Refund {
    /// This refund as it is announced for one customer, with what they have `spent` from its order.
    pub fn with_spent(&self, spent: Vec<Spent>) -> Self {
        let quantities = spent.iter().map(|part| part.quantity);
        Self {
            quantity_spent: quantities.fold(0, i64::saturating_add),
            spent,
            ..self.clone()
        }
    }

    pub fn is_revocation(&self) -> bool {
        is(&self.event_state, "Revoked")
    }

    pub fn is_developer_managed(&self) -> bool {
        is(&self.product_type, "UnmanagedConsumable")
    }

    /// The ids that the refunded purchase may have among a key's records. Microsoft's event names no user.
    pub fn purchase_ids(&self) -> Vec<SmolStr> {
        let order = self.order_id.as_ref().zip(self.product_id.as_ref());
        order
            .map(|(order, product)| format_smolstr!("{order}:{product}"))
            .into_iter()
            .chain(self.recurrence_id.clone())
            .collect()
    }
}

fn is(field: &Option<SmolStr>, value: &str) -> bool {
    field
        .as_ref()
        .is_some_and(|it| it.eq_ignore_ascii_case(value))
}
