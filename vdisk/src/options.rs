//! How a disk is opened.

use crate::Media;

/// How file I/O is done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Engine {
    /// io_uring, or the pool where that is missing or forbidden.
    #[default]
    Auto,
    /// io_uring, or fail.
    IoUring,
    /// `preadv` and `pwritev` on a pool of threads.
    Pool,
}

/// How to open a [`Disk`](crate::Disk). Start from `Options::default()` and set fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Refuse all changes.
    pub read_only: bool,
    /// Shut out every other user of the medium, readers and this process included.
    pub exclusive: bool,
    /// The block size in bytes, in place of the store's.
    pub block_size: Option<u32>,
    /// The kind of medium, in place of the one detected. A CD or DVD is read-only.
    pub media: Option<Media>,
    /// Files and devices: let other processes that also ask for this write to the image.
    pub shared: bool,
    /// Files and devices: bypass the page cache.
    pub direct: bool,
    /// Files and devices: serve the bytes as they are, even if they look like qcow2 or the like.
    pub raw: bool,
    /// Files and devices: how I/O is done.
    pub engine: Engine,
}
