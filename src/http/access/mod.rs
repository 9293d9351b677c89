//! Who is calling, what they may reach, and their limits.

mod authenticator;
mod callers;
mod customer;
mod key_set;
mod limits;
mod players;

pub use authenticator::{Authenticator, Service};
pub use callers::{Admin, PublicCaller, Read, ServiceCaller, Write};
pub use customer::{CustomerCaller, IdParameter};
pub use limits::{Budget, Limits};
