//! Reads, writes and syncs on io_uring. Lending memory to the kernel cannot be done in safe code.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, opcode, squeue};
use ldoms_vio::reactor::{Context, Sleep};
use nix::libc::{self, iovec};

use super::job::{Finished, Job, Runner};
use super::sys;
use crate::Op;
use crate::slab::Slab;

/// The most jobs that the kernel has at a time, so that neither queue can overflow.
const DEPTH: usize = 128;
/// How soon to try again when the kernel is short of resources.
const RETRY: Duration = Duration::from_millis(2);

pub(super) struct Uring {
    ring: IoUring,
    /// Not registered with the ring, whose slow teardown would keep the file's locks alive.
    file: Arc<File>,
    queued: VecDeque<Job>,
    running: Slab<Job>,
    /// By key of `running`; kept for reuse.
    vectors: Vec<Vector>,
    watched: bool,
}

#[derive(Default)]
struct Vector(Vec<iovec>);

// SAFETY: the pointers are only ever given to the kernel, and what they point to is `Send`.
unsafe impl Send for Vector {}

impl Uring {
    pub(super) fn new(file: Arc<File>) -> io::Result<Self> {
        let mut ring = IoUring::new(DEPTH as u32)?;
        // A sandbox may let a ring be made and forbid its use.
        // SAFETY: a no-op refers to no memory.
        unsafe { ring.submission().push(&opcode::Nop::new().build()) }.map_err(io::Error::other)?;
        ring.submit_and_wait(1)?;
        ring.completion().for_each(drop);
        let (queued, running, vectors) = Default::default();
        Ok(Self { ring, file, queued, running, vectors, watched: false })
    }

    fn push(&mut self, job: Job) {
        let key = self.running.insert(job);
        if key == self.vectors.len() {
            self.vectors.push(Vector::default());
        }
        let entry = self.entry(key).user_data(key as u64);
        // SAFETY: the job's buffers stay in `running`, and its vector unchanged, until it is reaped.
        let pushed = unsafe { self.ring.submission().push(&entry) };
        pushed.expect("the queue has room for every running job");
    }

    fn entry(&mut self, key: usize) -> squeue::Entry {
        let (job, Vector(vector)) = (&self.running[key], &mut self.vectors[key]);
        vector.clear();
        vector.extend(sys::vector(job.segments()));
        let (fd, start, count) = (Fd(self.file.as_raw_fd()), vector.as_ptr(), vector.len() as u32);
        let offset = job.request.offset;
        match job.request.op {
            Op::Read => opcode::Readv::new(fd, start, count).offset(offset).build(),
            Op::Write => {
                let flags = if job.self_syncing { libc::RWF_DSYNC } else { 0 };
                opcode::Writev::new(fd, start, count).offset(offset).rw_flags(flags).build()
            }
            Op::Flush => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            op => unreachable!("{op:?} goes to the pool"),
        }
    }

    fn reap(&mut self, finished: &mut Vec<Finished>) {
        for entry in self.ring.completion() {
            let outcome = u64::try_from(entry.result())
                .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
            finished.push((self.running.remove(entry.user_data() as usize), outcome));
        }
    }
}

impl Runner for Uring {
    fn start(&mut self, job: Job) {
        self.queued.push_back(job);
    }

    fn poll(&mut self, _: &mut Context, finished: &mut Vec<Finished>) {
        let room = DEPTH - self.running.len();
        for _ in 0..room.min(self.queued.len()) {
            let job = self.queued.pop_front().expect("it was counted");
            self.push(job);
        }
        if self.running.len() == 0 {
            return;
        }
        if !self.ring.submission().is_empty() {
            // What the kernel does not take stays in the queue, and `arm` sets a timer for it.
            let _ = self.ring.submit();
        }
        self.reap(finished);
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        if self.running.len() == 0 && self.queued.is_empty() {
            return Sleep::Forever;
        }
        // SAFETY: the ring outlives this borrow of its descriptor.
        let fd = unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) };
        self.watched = self.watched || cx.watch(fd).is_ok();
        let can_start = !self.queued.is_empty() && self.running.len() < DEPTH;
        if can_start || !self.ring.completion().is_empty() {
            Sleep::No
        } else if !self.watched || !self.ring.submission().is_empty() {
            Sleep::Until(cx.now() + RETRY)
        } else {
            Sleep::Forever
        }
    }

    fn moved(&mut self) {
        self.watched = false;
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        while self.running.len() > 0 {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    // The kernel may still use the buffers, so they must never be freed.
                    let lent =
                        (std::mem::take(&mut self.running), std::mem::take(&mut self.vectors));
                    return std::mem::forget(lent);
                }
                _ => self.reap(&mut Vec::new()),
            }
        }
    }
}
