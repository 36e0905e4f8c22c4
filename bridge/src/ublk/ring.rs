//! One thread's side of the character device: its io_uring, descriptors and buffers.
//!
//! All that is `unsafe` on the data path is here. A *slot* is one tag of one of the thread's
//! queues; it has at most one operation in the ring, a buffer, and a place in the buffer table.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};
use ldoms_hv::SharedRegion;
use nix::errno::Errno;
use nix::libc;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::abi::{self, Descriptor, DeviceInfo, IoCommand, command};
use super::config::DataPath;
use super::control::no_io_uring;

/// Which way data moves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    IntoRequest,
    OutOfRequest,
}

pub(super) struct Ring {
    ring: IoUring,
    node: Arc<File>,
    queues: Vec<Queue>,
    depth: usize,
    path: DataPath,
    buffers: SharedRegion,
    buffer_len: usize,
}

impl Ring {
    /// Prepares to serve `queues`. `buffers` has room for the longest request of every slot.
    ///
    /// The kernel may write to them for as long as the thread that fetches lives, even after the
    /// ring has been closed. So keep a handle on them until that thread has been joined.
    pub(super) fn new(
        node: Arc<File>,
        device: &DeviceInfo,
        queues: &[u16],
        buffers: SharedRegion,
    ) -> io::Result<Self> {
        let (depth, path) = (usize::from(device.depth), DataPath::of(device.features()));
        let slots = (queues.len() * depth) as u32;
        // Requests arrive as work for this thread; a flag tells a spinning loop of it.
        let ring = IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(slots);
        let ring = ring.map_err(no_io_uring)?;
        if path.is_zero_copy() {
            ring.submitter().register_buffers_sparse(slots).map_err(no_io_uring)?;
        }
        let queues =
            queues.iter().map(|&id| Queue::map(&node, id, depth)).collect::<Result<_, _>>()?;
        let buffer_len = device.max_io_bytes as usize;
        Ok(Self { ring, node, queues, depth, path, buffers, buffer_len })
    }

    pub(super) fn slots(&self) -> usize {
        self.queues.len() * self.depth
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring outlives this borrow of its descriptor.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }

    /// The request that a fetch has brought.
    pub(super) fn request(&self, slot: usize) -> Descriptor {
        let descriptors = self.queues[slot / self.depth].descriptors.cast::<Descriptor>();
        // SAFETY: the mapping holds `depth` descriptors, and any bytes make one.
        unsafe { descriptors.add(slot % self.depth).read_volatile() }
    }

    /// Where the slot's buffer starts among all the buffers.
    pub(super) fn buffer_offset(&self, slot: usize) -> usize {
        slot * self.buffer_len
    }

    /// The first `len` bytes of the slot's buffer, if it has that many.
    pub(super) fn buffer(&self, slot: usize, len: u64) -> Option<SharedRegion> {
        let len = usize::try_from(len).ok().filter(|&len| len <= self.buffer_len)?;
        self.buffers.part(self.buffer_offset(slot), len).ok()
    }

    pub(super) fn fetch(&mut self, slot: usize) {
        self.hand_over(slot, command::FETCH_REQ, 0);
    }

    /// Ends the slot's request, and waits for its next.
    pub(super) fn commit(&mut self, slot: usize, result: i32) {
        self.hand_over(slot, command::COMMIT_AND_FETCH_REQ, result);
    }

    pub(super) fn get_data(&mut self, slot: usize) {
        self.hand_over(slot, command::NEED_GET_DATA, 0);
    }

    /// Puts the request's pages in the slot's place in the buffer table.
    pub(super) fn register(&mut self, slot: usize) {
        let entry = self.command(slot, command::REGISTER_IO_BUF, 0, slot as u64);
        self.push(slot, entry.build());
    }

    pub(super) fn unregister(&mut self, slot: usize) {
        let entry = self.command(slot, command::UNREGISTER_IO_BUF, 0, slot as u64);
        self.push(slot, entry.build());
    }

    /// Moves the bytes `range` of a registered request to or from `file`, where its first byte
    /// belongs at `start`. The file must stay open until the next [`enter`](Self::enter).
    pub(super) fn transfer(
        &mut self,
        slot: usize,
        direction: Direction,
        range: std::ops::Range<u64>,
        file: BorrowedFd<'_>,
        start: u64,
    ) {
        let (file, index, len) =
            (Fd(file.as_raw_fd()), slot as u16, (range.end - range.start) as u32);
        // A request's pages are registered as if they began at address 0.
        let address = ptr::without_provenance_mut(range.start as usize);
        let offset = start + range.start;
        let entry = match direction {
            Direction::IntoRequest => {
                opcode::ReadFixed::new(file, address, len, index).offset(offset).build()
            }
            Direction::OutOfRequest => {
                opcode::WriteFixed::new(file, address, len, index).offset(offset).build()
            }
        };
        self.push(slot, entry);
    }

