//! One end of a channel, as a process holds it.

use std::ops::{Deref, Range};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::{Hypercalls, Region, Rights, SharedRegion, Status, device, emulation};

/// Opens the socket or device at `path`, with `memory_size` bytes of real memory for it alone.
///
/// It does not wait: the channel is down until the other end answers.
pub fn connect(path: &Path, memory_size: usize) -> Result<Box<dyn Endpoint>, OpenError> {
    if device::is_device(path) {
        return Ok(Box::new(device::Device::open(path, memory_size)?));
    }
    Ok(Box::new(emulation::connect(path, memory_size)?))
}

/// The hypercalls for one channel, with the memory that they work on and a way to sleep.
pub trait Endpoint: Hypercalls + Send + fmt::Debug {
    /// The id to give the hypercalls.
    fn channel(&self) -> u64;

    /// The memory for queues, the map table and exported pages.
    fn real_memory(&self) -> &RealMemory;

    /// Must follow every change to the bound map table, for providers that keep their own copy.
    fn map_table_changed(&mut self, _entries: Range<u64>) -> Result<(), Status> {
        Ok(())
    }

    /// Whether [`window`](Self::window) can ever succeed.
    fn can_map(&self) -> bool {
        false
    }

    /// The peer's memory at `cookie`, if its entries grant `rights`: as much of `len` bytes as is
    /// contiguous. It stands for a `mapin` of each page, and an `unmap` afterwards.
    fn window(&self, _cookie: u64, _len: usize, _rights: Rights) -> Result<Window<'_>, Status> {
        Err(Status::ENOTSUPPORTED)
    }

    /// Becomes readable when [`take_wakeups`](Self::take_wakeups) should be called.
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// Reads a batch from the descriptor, and says whether that emptied it.
    fn take_wakeups(&mut self) -> Result<bool, Hangup>;

    /// Asks for one wake-up on `events` or a change of state. False if one has come about already.
    fn arm(&mut self, events: Wake) -> bool;

    /// Whether [`lend`](Self::lend) can ever succeed.
    fn can_lend(&self) -> bool {
        false
    }

    /// Gives the peer a copy of `resource`, which it can claim by `name`.
    fn lend(&mut self, _name: u64, _resource: BorrowedFd<'_>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// What the peer lent as `name`.
    fn claim(&mut self, _name: u64) -> Option<OwnedFd> {
        None
    }
}

bitflags::bitflags! {
    /// What a sleeper wants to be woken for.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Wake: u8 {
        /// The peer sent packets.
        const PACKETS = 1;
        /// The peer took packets. Sun's hypervisor has no such event, so keep a timer too.
        const SPACE = 2;
    }
}

/// A domain's memory, and the real address of its first byte.
#[derive(Debug, Clone)]
pub struct RealMemory {
    base: u64,
    region: SharedRegion,
}

impl RealMemory {
    /// Places `region` at real address `base`.
    pub fn new(base: u64, region: SharedRegion) -> Self {
        Self { base, region }
    }

    /// The real address of the first byte.
    #[inline]
    pub fn base(&self) -> u64 {
        self.base
    }

    /// All of the memory.
    #[inline]
    pub fn region(&self) -> &SharedRegion {
        &self.region
    }

    /// The `len` bytes at real address `address`.
    #[inline]
    pub fn at(&self, address: u64, len: u64) -> Result<&Region, Status> {
        let offset = address.checked_sub(self.base).and_then(|offset| offset.try_into().ok());
        let (offset, len) = offset.zip(len.try_into().ok()).ok_or(Status::ENORADDR)?;
        self.region.slice(offset, len).map_err(|_| Status::ENORADDR)
    }

    /// As [`at`](Self::at), in a form that can outlive the borrow.
    #[inline]
    pub fn window(&self, address: u64, len: u64) -> Result<Window<'_>, Status> {
        Ok(Window { part: self.at(address, len)?, whole: &self.region })
    }
}

/// A borrowed piece of a mapping. It costs nothing until it has to be kept.
#[derive(Debug, Clone, Copy)]
pub struct Window<'a> {
    part: &'a Region,
    whole: &'a SharedRegion,
}

impl<'a> Window<'a> {
    /// The bytes, for as long as the endpoint is borrowed.
    #[inline]
    pub fn region(self) -> &'a Region {
        self.part
    }

    /// A handle that keeps the bytes mapped, whatever happens to the channel.
    #[inline]
    pub fn keep(self) -> SharedRegion {
        let offset = self.whole.offset_of(self.part);
        let part = offset.and_then(|offset| self.whole.part(offset, self.part.len()).ok());
        part.expect("a window is cut from its mapping")
    }
}

impl Deref for Window<'_> {
    type Target = Region;

    #[inline]
    fn deref(&self) -> &Region {
        self.part
    }
}

/// Why an endpoint has lost its peer for good.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Hangup {
    /// The peer closed the channel or died.
    #[error("the peer closed the channel")]
    Closed,
    /// The server refused us.
    #[error("the channel is busy with another client; stop that one, or use another channel")]
    Busy,
    /// The peer does not speak this emulation, or handed over unusable memory.
    #[error("bad channel set-up: {0}")]
    BadSetup(String),
    /// The hypervisor took the port away, or its driver was unbound.
    #[error("the port was removed from this domain")]
    PortRemoved,
}

/// Why a channel could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The path does not fit in a socket address.
    #[error("{0}: the socket path is longer than 107 bytes; choose a shorter one")]
    PathTooLong(PathBuf),
    /// A live server has the path.
    #[error("{0}: the socket is in use by a running server; stop it, or choose another path")]
    InUse(PathBuf),
    /// The path names something else.
    #[error("{0}: this exists and is not a socket; check the path")]
    NotASocket(PathBuf),
    /// The folder for a new socket is missing.
    #[error("{0}: the socket's folder does not exist; create it first")]
    NoFolder(PathBuf),
    /// Nothing listens at the path.
    #[error("{0}: no server is listening; start one, or check the path")]
    NoServer(PathBuf),
    /// Another kind of server listens at the path.
    #[error("{0}: the socket is not an LDC channel; check the path")]
    NotAChannel(PathBuf),
    /// There is no such device.
    #[error("{0}: no such port; load the ldcdev module with this port in its `ports` option")]
    NoPort(PathBuf),
    /// Any other failure.
    #[error("{path}: cannot open the channel: {cause}")]
    Io {
        /// The channel.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

impl OpenError {
    pub(crate) fn io(path: &Path, cause: impl Into<io::Error>) -> Self {
        Self::Io { path: path.to_owned(), cause: cause.into() }
    }
}
