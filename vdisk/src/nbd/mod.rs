//! What the NBD store shares with the NBD server in `ldoms-bridge`. It may change in any release.

mod stream;
mod uri;
pub mod wire;

use std::io;

pub use stream::{Stream, tune_tcp};
pub use uri::{Address, Uri};

/// The error for a peer that has broken the protocol.
pub fn malformed(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}
