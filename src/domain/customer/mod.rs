//! What a customer is, and the rules that change one.
//!
//! Start at `change`, which lists all that can happen to a customer, and at `plan`, which says what follows.
//!
//! `state` is what is stored. `keys` is the life of one key, `answers` how its records change, and `accounts` how
//! keys group into Store accounts. `linking` and `key_limit` say which keys a customer keeps. `claims` says who holds
//! a purchase, `announcements` which events are due, `pace` how fast they may come, and `schedule` when a job must look.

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
mod key_limit;
mod keys;
mod linking;
mod loaded;
mod named_grants;
mod pace;
mod plan;
mod salvage;
mod schedule;
mod settings;
mod state;
mod terms;
mod verdicts;

pub use accounts::Account;
pub use answers::{QueryAnswer, QueryResult};
pub use change::{Change, Usage};
pub use claims::hash_in_hex;
pub use edit::Edit;
pub use erasure::Names;
pub use failed_link::{Blame, FailedLink};
pub use groups::{Group, Selection, statuses};
pub use id::CustomerId;
pub use linking::{Link, NewKey, Origin};
pub use loaded::{Claim, Customer, SealedKeys, purchase_name, unknown_customer};
pub use named_grants::{GrantName, Notice};
pub use pace::Pace;
pub use plan::{Draft, Plan};
pub use salvage::Salvage;
pub use schedule::{Schedule, Task};
pub use settings::{ModelSettings, Role, Sharing};
pub use state::{
    AccountId, Announcement, Grant, GrantedPeriod, LinkedKey, MissingKey, NamedGrant, Slot, State,
};
pub use terms::{Term, TermKind, ids_of, terms_of};
pub use verdicts::StoredVerdicts;
