//! What a customer is, and the rules that change one. Nothing here does I/O or reads a clock.
//!
//! `state` is what is stored. `keys` is the life of one key, and `linking` says which keys a customer keeps.
//! `claims` says who holds a purchase, `announcements` which events are due, and `schedule` when a job must look.

mod announcements;
mod claims;
mod customer;
mod id;
mod keys;
mod linking;
mod schedule;
mod settings;
mod state;
mod verdicts;

pub use claims::{ClaimDecision, Claimant, Holder, decide_claim};
pub use customer::{Claim, Customer, purchase_name, purchase_names};
pub use id::CustomerId;
pub use schedule::{Schedule, Task};
pub use settings::{ModelSettings, Sharing};
pub use state::{Grant, LinkedKey, State};
pub use verdicts::StoredVerdicts;
