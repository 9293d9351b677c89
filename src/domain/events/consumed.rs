//! The data of the event `consumable.consumed`.

use serde::Serialize;
use smol_str::SmolStr;
use utoipa::ToSchema;

/// One consume that the Store has applied.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Spending {
    #[schema(value_type = String, example = "9N0297GK108W")]
    pub product_id: SmolStr,
    pub quantity: i64,
    #[schema(format = "uuid")]
    pub tracking_id: String,
    /// The orders that the consume drew on. The Store gives none for a repeat of a developer-managed consumable.
    pub order_lines: Vec<OrderLine>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct OrderLine {
    pub order_id: String,
    #[schema(required)]
    pub line_item_id: Option<String>,
    /// How much came from this order, if the Store said.
    #[schema(required)]
    pub quantity: Option<i64>,
}
