//! The simulated APIs, by the names that faults and statistics use.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    Entra,
    Identity,
    Keys,
    Renew,
    Recurrences,
    Change,
    Collections,
    Consume,
    Clawback,
    Queue,
    Orders,
    Analytics,
    Catalog,
    Offers,
    Dialog,
}
