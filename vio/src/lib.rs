//! The Logical Domains virtual I/O protocol: the handshake and the three transfer modes.
//!
//! A [`Port`] is one end of a channel. It listens or connects, shakes hands, starts over after
//! every reset, and hands its owner [`Event`]s. What the attributes and descriptors mean is left
//! to a [`Device`]: this crate knows nothing of disks or networks. [`wire`] has the messages,
//! [`ring`] the descriptor rings, and [`reactor`] the loop that ports are polled from.
//!
//! ```
//! use ldoms_vio::reactor::Reactor;
//! use ldoms_vio::wire::{Body, DeviceClass, Subtype, Version};
//! use ldoms_vio::{Config, Device, Event, Port};
//!
//! /// A device with no attributes, which sends its data in packets.
//! struct Plain;
//! impl Device for Plain {}
//!
//! let config = |class| Config::new(class, Version::new(1, 0)..=Version::new(1, 0));
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("channel");
//! let mut switch = Port::listen(&path, 0o600, config(DeviceClass::NETWORK_SWITCH))?;
//! let mut guest = Port::connect(&path, config(DeviceClass::NETWORK))?;
//!
//! let (mut reactor, mut buffer, mut received) = (Reactor::new()?, Vec::new(), Vec::new());
//! while received.is_empty() {
//!     reactor.step(|cx| {
//!         if let Some(Event::Ready) = guest.next(cx, &mut Plain, &mut buffer) {
//!             guest.send_packet(b"hello");
//!         }
//!         if let Some(Event::Message(Subtype::Info, Body::Packet { data, .. })) =
//!             switch.next(cx, &mut Plain, &mut buffer)
//!         {
//!             received = data.to_vec();
//!         }
//!         guest.flush(cx);
//!         switch.flush(cx);
//!     })?;
//! }
//! assert_eq!(received, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod device;
mod error;
mod handshake;
mod log_limit;
#[cfg(any(test, feature = "mock"))]
#[doc(hidden)]
pub mod mock;
mod port;
pub mod reactor;
pub mod ring;
mod session;
mod source;
pub mod wire;

pub use device::{Config, Device, Refusal};
pub use error::{ProtocolError, ResetCause};
pub use log_limit::LogLimit;
pub use port::Port;
pub use session::Event;
