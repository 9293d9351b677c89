//! The real service against the simulator, over loopback, with a clock that the tests move.

mod access;
mod accounts;
mod admin;
mod analytics;
mod bad_input;
mod checking;
mod claims;
mod console;
mod customers;
mod database_faults;
mod entra;
mod events;
mod jobs;
mod limits;
mod links;
mod outages;
mod overload;
mod purchases;
mod races;
mod refunds;
mod rig;
mod rolls;
mod settings;
mod signing;
mod simulation;
mod specification;
mod storage;
mod store_faults;
mod surface;
mod upgrade;
mod verdicts;
mod webhooks;

pub use rig::*;
