//! In-band mode: a message points at each frame, and is echoed when the frame has been fetched.

use ldoms_ldc::{ExportError, Memory};
use ldoms_vio::Port;
use zerocopy::{FromZeros, IntoBytes};

use super::Role;
use super::buffers::{Outbox, fetch};
use super::intake::{Intake, check_len};
use crate::frame::HEADER_LEN;
use crate::sink::Sink;
use crate::wire::Buffer;
use crate::{DropReason, Frame};

/// Frames in flight. Handles count up to this and start again, as Solaris's ring indices do.
const HANDLES: usize = 256;

#[derive(Debug)]
pub(super) struct Writer {
    outbox: Outbox,
    oldest: usize,
    descriptor_len: usize,
}

impl Writer {
    pub(super) fn new(memory: &mut Memory, role: Role) -> Result<Self, ExportError> {
        // OpenBoot is used to Solaris's switch, which always sends both cookies. OpenBSD's switch
        // cannot join the two packets that that takes.
        let descriptor_len =
            if role == Role::Switch { size_of::<Buffer>() } else { Buffer::SHORTEST };
        Ok(Self { outbox: Outbox::new(memory, HANDLES)?, oldest: 0, descriptor_len })
    }

    pub(super) fn send(&mut self, port: &mut Port, frame: &Frame<'_>) -> Option<()> {
        let handle = (self.oldest + self.outbox.arena.in_use()) % HANDLES;
        let buffer = self.outbox.store::<0>(frame)?;
        port.send_in_band(handle as u64, &buffer.as_bytes()[..self.descriptor_len]);
        Some(())
    }

    pub(super) fn has_room(&self) -> bool {
        self.outbox.arena.has_room()
    }

    /// The peer has answered `handle`, and so is done with the frames before it too.
    pub(super) fn answered(&mut self, handle: u64) {
        let count = (handle as usize).wrapping_sub(self.oldest) % HANDLES + 1;
        if handle < HANDLES as u64 && count <= self.outbox.arena.in_use() {
            self.outbox.arena.release(count);
            self.oldest = (self.oldest + count) % HANDLES;
        }
    }
}

/// Takes the frame of a DESC_DATA. OpenBoot does not pad its frames.
pub(super) fn receive<S: Sink>(
    memory: &Memory,
    descriptor: &[u8],
    copy: &mut Vec<u8>,
    intake: &mut Intake<'_, S>,
) {
    if descriptor.len() < Buffer::SHORTEST {
        return intake.take(Err(DropReason::Malformed));
    }
    let (mut buffer, known) = (Buffer::new_zeroed(), descriptor.len().min(size_of::<Buffer>()));
    buffer.as_mut_bytes()[..known].copy_from_slice(&descriptor[..known]);
    let checked = check_len(buffer.len.get() as usize, HEADER_LEN, intake.agreed.max_frame);
    intake.take(checked.and_then(|()| fetch(memory, &buffer, 0, copy)));
}
