//! What `purchase.refunded` says.

use serde::Serialize;
use smol_str::{SmolStr, format_smolstr};

use crate::time::Time;

/// Money has moved back, or forth again. Whether the user keeps the purchase only a query can say.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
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
    #[serde(skip)]
    pub sandbox: Option<SmolStr>,
}

impl Refund {
    /// What it may be called among a key's records. The event itself names no user.
    pub fn purchase_ids(&self) -> Vec<SmolStr> {
        let order = self.order_id.as_ref().zip(self.product_id.as_ref());
        order
            .map(|(order, product)| format_smolstr!("{order}:{product}"))
            .into_iter()
            .chain(self.recurrence_id.clone())
            .collect()
    }
}
