//! Who is calling, what they may reach, and their limits.

mod authenticator;
mod bearers;
mod callers;
mod customer;
mod key_set;
mod limits;
mod public_keys;
mod sign_in;
mod staff;

pub use authenticator::{Authenticator, Service};
pub use bearers::Bearer;
pub use callers::{
    Admin, Cron, Granter, Monitor, PublicCaller, Read, ServiceCaller, Support, Write,
};
pub use customer::{CustomerCaller, IdParameter};
pub use limits::{Budget, Limits};
pub use public_keys::fetch_public_keys;
pub use staff::{Staff, StaffMember};
