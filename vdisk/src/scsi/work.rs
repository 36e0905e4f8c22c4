//! What a command still has to do, one request at a time.

use std::ops::Range;

use super::Sense;
use super::command::{Command, Fault, Outcome, Step};
use crate::{Buffers, DiskError, Request};

/// The most memory that a command has of its own: a multiple of every block size.
const CHUNK: u64 = 256 << 10;

#[derive(Debug)]
pub(super) enum Work {
    /// The last request is a read.
    Reading,
    /// The last request changes or flushes the disk.
    Writing,
    /// READ CAPACITY waits for the size.
    Measuring(Box<Command>),
    Unmapping {
        ranges: Vec<Range<u64>>,
        durable: bool,
    },
    Filling {
        chunks: Box<Chunks>,
        durable: bool,
    },
    Verifying(Box<Verification>),
}

/// A range that passes through one buffer.
#[derive(Debug)]
pub(super) struct Chunks {
    rest: Range<u64>,
    memory: Buffers,
}

#[derive(Debug)]
pub(super) struct Verification {
    chunks: Chunks,
    /// What has yet to be compared; empty if the blocks need only be readable.
    expected: Buffers,
    /// The chunk that is being read.
    found: Buffers,
    compared: usize,
}

impl Chunks {
    fn new(rest: Range<u64>) -> Result<Self, Fault> {
        let memory = Buffers::zeroed((rest.end - rest.start).min(CHUNK) as usize);
        let memory = memory.map_err(|error| Fault::Store(Sense::INTERNAL_FAILURE, error.into()))?;
        Ok(Self { rest, memory })
    }

    fn next(&mut self) -> Option<(u64, Buffers)> {
        let (offset, len) = (self.rest.start, (self.rest.end - self.rest.start).min(CHUNK));
        self.rest.start += len;
        (len > 0).then(|| (offset, self.memory.clone().take_front(len as usize)))
    }
}

impl Verification {
    fn next(&mut self) -> Result<Option<Request>, Fault> {
        if !self.expected.is_empty() {
            let expected = self.expected.take_front(self.found.len()).to_vec();
            if let Some(at) = self.found.to_vec().iter().zip(&expected).position(|(a, b)| a != b) {
                let information = Some((self.compared + at) as u32);
                return Err(Sense { information, ..Sense::MISCOMPARE }.into());
            }
            self.compared += expected.len();
        }
        Ok(self.chunks.next().map(|(offset, data)| {
            self.found = data.clone();
            Request::read(0, offset, data)
        }))
    }
}

impl Work {
    /// Writes copies of `block` over `range`.
    pub(super) fn fill(range: Range<u64>, block: &[u8], durable: bool) -> Result<Self, Fault> {
        let chunks = Box::new(Chunks::new(range)?);
        chunks.memory.scatter(&block.repeat(chunks.memory.len() / block.len()));
        Ok(Self::Filling { chunks, durable })
    }

    pub(super) fn verify(range: Range<u64>, expected: Buffers) -> Result<Self, Fault> {
        let (chunks, found) = (Chunks::new(range)?, Buffers::new());
        Ok(Self::Verifying(Box::new(Verification { chunks, expected, found, compared: 0 })))
    }

    /// The first step of a command that moves `transferred` bytes.
    pub(super) fn begin(mut self, transferred: usize) -> Outcome {
        Ok(match self.next()? {
            Some(request) => Step::Request(request, transferred, self),
            None => Step::Done(transferred),
        })
    }

    /// The request that follows one that succeeded; `None` when the command is done.
    pub(super) fn next(&mut self) -> Result<Option<Request>, Fault> {
        let (change, durable) = match self {
            Self::Reading | Self::Writing | Self::Measuring(_) => return Ok(None),
            Self::Verifying(verification) => return verification.next(),
            Self::Unmapping { ranges, durable } => {
                (ranges.pop().map(|it| Request::discard(0, it.start, it.end - it.start)), durable)
            }
            Self::Filling { chunks, durable } => {
                (chunks.next().map(|(offset, data)| Request::write(0, offset, data)), durable)
            }
        };
        // One flush at the end costs less than a sync for each change.
        Ok(change.or_else(|| std::mem::take(durable).then(|| Request::flush(0))))
    }

    /// Translates the failure of this work's request.
    pub(super) fn fault(&self, error: DiskError) -> Fault {
        let sense = match (&error, self) {
            (DiskError::Conflict, _) => return Fault::Conflict,
            (DiskError::OutOfRange, _) => Sense::OUT_OF_RANGE,
            (DiskError::Misaligned, _) => Sense::INVALID_FIELD,
            (DiskError::ReadOnly, _) => Sense::WRITE_PROTECTED,
            (DiskError::Unsupported, _) => Sense::INVALID_OPCODE,
            (DiskError::NoSpace(_), _) => Sense::NO_SPACE,
            (DiskError::Io(_), Self::Reading | Self::Verifying(_)) => Sense::READ_ERROR,
            (DiskError::Io(_), Self::Measuring(_)) => Sense::INTERNAL_FAILURE,
            (DiskError::Io(_), _) => Sense::WRITE_ERROR,
        };
        Fault::Store(sense, error)
    }
}
