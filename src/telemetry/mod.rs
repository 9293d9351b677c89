//! Logs and metrics, for the service's operator.

mod log_limits;
pub mod logging;
pub mod metrics;
pub mod request;
