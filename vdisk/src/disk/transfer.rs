//! Reads and writes that a front end makes on the disk's file itself.
//!
//! The pages of a ublk request can be reached only from the front end's own io_uring. The disk
//! still does the checks, and keeps count for the sake of reservations.

use std::os::fd::BorrowedFd;

use super::Disk;
use crate::{DiskError, Op};

/// Leave for one read or write on a disk's [`file`](Disk::file).
#[derive(Debug)]
#[must_use = "give it back with `Disk::end_transfer`"]
pub struct Transfer(Op);

impl Disk {
    /// The file or block device that holds the disk's bytes at their own offsets, if there is one.
    ///
    /// Use it only under a [`Transfer`]. It may be open for direct I/O: align memory to blocks.
    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.store.file()
    }

    /// Checks an [`Op::Read`] or an [`Op::Write`] as [`submit`](Self::submit) would.
    ///
    /// A write is made durable by a flush that is submitted after it has ended.
    pub fn begin_transfer(&mut self, op: Op, offset: u64, len: u64) -> Result<Transfer, DiskError> {
        self.check(op, offset, len)?;
        if self.initiator.begin(op) { Ok(Transfer(op)) } else { Err(DiskError::Conflict) }
    }

    /// Says that the kernel has finished the read or write, well or badly.
    pub fn end_transfer(&mut self, transfer: Transfer) {
        self.initiator.end(transfer.0);
        self.changes += u64::from(transfer.0.modifies());
    }
}

#[cfg(test)]
mod tests {
    use crate::mock::Mock;
    use crate::{BlockingDisk, Claim, DiskError, Op};

    #[test]
    fn a_transfer_is_checked_and_holds_up_a_preemptor() {
        let mock = Mock::new(4096);
        let (mut ours, mut theirs) = (mock.disk(), BlockingDisk::new(mock.disk()).unwrap());
        assert!(matches!(ours.begin_transfer(Op::Read, 4096, 512), Err(DiskError::OutOfRange)));
        assert!(matches!(ours.begin_transfer(Op::Write, 1, 512), Err(DiskError::Misaligned)));

        let write = ours.begin_transfer(Op::Write, 0, 512).unwrap();
        theirs.disk().acquire(1, Claim::PREEMPT);
        assert!(theirs.poll().unwrap().is_empty());
        ours.end_transfer(write);
        assert!(ours.has_unflushed_changes());
        assert!(theirs.wait().unwrap().unwrap().result.is_ok());
        assert!(matches!(ours.begin_transfer(Op::Write, 0, 512), Err(DiskError::Conflict)));
    }
}
