//! What the service tells its operator.

mod log_limits;
pub mod logging;
pub mod metrics;
pub mod request;
