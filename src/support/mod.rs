//! What support can see of one customer. Nothing here changes a customer, beyond what a read does.

mod account_view;
mod export;
mod view;

pub use account_view::{AccountView, KeyView, PurchaseView};
pub use export::{Export, export};
pub use view::{Explained, HISTORY_SHOWN, View, view};
