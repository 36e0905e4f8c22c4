//! Lets an operation with several disk accesses be written as plain code, on a loop that must not wait.
//!
//! The code is run again from the top each time an access completes. An access that has been done
//! gives its old result at once; the first new one is started, and ends the run with
//! [`Halt::Waits`]. So the code must take the same path each time, and change state only after its
//! last access.

use std::io;
use std::ops::Range;

use super::export::Export;
use crate::label::{Extent, LabelError};
use crate::wire::Status;
use crate::{Buffers, Disk, Request};

/// The tag of a job's accesses. Reads and writes count theirs up from 0.
pub(super) const JOB_TAG: u64 = u64::MAX;

/// Why a run ended early.
#[derive(Debug)]
pub(super) enum Halt {
    Waits,
    Fails(Status),
}

impl From<Status> for Halt {
    fn from(status: Status) -> Self {
        Self::Fails(status)
    }
}

impl From<LabelError> for Halt {
    fn from(_: LabelError) -> Self {
        Self::Fails(Status::EINVAL)
    }
}

/// One run.
pub(super) struct Steps<'a> {
    pub(super) export: &'a mut Export,
    /// The memory of each access that has been started.
    started: &'a mut Vec<Buffers>,
    passed: usize,
}

impl<'a> Steps<'a> {
    pub(super) fn new(export: &'a mut Export, started: &'a mut Vec<Buffers>) -> Self {
        Self { export, started, passed: 0 }
    }

    /// An access, which `start` begins under [`JOB_TAG`].
    pub(super) fn step(
        &mut self,
        start: impl FnOnce(&mut Disk) -> io::Result<Buffers>,
    ) -> Result<&Buffers, Halt> {
        if self.passed == self.started.len() {
            self.started.push(start(&mut self.export.disk).map_err(|_| Status::EIO)?);
            return Err(Halt::Waits);
        }
        self.passed += 1;
        Ok(&self.started[self.passed - 1])
    }

    /// An access with no data.
    pub(super) fn run(&mut self, request: Request) -> Result<(), Halt> {
        self.step(|disk| {
            disk.submit(request);
            Ok(Buffers::new())
        })?;
        Ok(())
    }

    /// Reads the whole blocks that hold `len` bytes from block `start`, of the disk that the guest sees.
    pub(super) fn read(&mut self, start: u64, len: usize) -> Result<Vec<u8>, Halt> {
        let (mut blocks, block_size) = (self.span(start, len)?, self.export.block_size());
        let mut bytes = Vec::new();
        while !blocks.is_empty() {
            let (backend, count) = self.next_run(&blocks);
            let at = bytes.len();
            bytes.resize(at + (count * block_size) as usize, 0);
            let part = &mut bytes[at..];
            if let Some(backend) = backend {
                let data = self.step(|disk| {
                    let data = Buffers::zeroed(part.len())?;
                    disk.submit(Request::read(JOB_TAG, backend * block_size, data.clone()));
                    Ok(data)
                })?;
                data.gather(part);
            } else if let Some(synthetic) = &self.export.synthetic {
                synthetic.read_synthetic(blocks.start, part);
            }
            blocks.start += count;
        }
        Ok(bytes)
    }

    /// Writes `bytes` from block `start`, and leaves the rest of their last block alone.
    pub(super) fn write(&mut self, start: u64, bytes: &[u8], durable: bool) -> Result<(), Halt> {
        let (mut blocks, block_size) = (self.span(start, bytes.len())?, self.export.block_size());
        let mut bytes = bytes.to_vec();
        let partial = bytes.len() % block_size as usize;
        if partial > 0 {
            bytes.extend(&self.read(blocks.end - 1, 1)?[partial..]);
        }
        let mut rest = &bytes[..];
        while !blocks.is_empty() {
            let (backend, count) = self.next_run(&blocks);
            let part;
            (part, rest) = rest.split_at((count * block_size) as usize);
            if let Some(backend) = backend {
                self.step(|disk| {
                    let request =
                        Request::write(JOB_TAG, backend * block_size, Buffers::copy_of(part)?);
                    disk.submit(request.durable(durable));
                    Ok(Buffers::new())
                })?;
            } else if !self
                .export
                .synthetic
                .as_ref()
                .is_some_and(|disk| disk.accepts_write(blocks.start, part))
            {
                return Err(Status::EIO.into());
            }
            blocks.start += count;
        }
        Ok(())
    }

    /// Whether the disk has `len` bytes from block `start`.
    pub(super) fn holds(&self, start: u64, len: usize) -> bool {
        self.span(start, len).is_ok()
    }

    fn span(&self, start: u64, len: usize) -> Result<Range<u64>, Status> {
        let end = start.checked_add((len as u64).div_ceil(self.export.block_size()));
        Ok(start..end.filter(|end| *end <= self.export.blocks()).ok_or(Status::EINVAL)?)
    }

    /// The store's block at which the first run of `blocks` starts, if it is stored, and its length.
    fn next_run(&self, blocks: &Range<u64>) -> (Option<u64>, u64) {
        match self.export.extent(blocks) {
            Extent::Backend { start, blocks } => (Some(start), blocks),
            Extent::Synthetic { blocks } => (None, blocks),
        }
    }
}
