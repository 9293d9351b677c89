//! The one catalogue in force: how replicas follow it, and what a new one would change for whom.

mod impact;
mod in_force;
mod proposal;

pub use impact::Impact;
pub use in_force::CatalogueInForce;
pub use proposal::Proposal;
