//! Exclusive access among the disks on one medium.

use super::Disk;
use super::medium::{Attention, Holder};
use crate::{Completion, DiskError, Op};

bitflags::bitflags! {
    /// How [`Disk::acquire`] claims exclusive access.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
    pub struct Claim: u8 {
        /// Take it from whoever has it.
        const PREEMPT = 1;
        /// Keep it when another initiator resets the disk.
        const PRESERVE = 2;
    }
}

impl Disk {
    /// Claims exclusive access: other initiators' I/O then fails with [`DiskError::Conflict`].
    ///
    /// The answer is a completion with `tag`: a conflict, or success once the others' last write
    /// has ended.
    pub fn acquire(&mut self, tag: u64, claim: Claim) {
        let granted = self.initiator.with_rights(|rights, id| {
            let taken = rights.is_held_against(id)
                || (rights.holder.is_none() && rights.persistent.bars(id).1);
            let granted = claim.contains(Claim::PREEMPT) || !taken;
            if granted {
                let survives_reset = claim.contains(Claim::PRESERVE);
                rights.holder = Some(Holder { id, survives_reset });
            }
            granted
        });
        if granted {
            self.fence(tag);
        } else {
            self.ready.push(Completion { tag, result: Err(DiskError::Conflict) });
        }
    }

    /// Gives up exclusive access, if this initiator has it. Call it when the client disconnects.
    pub fn release(&mut self) {
        self.initiator.with_rights(|rights, id| rights.holder.take_if(|holder| holder.id == id));
    }

    /// Resets the medium: ends exclusive access, unless another initiator has preserved it.
    /// Persistent reservations stay, and every SCSI initiator gets a unit attention.
    pub fn reset(&mut self) {
        self.initiator.with_rights(|rights, id| {
            rights.holder.take_if(|holder| holder.id == id || !holder.survives_reset);
            rights.tell_all(Attention::RESET);
        });
    }

    /// Whether no reservation keeps this initiator from reading or writing.
    pub fn has_access(&self) -> bool {
        self.initiator.may(Op::Write)
    }

    /// Completes `tag` once no initiator that has lost its rights has a write in flight.
    pub(crate) fn fence(&mut self, tag: u64) {
        self.fences.push(tag);
    }
}
