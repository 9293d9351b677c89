//! The real service against the simulator, over loopback, with a clock that the tests move.

mod access;
mod accounts;
mod admin;
mod analytics;
mod bad_input;
mod catalogue;
mod checking;
mod claims;
mod clocks;
mod console;
mod consumables;
mod customers;
mod damage;
mod database_faults;
mod directory;
mod entra;
mod environments;
mod erasure;
mod events;
mod failed_links;
mod gate;
mod guests;
mod interleavings;
mod jobs;
mod limits;
mod links;
mod losses;
mod merges;
mod named_grants;
mod other_software;
mod outages;
mod overload;
mod players;
mod purchases;
mod races;
mod refunds;
mod rest;
mod rig;
mod settings;
mod shapes;
mod sign_in;
mod signing;
mod simulation;
mod simulator;
mod specification;
mod spending;
mod storage;
mod store_faults;
mod tiers;
mod upgrade;
mod verdicts;
mod webhooks;
mod writer;

pub use rig::*;

/// As in the binary. The system's allocator would add a fifth to the simulation's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
