//! Frames in exported memory: ours for the peer to fetch, and the peer's for us.

use ldoms_hv::{Region, Rights};
use ldoms_ldc::{Export, ExportError, Memory};

use super::arena::Arena;
use crate::frame::scratch;
use crate::wire::Buffer;
use crate::{DropReason, Frame};

/// Holds some sixty large sends. Only the pages that a backlog reaches are ever touched.
pub(super) const SIZE: usize = 4 << 20;
/// Peers copy whole words of this size.
const WORD: usize = 8;

/// The buffers of frames that we have sent and the peer has not finished with.
#[derive(Debug)]
pub(super) struct Outbox {
    export: Export,
    pub(super) arena: Arena,
}

impl Outbox {
    pub(super) fn new(memory: &mut Memory, max_frames: usize) -> Result<Self, ExportError> {
        Ok(Self { export: memory.export(SIZE, Rights::READ)?, arena: Arena::new(SIZE, max_frames) })
    }

    /// Copies a frame in after `PAD` bytes, with zeros in all else that the peer will read.
    #[inline]
    pub(super) fn store<const PAD: usize>(&mut self, frame: &Frame<'_>) -> Option<Buffer> {
        let span = (PAD + frame.padded_len()).next_multiple_of(WORD);
        let offset = self.arena.take(span)?;
        let buffer = self.export.region().slice(offset, span).ok()?;
        buffer.put(0, &[0u8; PAD]).ok()?;
        buffer.put(span - WORD, &[0u8; WORD]).ok()?;
        frame.write(buffer.slice(PAD, frame.padded_len()).ok()?).ok()?;
        Some(Buffer::new(frame.padded_len(), self.export.cookie().part(offset, span)))
    }
}

/// The frame that starts `pad` bytes into a buffer of the peer's: in place where its pages can be
/// mapped, and else copied to `copy`. The caller has checked its length.
#[inline]
pub(super) fn fetch<'a>(
    memory: &'a Memory,
    buffer: &Buffer,
    pad: usize,
    copy: &'a mut Vec<u8>,
) -> Result<Frame<'a>, DropReason> {
    let (cookies, len) =
        (buffer.cookies().ok_or(DropReason::Malformed)?, buffer.len.get() as usize);
    let first = cookies.first().ok_or(DropReason::Malformed)?.part(pad, len);
    if first.size() == len as u64
        && let Some(window) = memory.window(first, Rights::MAP_READ)
    {
        return Frame::parse(window.region());
    }
    let copy = Region::from_mut(scratch(copy, len));
    memory.copy_in(cookies, pad, copy).map_err(|_| DropReason::Malformed)?;
    Frame::parse(copy)
}
