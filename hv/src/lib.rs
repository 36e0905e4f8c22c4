//! The sun4v hypercalls for Logical Domain Channels: one trait, and its providers.
//!
//! Read [`Hypercalls`] first. Everything above this crate is written against it, so it is the
//! same code on a SPARC [`device`] and on the socket [`emulation`]. An [`Endpoint`] adds what a
//! process needs beside the calls: its memory, and a way to sleep. [`Region`] is the one way to
//! touch memory that a peer can change. What packets mean is left to `ldoms-ldc`.
//!
//! Without the `std` feature the crate is `no_std`, and keeps the trait, the map table formats,
//! [`Region`], the [`md`] parser and the [`conformance`] suite. On sparc64, the `trap` feature adds
//! `Trap`, the provider for privileged code.
//!
//! ```
//! use ldoms_hv::{Endpoint, Hypercalls, LDC_GROUP, emulation};
//!
//! let (mut a, mut b) = emulation::pair(1 << 20)?;
//! let (id, queue) = (a.channel(), a.real_memory().base());
//! a.set_version(LDC_GROUP, 1, 0)?;
//! b.set_version(LDC_GROUP, 1, 0)?;
//! a.tx_qconf(id, queue, 4)?;
//! b.rx_qconf(id, queue, 4)?;
//!
//! a.real_memory().at(queue, 64)?.write(0, b"hello")?;
//! a.tx_set_qtail(id, 64)?;
//! assert_eq!(b.rx_get_state(id)?.tail, 64);
//! assert_eq!(&b.real_memory().at(queue, 64)?.get::<[u8; 5]>(0)?, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(feature = "std"), no_std)]

pub mod conformance;
#[cfg(feature = "std")]
pub mod device;
#[cfg(feature = "std")]
pub mod emulation;
#[cfg(feature = "std")]
mod endpoint;
mod hypercall;
mod map;
pub mod md;
#[cfg(any(feature = "std", all(feature = "trap", target_arch = "sparc64")))]
mod numbered;
mod region;
#[cfg(feature = "std")]
mod shared;
mod status;
#[cfg(all(feature = "trap", target_arch = "sparc64"))]
mod trap;

#[cfg(feature = "std")]
pub use endpoint::{Endpoint, Hangup, OpenError, RealMemory, Wake, Window, connect};
pub use hypercall::{
    ChannelState, Direction, Hypercalls, LDC_GROUP, Mapped, PACKET_SIZE, QueueState, Table,
};
pub use map::{MAP_ENTRY_SIZE, MapEntry, PAGE_SIZE, Rights};
pub use region::{OutOfBounds, Region, Word};
#[cfg(feature = "std")]
pub use shared::SharedRegion;
pub use status::Status;
#[cfg(all(feature = "trap", target_arch = "sparc64"))]
pub use trap::Trap;
