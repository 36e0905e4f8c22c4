//! Frames in exported memory: ours for the peer to fetch, and the peer's for us.

use ldoms_hv::{Region, Rights};
use ldoms_ldc::{Export, ExportError, Memory};

use super::arena::{Arena, CACHE_LINE};
use crate::frame::scratch;
use crate::wire::Buffer;
use crate::{DropReason, Frame};

/// Holds some sixty large sends. Only the pages that a backlog reaches are ever touched.
pub(super) const SIZE: usize = 4 << 20;
/// Peers copy whole words of this size.
const WORD: usize = 8;
/// How many bytes of the next buffers are taken back from the peer's cache before they are filled.
const WRITE_AHEAD: usize = 1024;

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
    #[inline(always)]
    pub(super) fn store<const PAD: usize>(&mut self, frame: &Frame<'_>) -> Option<Buffer> {
        let span = (PAD + frame.padded_len()).next_multiple_of(WORD);
        let offset = self.arena.take(span)?;
        let buffer = self.export.region().slice(offset, span).ok()?;
        for line in (0..span.min(WRITE_AHEAD)).step_by(CACHE_LINE) {
            buffer.prefetch_for_write(span.max(WRITE_AHEAD) + line);
        }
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
    Frame::parse(
        in_place(memory, buffer, pad).map_or_else(|| copied(memory, buffer, pad, copy), Ok)?,
    )
}

/// The bytes of that frame, if they can be mapped as one piece. They start towards our cache.
#[inline]
pub(super) fn in_place<'a>(memory: &'a Memory, buffer: &Buffer, pad: usize) -> Option<&'a Region> {
    let len = buffer.len.get() as usize;
    let first = Some(buffer.cookies()?.first()?.part(pad, len))
        .filter(|first| first.size() == len as u64)?;
    let bytes = memory.window(first, Rights::MAP_READ)?.region();
    bytes.prefetch(0);
    bytes.prefetch(CACHE_LINE - 1);
    Some(bytes)
}

/// The bytes of that frame, in `copy`.
#[cold]
pub(super) fn copied<'a>(
    memory: &Memory,
    buffer: &Buffer,
    pad: usize,
    copy: &'a mut Vec<u8>,
) -> Result<&'a Region, DropReason> {
    let cookies =
        buffer.cookies().filter(|cookies| !cookies.is_empty()).ok_or(DropReason::Malformed)?;
    let copy = Region::from_mut(scratch(copy, buffer.len.get() as usize));
    memory.copy_in(cookies, pad, copy).map_err(|_| DropReason::Malformed)?;
    Ok(copy)
}
