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

mod disk;
pub mod label;
mod options;
mod request;
pub mod scsi;
mod slab;
mod store;

pub use disk::{BlockingDisk, Claim, Disk};
pub use options::{Engine, Options};
pub use request::{Buffers, Completion, DiskError, Op, Request};
#[cfg(feature = "mock")]
pub use store::mock;
pub use store::{Identity, Media, MemoryStore, Properties, Store};
