//! The rules that turn Store records into a verdict. Nothing here does I/O or reads a clock.
//!
//! `rules` judges one record, `decide` puts the records together, and `explain` says why. `freshness` says
//! whether records are young enough, and `merge` what to keep when a new answer comes.

mod catalogue;
mod decide;
mod entitlement;
mod explain;
mod freshness;
mod listing;
mod merge;
mod reading;
mod record;
mod records;
mod rulebook;
mod rules;
mod scope;
mod snapshot;

pub use catalogue::{Catalogue, Definition, Deployment};
pub use decide::{Decision, Decisions, Evidence, Verdict};
pub use entitlement::Entitlement;
pub use explain::{Note, Role};
pub use freshness::MaxAge;
pub use listing::{Listing, Listings};
pub use merge::Vanished;
pub use reading::{Age, Reading};
pub use record::{
    GrantTerms, Product, ProductKind, ProductState, Record, Source, Subscription,
    SubscriptionState, Terms,
};
pub use records::Records;
pub use rulebook::{Policy, Rulebook, Sharing};
pub use rules::{Standing, Status, UntilBasis};
pub use scope::{QueryScope, fingerprint};
pub use snapshot::{RecordsDigest, Snapshot};
