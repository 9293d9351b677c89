//! The console's actions, such as a grant or a refund. Each takes three steps.
//!
//! 1. A button leads to the `preview`, which says what will change, warns, and asks for a reason.
//! 2. `submit` carries it out once, however often the form is sent, and notes what has really changed.
//! 3. The next page shows that `outcome` from the record of actions. So a reload shows nothing but the truth.

mod confirmation;
mod effects;
mod erasure;
mod outcome;
mod preview;
mod proposal;
mod shift;
mod submit;
mod verb;

pub use outcome::outcome;
pub use preview::preview;
pub use proposal::{button, export_or_erase, form, typed};
pub use submit::submit;
pub use verb::Verb;
