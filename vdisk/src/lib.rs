//! The disk core, and the vDisk server and client.
//!
//! Every front end turns its own requests into a [`Request`] and gives it to a [`Disk`], which
//! checks it and passes it to a [`Store`]. Nothing blocks: the front end polls the disk from its
//! own task and gets a [`Completion`] for each request. [`BlockingDisk`] does that for you:
//!
//! ```
//! use ldoms_vdisk::{BlockingDisk, Disk, DiskError, Options};
//!
//! let mut disk = BlockingDisk::new(Disk::memory(1 << 20, &Options::default())?)?;
//! disk.write(4096, &[7; 512])?;
//! assert_eq!(disk.read(4096, 512)?, [7; 512]);
//! assert!(matches!(disk.read(1 << 20, 512), Err(DiskError::OutOfRange)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Service`] offers a disk on a channel, a [`Server`] runs many services, and a [`Client`]
//! makes the other end of a channel into a disk again:
//!
//! ```
//! use ldoms_vdisk::{BlockingDisk, Client, Disk, Options, Server, Service};
//!
//! let folder = tempfile::tempdir()?;
//! let (channel, options) = (folder.path().join("disk0"), Options::default());
//! let mut server = Server::default();
//! server.add(Service::listen(&channel, Disk::memory(1 << 20, &options)?, &Default::default())?)?;
//!
//! let client = Client::connect(&channel, &Default::default())?;
//! assert_eq!(client.info().blocks, 2048);
//! let mut disk = BlockingDisk::new(client.into_disk(&options)?)?;
//! disk.write(512, &[7; 512])?;
//! assert_eq!(disk.read(512, 512)?, [7; 512]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod disk;
pub mod label;
#[doc(hidden)]
pub mod nbd;
mod options;
mod request;
pub mod scsi;
mod server;
mod slab;
mod store;
pub mod wire;

pub use client::{Client, ClientError, ClientOptions, DiskInfo, ScsiReply, TransferMode};
pub use disk::{BlockingDisk, Claim, Disk, Transfer};
pub use options::{Engine, Options};
pub use request::{Buffers, Completion, DiskError, Op, Request};
pub use server::{Counters, ExportOptions, Server, Service, ServiceStatus};
#[cfg(feature = "mock")]
pub use store::mock;
pub use store::{Identity, Media, MemoryStore, Properties, Store, is_image_in_use};
