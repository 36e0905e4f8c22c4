//! The Logical Domains virtual switch and network client.
//!
//! A [`Switch`] forwards Ethernet frames among ports of any protocol version and transfer mode.
//! A [`Client`] is the other end of a port. It has two ready-made faces: [`TapInterface`] gives
//! its frames to the kernel, and [`Guest`] has a small TCP/IP stack of its own. The handshake and
//! the rings are `ldoms-vio`'s; the layouts that only networks use are in [`wire`].
//!
//! ```
//! use std::time::Duration;
//!
//! use ldoms_vio::reactor::Stop;
//! use ldoms_vnet::{ClientConfig, Guest, PortConfig, Switch, SwitchConfig};
//!
//! let (folder, stop) = (tempfile::tempdir()?, Stop::new()?);
//! let [a, b] = ["a", "b"].map(|name| folder.path().join(name));
//! let mut switch = Switch::new(SwitchConfig::default())?;
//! switch.add_port(PortConfig::new(&a))?;
//! switch.add_port(PortConfig::new(&b))?;
//! let until = stop.clone();
//! let switch = std::thread::spawn(move || switch.run(&until));
//!
//! let mut server = Guest::connect(ClientConfig::new(a), "10.0.0.1/24".parse()?, &stop)?;
//! let server = std::thread::spawn(move || server.serve());
//! let mut guest = Guest::connect(ClientConfig::new(b), "10.0.0.2/24".parse()?, &stop)?;
//! let target = "10.0.0.1".parse()?;
//! assert!(guest.ping(target, 56, Duration::from_secs(30))?.is_some());
//! let transfer = guest.echo(target, 1 << 20)?;
//! println!("{}: {:.0} bit/s", guest.agreement(), transfer.bits_per_second());
//!
//! stop.request();
//! server.join().unwrap()?;
//! switch.join().unwrap()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bench;
mod client;
mod counters;
mod driver;
mod error;
mod frame;
mod guest;
mod host;
mod interface;
mod link;
mod mac;
mod offload;
mod protocol;
mod share;
mod sink;
mod switch;
mod values;
mod vlan;
pub mod wire;

pub use bench::{BenchReport, bench};
pub use client::{ChannelStatus, Client, ClientConfig, NeighbourConfig};
pub use counters::{Counters, DropReason, Traffic};
pub use error::Error;
pub use frame::Frame;
pub use guest::{Guest, HostAddress, Transfer};
pub use interface::TapInterface;
pub use link::Agreement;
pub use mac::MacAddress;
pub use protocol::Protocol;
pub use share::ShareAccess;
pub use switch::{PortConfig, PortStatus, Switch, SwitchConfig};
pub use values::{Bandwidth, InterfaceName, InvalidValue, Mode, Mtu};
pub use vlan::{VlanId, Vlans};
