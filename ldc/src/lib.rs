//! The Logical Domain Channel link layer, on any provider of the hypercalls.
//!
//! A [`Channel`] shakes hands with the peer and carries messages of any length in 64-byte
//! packets, in raw, unreliable or reliable [`Mode`]. Its [`Memory`] exports our pages and reaches
//! the peer's by [`Cookie`]. Nothing here blocks or reads a clock: `ldoms-vio` has the loop, and
//! gives the messages their meaning.
//!
//! ```
//! use std::time::Instant;
//! use ldoms_ldc::{Channel, Config, Event, Role};
//!
//! let (guest, service) = (Config::new(Role::Opens), Config::new(Role::Answers));
//! let (a, b) = ldoms_hv::emulation::pair(guest.memory_size())?;
//! let mut guest = Channel::new(Box::new(a), &guest)?;
//! let mut service = Channel::new(Box::new(b), &service)?;
//!
//! let mut message = Vec::new();
//! while service.next(Instant::now(), &mut message) != Some(Event::Message) {
//!     if guest.next(Instant::now(), &mut message) == Some(Event::Up) {
//!         guest.send(&[b"hello"]);
//!     }
//!     guest.flush(Instant::now());
//!     service.flush(Instant::now());
//! }
//! assert_eq!(message, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod channel;
mod config;
mod cookie;
mod link;
mod memory;
mod packet;
mod queues;
pub mod trace;

pub use channel::{Channel, Event, ResetCause};
pub use config::{Config, Mode, Role};
pub use cookie::Cookie;
pub use link::LinkError;
pub use memory::{AccessError, Export, ExportError, Memory};
