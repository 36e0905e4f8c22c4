//! One request of the client's, and its end.

use super::ClientError;
use crate::Buffers;
use crate::wire::{Operation, Status};

#[derive(Debug)]
pub(super) struct Call {
    pub(super) tag: u64,
    pub(super) operation: Operation,
    /// Where a read or write starts, in blocks.
    pub(super) offset: u64,
    /// The memory of a read or write.
    pub(super) data: Buffers,
    /// The buffer of any other operation, as it is sent.
    pub(super) payload: Vec<u8>,
    /// Whether it changes the disk.
    pub(super) modifies: bool,
    /// Whether that change must be durable before the call ends.
    pub(super) durable: bool,
    /// Whether it is a SCSI command of our own, whose failure is the call's.
    pub(super) checks_scsi_status: bool,
    /// How often it has been answered and sent again.
    pub(super) retries: usize,
    /// For a flush: how many cached changes there had been when it was sent.
    pub(super) covers: u64,
}

impl Call {
    #[inline]
    pub(super) fn blocks(tag: u64, operation: Operation, offset: u64, data: Buffers) -> Self {
        Self {
            tag,
            operation,
            offset,
            data,
            payload: Vec::new(),
            modifies: operation == Operation::BWRITE,
            durable: false,
            checks_scsi_status: false,
            retries: 0,
            covers: 0,
        }
    }

    /// A call whose buffer starts with `payload`, and has the whole words that Solaris demands.
    pub(super) fn control(operation: Operation, payload: impl Into<Vec<u8>>) -> Self {
        let mut payload = payload.into();
        payload.resize(payload.len().next_multiple_of(8), 0);
        Self { payload, ..Self::blocks(0, operation, 0, Buffers::new()) }
    }

    /// A call that sends nothing, and has room for a reply of `len` bytes.
    pub(super) fn query(operation: Operation, len: usize) -> Self {
        Self::control(operation, vec![0; len])
    }

    pub(super) fn flush(tag: u64) -> Self {
        Self::blocks(tag, Operation::FLUSH, 0, Buffers::new())
    }

    #[inline]
    pub(super) fn moves_blocks(&self) -> bool {
        matches!(self.operation, Operation::BREAD | Operation::BWRITE)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.data.len() + self.payload.len()
    }
}

#[derive(Debug)]
pub(super) struct Answer {
    pub(super) tag: u64,
    /// The buffer as it came back; empty for a read or write.
    pub(super) result: Result<Vec<u8>, ClientError>,
}

/// Makes any status but success into an error.
#[inline]
pub(super) fn check(operation: Operation, status: Status) -> Result<(), ClientError> {
    if status == Status::OK { Ok(()) } else { Err(ClientError::Status(operation, status)) }
}
