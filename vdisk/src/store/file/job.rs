//! The unit of work of the I/O engines.

use std::fs::File;
use std::io;

use ldoms_hv::SharedRegion;
use ldoms_vio::reactor::{Context, Sleep};

use super::sys::{self, Transfer};
use crate::{Op, Request};

/// What is left of a request. An engine makes one system call for it and hands it back.
#[derive(Debug)]
pub(super) struct Job {
    pub(super) request: Request,
    pub(super) bounce: Option<Bounce>,
    /// The write makes itself durable, and needs no sync after it.
    pub(super) self_syncing: bool,
    /// How many syncs had failed when the request came.
    pub(super) failed_syncs: u64,
}

/// Aligned memory that stands in for the start of a request's buffers.
#[derive(Debug)]
pub(super) struct Bounce {
    pub(super) memory: SharedRegion,
    pub(super) used: SharedRegion,
}

/// A job with its outcome: the bytes moved, or the size measured.
pub(super) type Finished = (Job, io::Result<u64>);

/// A way to make system calls without waiting for them.
pub(super) trait Runner: Send {
    /// Queues a job.
    fn start(&mut self, job: Job);
    /// Sends off the queued jobs and collects the finished ones.
    fn poll(&mut self, cx: &mut Context, finished: &mut Vec<Finished>);
    fn arm(&mut self, cx: &mut Context) -> Sleep;
    fn moved(&mut self);
}

impl Job {
    /// The memory that the kernel is to use.
    pub(super) fn segments(&self) -> &[SharedRegion] {
        match &self.bounce {
            Some(bounce) => std::slice::from_ref(&bounce.used),
            None => self.request.data.segments(),
        }
    }

    /// Makes the system call on this thread.
    pub(super) fn run(&self, file: &File, is_device: bool) -> io::Result<u64> {
        let (offset, len) = (self.request.offset, self.request.len());
        match self.request.op {
            Op::Read => sys::transfer(file, Transfer::Read, self.segments(), offset),
            Op::Write => sys::transfer(file, Transfer::Write, self.segments(), offset),
            Op::Flush => file.sync_data().map(|()| 0),
            Op::Measure => sys::measure(file),
            // A discard is a hint: one that cannot be followed has not failed.
            Op::Discard if is_device => sys::discard_blocks(file, offset, len).map(|_| 0),
            Op::Discard => sys::punch_hole(file, offset, len).map(|_| 0),
            Op::WriteZeroes => match sys::zero(file, offset, len, self.request.deallocate)? {
                true => Ok(0),
                false => Err(io::ErrorKind::Unsupported.into()),
            },
        }
    }
}
