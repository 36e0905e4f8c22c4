//! The virtio-net header, by which a TAP says what is left to do to a frame.

use std::num::NonZeroU16;

use ldoms_hv::Region;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::frame::{HEADER_LEN, TAG_LEN};
use crate::offload::{Headers, MAX_HEADERS, Offload, checksum};
use crate::{DropReason, Frame};

const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_TCP4: u8 = 1;
const GSO_TCP6: u8 = 4;

/// In the machine's byte order, as a TAP has it by default.
#[derive(Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    flags: u8,
    gso_type: u8,
    headers_len: u16,
    gso_size: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

pub(super) const LEN: usize = size_of::<Header>();
/// Room for all that [`encode`] writes.
pub(super) const MAX_HEAD: usize = LEN + HEADER_LEN + TAG_LEN + MAX_HEADERS;

/// The frame in what was read from a TAP.
pub(super) fn decode(bytes: &mut [u8]) -> Result<Frame<'_>, DropReason> {
    let (header, _) = Header::read_from_prefix(bytes).map_err(|_| DropReason::Runt)?;
    let bytes = &mut bytes[LEN..];
    let mut offload = Offload::NONE;
    if header.flags & NEEDS_CHECKSUM != 0 {
        let (start, field) = (header.checksum_start.into(), header.checksum_offset.into());
        let frame = Frame::new(bytes)?;
        offload.transport_checksum = Headers::of(&frame).is_some_and(|headers| {
            frame.header_len() + headers.transport == start
                && headers.checksum_field() == Some(field)
        });
        // VIO cannot ask for any other checksum, such as one inside a tunnel.
        if !offload.transport_checksum {
            let finished = bytes.get_mut(start..).and_then(|rest| checksum::finish(rest, field));
            finished.ok_or(DropReason::Malformed)?;
        }
    }
    offload.mss = match header.gso_type {
        GSO_NONE => None,
        GSO_TCP4 | GSO_TCP6 => NonZeroU16::new(header.gso_size),
        _ => return Err(DropReason::Malformed),
    };
    Frame::new(bytes).map(|frame| frame.with_payload(frame.payload, offload))
}

/// What to write to a TAP: a start that is built in `head`, and the rest of the payload.
pub(super) fn encode<'h, 'f>(
    frame: &Frame<'f>,
    head: &'h mut [u8; MAX_HEAD],
) -> Option<(&'h [u8], &'f Region)> {
    let (mut header, start) = (Header::new_zeroed(), LEN + frame.header_len());
    let (mut copied, mut end) = (0, frame.payload.len());
    frame.write_header(Region::from_mut(&mut head[LEN..])).ok()?;
    if frame.offload != Offload::NONE {
        let mut headers = Headers::of(frame)?;
        // The kernel wants a large send's checksum left to it, even if the sender computed it.
        let wanted = frame.offload.transport_checksum || frame.offload.mss.is_some();
        headers.prepare_checksums(wanted);
        (copied, end) = (headers.data, headers.end);
        head[start..][..copied].copy_from_slice(headers.bytes());
        if wanted {
            header.flags = NEEDS_CHECKSUM;
            header.checksum_start = (frame.header_len() + headers.transport) as u16;
            header.checksum_offset = headers.checksum_field()? as u16;
        }
        if let Some(mss) = frame.offload.mss {
            header.gso_type = if headers.is_ipv6 { GSO_TCP6 } else { GSO_TCP4 };
            header.gso_size = mss.get();
            header.headers_len = (frame.header_len() + copied) as u16;
        }
    }
    head[..LEN].copy_from_slice(header.as_bytes());
    Some((&head[..start + copied], frame.payload.slice(copied, end - copied).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::offload::tests::{data, everything, reassemble, tcp_frame};

    fn header(flags: u8, gso_type: u8, words: [u16; 4]) -> Vec<u8> {
        [&[flags, gso_type], words.as_bytes()].concat()
    }

    #[test]
    fn a_large_send_goes_to_the_kernel_with_its_checksum_seeded() {
        let (mut bytes, mut head) = (tcp_frame(false, &data(5000)), [0; MAX_HEAD]);
        let frame = Frame::new(&mut bytes).unwrap();
        let (head, tail) =
            encode(&frame.with_payload(frame.payload, everything(1448)), &mut head).unwrap();
        assert_eq!((&head[..LEN], tail.len()), (&header(1, 1, [54, 1448, 34, 16])[..], 5000));

        let mut written = [&head[LEN..], &data(5000)].concat();
        checksum::finish(&mut written[34..], 16).unwrap();
        assert_eq!(reassemble(&[written]), data(5000));
    }

    #[test]
    fn a_large_send_from_the_kernel_keeps_its_work() {
        let mut bytes = [header(1, 4, [74, 1428, 54, 16]), tcp_frame(true, &data(5000))].concat();
        assert_eq!(
            decode(&mut bytes).unwrap().offload,
            Offload { ip_checksum: false, ..everything(1428) }
        );
    }

    #[test]
    fn a_checksum_in_an_unusual_place_is_finished_at_once() {
        let frame = tcp_frame(false, &[0x12, 0x34, 0x00, 0x01]);
        let mut bytes = [header(1, 0, [0, 0, 54, 2]), frame.clone()].concat();
        assert_eq!(decode(&mut bytes).unwrap().offload, Offload::NONE);
        assert_eq!(bytes[LEN + 54..], [0x12, 0x34, 0xed, 0xca]);

        let mut outside = [header(1, 0, [0, 0, 54, 3]), frame].concat();
        assert_eq!(decode(&mut outside).unwrap_err(), DropReason::Malformed);
    }
}
