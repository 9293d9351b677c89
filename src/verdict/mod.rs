//! The rules that turn Store records into a verdict. Nothing here does I/O or reads a clock.
//!
//! `rules` judges one record, `decide` puts the records together, and `explain` says why.

mod decide;
mod definition;
mod explain;
mod reading;
mod record;
mod rules;
mod succession;

pub use decide::{Case, Decision, Decisions, Verdict};
pub use definition::{Entitlement, Listing, Policy, Rulebook};
pub use explain::{Note, Role};
pub use reading::{Age, Reading, Scope, Snapshot};
pub use record::{
    Product, ProductKind, ProductState, Record, Source, Subscription, SubscriptionState, Terms,
};
pub use rules::{Horizon, Standing, Status};