    /// Copies between the slot's request and `data`, for [`DataPath::UserCopy`].
    pub(super) fn copy(
        &self,
        slot: usize,
        direction: Direction,
        data: &SharedRegion,
    ) -> io::Result<()> {
        let offset = abi::user_copy_offset(self.queue(slot), self.tag(slot));
        let (node, offset) = (self.node.as_raw_fd(), offset.try_into().map_err(io::Error::other)?);
        // SAFETY: the range is exactly `data`, whose bytes may be changed by anyone.
        let moved = Errno::result(unsafe {
            match direction {
                Direction::IntoRequest => {
                    libc::pwrite(node, data.as_ptr().cast(), data.len(), offset)
                }
                Direction::OutOfRequest => {
                    libc::pread(node, data.as_ptr().cast(), data.len(), offset)
                }
            }
        })?;
        if moved as usize == data.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
    }

    /// Whether the kernel has to be entered, or has answers waiting.
    pub(super) fn has_work(&mut self) -> bool {
        self.must_enter() || !self.ring.completion().is_empty()
    }

    fn must_enter(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() || queue.taskrun()
    }

    /// Submits what was asked for, and lets the kernel deliver. It does not wait.
    pub(super) fn enter(&mut self) -> io::Result<()> {
        if !self.must_enter() {
            return Ok(());
        }
        self.ring.submit().map(drop).or_else(|error| match error.raw_os_error() {
            // What the kernel did not take stays in the queue.
            Some(libc::EINTR | libc::EAGAIN | libc::EBUSY) => Ok(()),
            _ => Err(error),
        })
    }

    /// The next answer: its slot and its result.
    pub(super) fn next_answer(&mut self) -> Option<(usize, i32)> {
        self.ring.completion().next().map(|entry| (entry.user_data() as usize, entry.result()))
    }

    fn queue(&self, slot: usize) -> u16 {
        self.queues[slot / self.depth].id
    }

    fn tag(&self, slot: usize) -> u16 {
        (slot % self.depth) as u16
    }

    /// Gives the slot to the kernel, and says where the data of its requests goes.
    fn hand_over(&mut self, slot: usize, number: u32, result: i32) {
        let entry = match self.path {
            DataPath::Copy | DataPath::NeedGetData => {
                let buffer = self.buffers.slice(self.buffer_offset(slot), self.buffer_len);
                let address = buffer.expect("every slot has a buffer").as_ptr().expose_provenance();
                self.command(slot, number, result, address as u64)
            }
            DataPath::UserCopy | DataPath::ZeroCopy => self.command(slot, number, result, 0),
            DataPath::AutoZeroCopy => self
                .command(slot, number, result, 0)
                .addr(Some(abi::auto_registration(slot as u16))),
        };
        self.push(slot, entry.build());
    }

    fn command(&self, slot: usize, number: u32, result: i32, addr: u64) -> opcode::UringCmd16 {
        let command = IoCommand { queue: self.queue(slot), tag: self.tag(slot), result, addr };
        opcode::UringCmd16::new(Fd(self.node.as_raw_fd()), number)
            .cmd(zerocopy::transmute!(command))
    }

    fn push(&mut self, slot: usize, entry: squeue::Entry) {
        // SAFETY: the only memory of ours that an entry names is `buffers`; see `new`.
        let pushed = unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) };
        pushed.expect("the ring has room for an entry of every slot");
    }
}

/// A queue's descriptors, which only the kernel can write.
struct Queue {
    id: u16,
    descriptors: NonNull<c_void>,
    len: usize,
}

// SAFETY: the mapping belongs to the process, and is only read.
unsafe impl Send for Queue {}

impl Queue {
    fn map(node: &File, id: u16, depth: usize) -> io::Result<Self> {
        let page_size = super::page_size();
        let len = (depth * size_of::<Descriptor>()).next_multiple_of(page_size);
        let size = NonZeroUsize::new(len).ok_or(io::ErrorKind::InvalidInput)?;
        let offset = Descriptor::map_offset(id, page_size) as libc::off_t;
        // SAFETY: the kernel picks an address that nothing else uses.
        let descriptors =
            unsafe { mmap(None, size, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, node, offset) }?;
        Ok(Self { id, descriptors, len })
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` gave, and nothing refers to it.
        let _ = unsafe { munmap(self.descriptors, self.len) };
    }
}

/// Keeps this thread's allocations from waiting for writeback, which may be waiting for it.
///
/// It needs `CAP_SYS_RESOURCE`. Threads that this one starts inherit it.
pub(super) fn mark_as_io_flusher() -> nix::Result<()> {
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes only numbers.
    Errno::result(unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) }).map(drop)
}
