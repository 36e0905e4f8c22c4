//! Where a disk's bytes are kept.

mod file;
mod identity;
mod memory;
#[cfg(feature = "mock")]
pub mod mock;
mod nbd;
mod open;

use std::os::fd::BorrowedFd;

use ldoms_vio::reactor::{Activity, Context, Sleep};

pub use file::is_image_in_use;
pub use identity::Identity;
pub use memory::MemoryStore;

use crate::{Completion, Request};

/// Storage that takes requests and completes them later, in any order, without ever blocking.
///
/// It is driven from inside a front end's [`Task`](ldoms_vio::reactor::Task), through a
/// [`Disk`](crate::Disk).
///
/// # What the disk guarantees
/// Ranges are not empty, lie inside the store, are whole blocks and keep to its limits. Nothing
/// modifies a read-only store. Tags may repeat: the pieces of a split request share one.
///
/// # What the store guarantees
/// - Each request completes exactly once, and its buffers are not touched afterwards. Dropping
///   the store frees no buffer that the kernel may still use.
/// - A read sees every change that completed before it was submitted.
/// - A flush succeeds only if every change that completed before the flush was submitted would
///   survive a power cut; a durable change, only if it would itself.
/// - A failure that may have cost *other* requests their cached data is [`DiskError::Io`].
///
/// A store may answer [`Op::WriteZeroes`] with [`DiskError::Unsupported`]: the disk then writes
/// the zeros itself.
///
/// [`DiskError::Io`]: crate::DiskError::Io
/// [`DiskError::Unsupported`]: crate::DiskError::Unsupported
/// [`Op::WriteZeroes`]: crate::Op::WriteZeroes
pub trait Store: Send {
    /// What the store is like. Only the size may change, and only during a poll.
    fn properties(&self) -> &Properties;

    /// Accepts a request, always: the front end bounds how many are in flight. The work need not
    /// start before the next poll.
    fn submit(&mut self, request: Request);

    /// Starts what was submitted, and appends what has finished to `done`. The first call is the
    /// place to have `cx` watch the store's descriptors.
    fn poll(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity;

    /// Asks for a wake-up when there is more to do; [`Sleep::No`] if there is already.
    fn arm(&mut self, cx: &mut Context) -> Sleep;

    /// `len` bytes that the store can move with no copy, if it needs special memory for that and has it.
    fn lend_memory(&mut self, _len: usize) -> Option<ldoms_hv::SharedRegion> {
        None
    }

    /// The next poll comes from another loop or task, which must watch the descriptors afresh.
    fn moved(&mut self) {}

    /// A file that holds the store's bytes at their own offsets, and that its flushes sync.
    fn file(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// What kind of medium a disk presents itself as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Media {
    /// A hard disk.
    #[default]
    Fixed,
    /// A CD-ROM.
    Cd,
    /// A DVD-ROM.
    Dvd,
}

/// The size, shape and abilities of a store or a disk. All figures are in bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Properties {
    /// The capacity. A disk's is a whole number of blocks.
    pub size: u64,
    /// The unit of all ranges: a power of two, from 512 to 65536.
    pub block_size: u32,
    /// The smallest write that needs no read-modify-write below.
    pub physical_block_size: u32,
    /// Whether changes are refused.
    pub read_only: bool,
    /// The kind of medium.
    pub media: Media,
    /// Whether [`Op::Discard`](crate::Op::Discard) works.
    pub discard: bool,
    /// The longest read or write that the store takes at once. A disk splits longer ones.
    pub max_transfer: Option<u64>,
    /// The same for discarding and zeroing.
    pub max_extent: Option<u64>,
    /// Names the medium, across restarts.
    pub identity: Identity,
}

impl Properties {
    /// A writable fixed disk of 512-byte blocks, with no discard and no limits.
    pub fn new(size: u64, identity: Identity) -> Self {
        Self {
            size,
            block_size: 512,
            physical_block_size: 512,
            read_only: false,
            media: Media::Fixed,
            discard: false,
            max_transfer: None,
            max_extent: None,
            identity,
        }
    }

    /// The capacity in blocks.
    #[inline]
    pub fn blocks(&self) -> u64 {
        self.size / u64::from(self.block_size)
    }
}
