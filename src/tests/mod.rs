//! The real service against the simulator, over loopback, with a clock that the tests move.

mod bad_input;
mod checking;
mod entra;
mod limits;
mod rig;
mod settings;
mod store_faults;
mod verdicts;

pub use rig::*;
