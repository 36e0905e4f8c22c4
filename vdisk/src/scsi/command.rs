//! A command as its handler sees it, and what the handler makes of it.

use super::work::Work;
use super::{Data, Sense};
use crate::{Buffers, DiskError, Request};

/// The control byte's requests for auto contingent allegiance and for linked commands.
const NACA_OR_LINK: u8 = 0x05;

/// Why a command fails.
#[derive(Debug)]
pub(super) enum Fault {
    Conflict,
    Check(Sense),
    Store(Sense, DiskError),
}

impl From<Sense> for Fault {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

/// What is left to do after a handler. Each has the bytes moved if the command succeeds.
// Boxing the request would allocate for every read and write.
#[allow(clippy::large_enum_variant)]
pub(super) enum Step {
    Done(usize),
    /// Submit this, under the command's tag, and then go on with the work.
    Request(Request, usize, Work),
    /// Wait for the writes of those who have lost their rights.
    Fence(usize),
}

pub(super) type Outcome = Result<Step, Fault>;

/// Fails with `sense` unless `valid`.
pub(super) fn require(valid: bool, sense: Sense) -> Result<(), Fault> {
    if valid { Ok(()) } else { Err(sense.into()) }
}

/// The big-endian number that `bytes` hold.
pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// `value` as four big-endian bytes, or all ones if it does not fit.
pub(super) fn be32(value: u64) -> [u8; 4] {
    u32::try_from(value).unwrap_or(u32::MAX).to_be_bytes()
}

/// `body` behind its length in two bytes.
pub(super) fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}

#[derive(Debug)]
pub(super) struct Command {
    /// Padded with zeros.
    pub(super) cdb: [u8; 16],
    /// The length that the operation code implies.
    pub(super) cdb_len: usize,
    data: Data,
}

impl Command {
    pub(super) fn new(bytes: &[u8], data: Data) -> Result<Self, Fault> {
        let cdb_len = match bytes.first().map(|opcode| opcode >> 5) {
            Some(0) => 6,
            Some(1 | 2) => 10,
            Some(4) => 16,
            Some(5) => 12,
            _ => return Err(Sense::INVALID_OPCODE.into()),
        };
        let mut cdb = [0; 16];
        cdb[..cdb_len].copy_from_slice(bytes.get(..cdb_len).ok_or(Sense::INVALID_FIELD)?);
        require(cdb[cdb_len - 1] & NACA_OR_LINK == 0, Sense::INVALID_FIELD)?;
        Ok(Self { cdb, cdb_len, data })
    }

    /// The number in `len` bytes of the CDB, from byte `at`.
    pub(super) fn field(&self, at: usize, len: usize) -> u64 {
        number(&self.cdb[at..at + len])
    }

    /// Whether any of `mask` is set in byte `at` of the CDB.
    pub(super) fn flag(&self, at: usize, mask: u8) -> bool {
        self.cdb[at] & mask != 0
    }

    /// The transfer, allocation or parameter list length, where most commands keep it.
    pub(super) fn length(&self) -> u64 {
        match self.cdb_len {
            6 => self.field(4, 1),
            10 => self.field(7, 2),
            12 => self.field(6, 4),
            _ => self.field(10, 4),
        }
    }

    /// Sends as much of `bytes` as the allocation length and the buffers allow.
    pub(super) fn send(&self, bytes: &[u8], allocation: u64) -> usize {
        match &self.data {
            Data::In(buffers) => {
                buffers.scatter(&bytes[..allocation.min(bytes.len() as u64) as usize])
            }
            _ => 0,
        }
    }

    /// Ends a command whose allocation length is in the usual place.
    pub(super) fn reply(&self, bytes: &[u8]) -> Outcome {
        Ok(Step::Done(self.send(bytes, self.length())))
    }

    /// Exactly `len` bytes of the buffers to fill.
    pub(super) fn take_in(&mut self, len: u64) -> Result<Buffers, Fault> {
        match &mut self.data {
            Data::In(buffers) => exactly(buffers, len),
            _ => exactly(&mut Buffers::new(), len),
        }
    }

    /// Exactly `len` bytes of the buffers that were sent.
    pub(super) fn take_out(&mut self, len: u64) -> Result<Buffers, Fault> {
        match &mut self.data {
            Data::Out(buffers) => exactly(buffers, len),
            _ => exactly(&mut Buffers::new(), len),
        }
    }

    /// A private copy of the parameter list, for a command whose length field has two bytes or one.
    pub(super) fn parameters(&mut self) -> Result<Vec<u8>, Fault> {
        Ok(self.take_out(self.length())?.to_vec())
    }
}

fn exactly(buffers: &mut Buffers, len: u64) -> Result<Buffers, Fault> {
    require(buffers.len() as u64 >= len, Sense::WRONG_BUFFER)?;
    Ok(buffers.take_front(len as usize))
}
