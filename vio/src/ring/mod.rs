//! Descriptor rings (VIO specification, 1.1.3.2).
//!
//! The owner of an [`ExportedRing`] fills a descriptor and marks it READY. The peer reaches it as
//! an [`ImportedRing`], follows the request with a [`Walk`], and marks it DONE. A [`Producer`]
//! keeps the owner's side of a ring whose peer runs on by itself until it says STOPPED.

mod exported;
mod imported;
mod walk;
mod witness;

pub use exported::{ExportedRing, Producer};
pub use imported::ImportedRing;
use ldoms_ldc::AccessError;
pub use walk::Walk;

/// The size of the header that starts each descriptor: the state, the ack byte, and 6 unused.
pub const HEADER_SIZE: usize = 8;

/// Whose turn it is on a descriptor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct State(pub u8);

impl State {
    /// Unused.
    pub const FREE: Self = Self(1);
    /// Filled, for the peer to take.
    pub const READY: Self = Self(2);
    /// Taken, and being processed.
    pub const ACCEPTED: Self = Self(3);
    /// Processed.
    pub const DONE: Self = Self(4);
}

/// The header of a descriptor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// Whose turn it is.
    pub state: State,
    /// Whether the owner wants an ACK when this descriptor is done.
    pub wants_ack: bool,
}

/// A ring, or a request on one, that cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RingError {
    /// The number or size of its descriptors is out of range.
    #[error("a ring of {count} descriptors of {size} bytes is out of range")]
    Shape {
        /// The number of descriptors.
        count: u32,
        /// The size of each.
        size: u32,
    },
    /// The peer already has this many rings.
    #[error("the peer registered more than {0} rings")]
    TooMany(usize),
    /// No ring has this ident.
    #[error("ring {0} is not registered")]
    Unknown(u64),
    /// The ring has no such descriptor.
    #[error("descriptor {0} is outside the ring")]
    Index(u32),
    /// A request named this descriptor, which is not READY.
    #[error("descriptor {0} is not ready")]
    NotReady(u32),
    /// Its memory cannot be reached.
    #[error(transparent)]
    Access(#[from] AccessError),
}

/// The index after `index`, in a ring of `count`.
#[inline]
fn following(index: u32, count: u32) -> u32 {
    if index + 1 == count { 0 } else { index + 1 }
}

#[cfg(test)]
mod tests;
