//! The virtual I/O protocol.

mod log_limit;
pub mod reactor;

pub use log_limit::LogLimit;
