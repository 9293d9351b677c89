//! What a customer is, and the rules that change one.
//!
//! Start at `change`, which lists all that can happen to a customer, and at `plan`, which says what follows.
//!
//! `state` is what is stored. `keys` is the life of one key, `answers` how its records change, and `accounts` how keys
//! group into Store accounts. `linking` and `account_limit` say which keys a customer keeps. `claims` says who holds a
//! purchase, `announcements` which events are due, `pace` how fast they may come, and `schedule` when a job must look.
//! `marks` and `visit` hold the rules for guests.

mod access;
mod account_limit;
mod accounts;
mod announcements;
mod answers;
mod change;
mod claims;
mod edit;
mod erasure;
mod failed_link;
mod grants;
mod groups;
mod id;
mod keys;
mod linking;
mod loaded;
mod marks;
mod merge;
mod pace;
mod plan;
mod salvage;
mod schedule;
mod state;
mod terms;
mod verdicts;
mod visit;

pub use answers::{QueryAnswer, QueryResult};
pub use change::{Change, Usage};
pub use claims::hash_in_hex;
pub use edit::Edit;
pub use erasure::Names;
pub use failed_link::{Blame, FailedLink};
pub use grants::{GrantName, Notice};
pub use groups::{Group, Selection, statuses};
pub use id::{CustomerId, GUEST_PREFIX};
pub use linking::{Link, NewKey, Origin};
pub use loaded::{Claim, Customer, SealedKeys, purchase_name, unknown_customer};
pub use marks::{Mark, Marks};
pub use merge::{Merge, Moves};
pub use pace::Pace;
pub use plan::{Draft, Plan};
pub use salvage::Salvage;
pub use schedule::{Schedule, Task};
pub use state::{
    Account, AccountId, Announcement, Grant, GrantDetails, GrantedPeriod, LinkedKey, MissingKey,
    Slot, State,
};
pub use terms::{Term, TermKind, ids_of, terms_of};
pub use verdicts::StoredVerdicts;
pub use visit::Visit;
