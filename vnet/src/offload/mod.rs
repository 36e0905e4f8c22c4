//! Work that a sender left undone, and doing it for a receiver that cannot.
//!
//! A frame keeps its large size and its missing checksums for as long as each port on its way
//! takes them, so TCP between two offloading guests is never cut or summed at all.

pub(crate) mod checksum;
mod headers;

use std::num::NonZeroU16;

pub(crate) use headers::{Headers, MAX_HEADERS};
use ldoms_hv::Region;

use crate::frame::{MIN_FRAME, scratch};
use crate::{DropReason, Frame};

/// Bounds the work that one frame can ask for. Linux's smallest MSS stays under it.
const MAX_SEGMENTS: usize = 2048;

/// What is still to be done to a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Offload {
    pub(crate) ip_checksum: bool,
    pub(crate) transport_checksum: bool,
    /// The frame is a large TCP send, to be cut into segments with this much data.
    pub(crate) mss: Option<NonZeroU16>,
}

impl Offload {
    pub(crate) const NONE: Self = Self { ip_checksum: false, transport_checksum: false, mss: None };
}

/// Which frames a receiver computes checksums for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Checksums {
    Never,
    /// Linux's sunvnet looks past no tag or IPv6 extension header, and counts padding as data.
    PlainFrames,
    Always,
}

/// What a receiver takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) max_frame: usize,
    /// The longest large-send frame; 0 if it takes none.
    pub(crate) max_large_send: usize,
    pub(crate) checksums: Checksums,
}

impl Limits {
    /// A receiver that does no work for the sender.
    pub(crate) const fn plain(max_frame: usize) -> Self {
        Self { max_frame, max_large_send: 0, checksums: Checksums::Never }
    }

    fn sums(&self, frame: &Frame<'_>, headers: &Headers) -> bool {
        match self.checksums {
            Checksums::Never => false,
            Checksums::PlainFrames => {
                let unpadded = frame.len() >= MIN_FRAME && headers.end == frame.payload.len();
                unpadded && frame.tag.is_none() && !headers.has_extensions()
            }
            Checksums::Always => true,
        }
    }
}

/// Turns frames into what a receiver takes.
#[derive(Debug, Default)]
pub(crate) struct Adapter {
    packet: Vec<u8>,
}

impl Adapter {
    /// Gives `emit` the frame, or its segments up to the first that `emit` refuses.
    #[inline]
    pub(crate) fn adapt(
        &mut self,
        frame: &Frame<'_>,
        limits: &Limits,
        mut emit: impl FnMut(&Frame<'_>) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        if frame.offload != Offload::NONE {
            self.adapt_offloaded(frame, limits, &mut emit)
        } else if frame.len() > limits.max_frame {
            Err(DropReason::Oversize)
        } else {
            emit(frame)
        }
    }

    fn adapt_offloaded(
        &mut self,
        frame: &Frame<'_>,
        limits: &Limits,
        emit: &mut dyn FnMut(&Frame<'_>) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let headers = Headers::of(frame).ok_or(DropReason::Malformed)?;
        let (overhead, data_len) = (frame.header_len() + headers.data, headers.end - headers.data);
        let mut offload = frame.offload;
        offload.transport_checksum &= headers.checksum_field().is_some();
        // A segment may be smaller than its sender meant, so a smaller MTU ahead loses nothing.
        let room = u16::try_from(limits.max_frame.saturating_sub(overhead)).unwrap_or(u16::MAX);
        offload.mss = (offload.mss.and_then(|mss| NonZeroU16::new(mss.get().min(room))))
            .filter(|mss| headers.is_tcp() && data_len > mss.get().into());

        let longest = if offload.mss.is_some() { limits.max_large_send } else { limits.max_frame };
        if frame.len() <= longest {
            let whole = frame.with_payload(frame.payload, offload);
            let summed = !offload.ip_checksum && !offload.transport_checksum;
            if summed || limits.sums(frame, &headers) {
                return emit(&whole);
            }
            return emit(&self.complete(&whole, headers, 0)?);
        }

        let mss = usize::from(offload.mss.ok_or(DropReason::Oversize)?.get());
        if data_len > mss * MAX_SEGMENTS {
            return Err(DropReason::Malformed);
        }
        let step = (limits.max_large_send.saturating_sub(overhead) / mss).max(1) * mss;
        (0..data_len).step_by(step).try_for_each(|offset| {
            let len = step.min(data_len - offset);
            let mss_left = offload.mss.filter(|_| len > mss);
            let work = Offload { ip_checksum: true, transport_checksum: true, mss: mss_left };
            let part = headers.segment(offset / mss, offset, len);
            emit(&self.complete(&frame.with_payload(frame.payload, work), part, offset)?)
        })
    }

    /// A packet of `headers` and the frame's data from `offset`, with its checksums.
    fn complete(
        &mut self,
        frame: &Frame<'_>,
        mut headers: Headers,
        offset: usize,
    ) -> Result<Frame<'_>, DropReason> {
        headers.prepare_checksums(frame.offload.transport_checksum);
        let packet = scratch(&mut self.packet, headers.end);
        let (head, data) = packet.split_at_mut(headers.data);
        head.copy_from_slice(headers.bytes());
        frame.payload.read(headers.data + offset, data).map_err(|_| DropReason::Malformed)?;
        if let Some(field) = headers.checksum_field().filter(|_| frame.offload.transport_checksum) {
            checksum::finish(&mut packet[headers.transport..], field);
        }
        let left = Offload { mss: frame.offload.mss, ..Offload::NONE };
        Ok(frame.with_payload(Region::from_mut(packet), left))
    }
}

#[cfg(test)]
pub(crate) mod tests;
