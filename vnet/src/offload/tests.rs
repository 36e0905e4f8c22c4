//! smoltcp, which shares no code with the adapter, judges what comes out.

use proptest::prelude::*;
use smoltcp::wire::{IpAddress, Ipv4Packet, Ipv6Packet, TcpPacket, UdpPacket};

use super::*;
use crate::frame::MAX_FRAME;

const SEQUENCE: u32 = 0xffff_f000;

pub(crate) fn data(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

/// A TCP frame with FIN, PSH and CWR set, and rubbish for checksums.
pub(crate) fn tcp_frame(ipv6: bool, data: &[u8]) -> Vec<u8> {
    let mut frame = vec![2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
    let len = data.len() as u16 + 20;
    if ipv6 {
        frame.extend([0x86, 0xdd, 0x60, 0, 0, 0].into_iter().chain(len.to_be_bytes()));
        frame.extend([6, 64].into_iter().chain(1..=32));
    } else {
        frame.extend([0x08, 0x00, 0x45, 0].into_iter().chain((len + 20).to_be_bytes()));
        frame.extend([0xff, 0xfe, 0x40, 0, 64, 6, 0xde, 0xad, 10, 0, 0, 1, 10, 0, 0, 2]);
    }
    frame.extend([0x30, 0x39, 0, 7].into_iter().chain(SEQUENCE.to_be_bytes()));
    frame.extend([0, 0, 0, 1, 0x50, 0x99, 0xff, 0xff, 0xbe, 0xef, 0, 0]);
    frame.extend(data);
    frame
}

/// Checks the checksums, sequence numbers and flags of the segments, and joins their data.
pub(crate) fn reassemble(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut data = Vec::new();
    for (index, frame) in frames.iter().enumerate() {
        let (source, destination, segment): (IpAddress, IpAddress, _) = if frame[12] == 0x86 {
            let ip = Ipv6Packet::new_checked(&frame[14..]).unwrap();
            (ip.src_addr().into(), ip.dst_addr().into(), ip.payload())
        } else {
            let ip = Ipv4Packet::new_checked(&frame[14..]).unwrap();
            assert!(ip.verify_checksum());
            (ip.src_addr().into(), ip.dst_addr().into(), ip.payload())
        };
        let tcp = TcpPacket::new_checked(segment).unwrap();
        assert!(tcp.verify_checksum(&source, &destination));
        assert_eq!(tcp.seq_number().0 as u32, SEQUENCE.wrapping_add(data.len() as u32));
        let last = index + 1 == frames.len();
        assert_eq!((tcp.cwr(), tcp.fin(), tcp.psh()), (index == 0, last, last));
        data.extend(tcp.payload());
    }
    data
}

pub(crate) fn everything(mss: u16) -> Offload {
    Offload { ip_checksum: true, transport_checksum: true, mss: NonZeroU16::new(mss) }
}

fn adapt(
    mut bytes: Vec<u8>,
    offload: Offload,
    limits: Limits,
) -> Result<(Vec<Vec<u8>>, Vec<Offload>), DropReason> {
    let frame = Frame::new(&mut bytes)?;
    let (mut frames, mut left) = (Vec::new(), Vec::new());
    Adapter::default().adapt(&frame.with_payload(frame.payload, offload), &limits, |frame| {
        frames.push(Vec::new());
        frame.copy_to(frames.last_mut().unwrap());
        left.push(frame.offload);
        Ok(())
    })?;
    Ok((frames, left))
}

const LINUX: Limits =
    Limits { max_frame: 1518, max_large_send: 65535, checksums: Checksums::PlainFrames };

#[test]
fn a_large_send_is_cut_for_a_plain_port() {
    for ipv6 in [false, true] {
        let frame = tcp_frame(ipv6, &data(14_001));
        let (frames, left) = adapt(frame, everything(1400), Limits::plain(1514)).unwrap();
        assert_eq!(left, [Offload::NONE; 11]);
        assert_eq!(reassemble(&frames), data(14_001));
        if !ipv6 {
            let ids = frames.iter().map(|frame| u16::from_be_bytes([frame[18], frame[19]]));
            assert!(ids.take(3).eq([0xfffe, 0xffff, 0]));
        }
    }
}

#[test]
fn segments_shrink_to_the_receivers_mtu() {
    let (frames, _) =
        adapt(tcp_frame(false, &data(8000)), everything(8960), Limits::plain(1514)).unwrap();
    assert_eq!(frames[0].len(), 1514);
    assert_eq!(reassemble(&frames), data(8000));
}

#[test]
fn an_offloading_port_gets_the_frame_untouched() {
    let frame = tcp_frame(true, &data(60_000));
    assert_eq!(
        adapt(frame.clone(), everything(1400), LINUX),
        Ok((vec![frame], vec![everything(1400)]))
    );
}

#[test]
fn a_frame_over_the_large_send_limit_is_cut_to_it() {
    let limits = Limits { max_large_send: 4096, ..LINUX };
    let (frames, left) = adapt(tcp_frame(false, &data(9000)), everything(1000), limits).unwrap();
    assert!(frames.iter().map(Vec::len).eq([4054, 4054, 1054]));
    assert!(left.iter().map(|left| left.mss.is_some()).eq([true, true, false]));
    assert_eq!(reassemble(&frames), data(9000));
}

#[test]
fn frames_that_linux_would_sum_wrongly_are_summed_for_it() {
    let (frames, left) = adapt(tcp_frame(false, &[7]), everything(0), LINUX).unwrap();
    assert_eq!((reassemble(&frames), left), (vec![7], vec![Offload::NONE]));

    let mut tagged = tcp_frame(false, &data(100));
    tagged.splice(12..12, [0x81, 0, 0, 20]);
    let (mut frames, _) = adapt(tagged, everything(0), LINUX).unwrap();
    frames[0].drain(12..16);
    assert_eq!(reassemble(&frames), data(100));
}

#[test]
fn udp_is_summed_past_extension_headers_to_its_final_destination() {
    let mut frame = tcp_frame(true, &[])[..54].to_vec();
    (frame[19], frame[20]) = (8 + 24 + 11, 0);
    frame.extend([43, 0, 1, 4, 0, 0, 0, 0]);
    frame.extend([17, 2, 2, 1, 0, 0, 0, 0].into_iter().chain([9; 16]));
    frame.extend([0, 1, 0, 2, 0, 11, 0, 0, b'a', b'b', b'c']);
    let (frames, _) = adapt(frame, everything(0), LINUX).unwrap();
    let source = Ipv6Packet::new_checked(&frames[0][14..]).unwrap().src_addr();
    let udp = UdpPacket::new_checked(&frames[0][86..]).unwrap();
    assert_ne!(udp.checksum(), 0);
    assert!(udp.verify_checksum(&source.into(), &std::net::Ipv6Addr::from([9; 16]).into()));
}

#[test]
fn senseless_requests_are_refused() {
    let plain = Limits::plain(1514);
    let large = tcp_frame(false, &data(9000));
    assert_eq!(adapt(large.clone(), Offload::NONE, LINUX), Err(DropReason::Oversize));
    assert_eq!(adapt(large.clone(), everything(0), LINUX), Err(DropReason::Oversize));
    assert_eq!(adapt(large.clone(), everything(1), plain), Err(DropReason::Malformed));
    assert_eq!(adapt(large[..5000].to_vec(), everything(1400), plain), Err(DropReason::Malformed));
}

proptest! {
    #[test]
    fn damaged_headers_cause_no_panic_and_no_oversize_frame(
        ipv6: bool,
        len in 0..4000usize,
        mss in 0..2000u16,
        damage in prop::collection::vec((12..100usize, prop_oneof![any::<u8>(), Just(0), Just(43)]), 0..6),
    ) {
        let mut frame = tcp_frame(ipv6, &data(len));
        for (offset, byte) in damage {
            let offset = offset % frame.len();
            frame[offset] = byte;
        }
        for limits in [Limits::plain(1514), Limits::plain(MAX_FRAME)] {
            let (frames, _) = adapt(frame.clone(), everything(mss), limits).unwrap_or_default();
            prop_assert!(frames.iter().all(|frame| frame.len() <= limits.max_frame));
        }
    }
}
