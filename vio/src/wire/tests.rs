use proptest::prelude::*;

use super::*;
use crate::mock::{hex, hex56};

#[track_caller]
fn both_ways(bytes: Vec<u8>, subtype: Subtype, body: Body<'_>) {
    let message = Message { subtype, sid: 9, body };
    assert_eq!(Message::parse(&bytes).as_ref(), Ok(&message));
    assert_eq!(message.to_vec(), bytes);
}

fn ring(
    options: RingOptions,
    cookies: &[Cookie],
    data_area: Option<DataArea>,
) -> Box<RingRegistration> {
    Box::new(RingRegistration {
        count: 512,
        descriptor_size: 336,
        options,
        cookies: cookies.to_vec(),
        data_area,
    })
}

#[test]
fn handshake_messages() {
    let version = Body::Version(Version::new(1, 0), DeviceClass::DISK);
    both_ways(hex56("0101000100000009 0001000003000000"), Subtype::Info, version);
    both_ways(
        hex56("0104000200000009 0200000000000200"),
        Subtype::Nack,
        Body::Attributes(padded(&hex("0200000000000200"))),
    );
    both_ways(hex56("0101000400000009 0000000000000107"), Subtype::Info, Body::Unregister(0x107));
    both_ways(hex56("0102000500000009"), Subtype::Ack, Body::Rdx);
}

#[test]
fn ring_registrations() {
    let cookies = [Cookie::new(0x2000, 0x2a000), Cookie::new(0, 8)];
    let head = "0102000300000009 0000000000000001 00000200 00000150";
    let (first, second) =
        ("0000000000002000 000000000002a000", "0000000000000000 0000000000000008");
    let plain = ring(RingOptions::TX | RingOptions::RX, &cookies, None);
    both_ways(
        hex(&format!("{head} 00030000 00000002 {first} {second}")),
        Subtype::Ack,
        Body::Register(1, plain),
    );

    let area = DataArea { size: 0x10_0000, cookies: cookies[1..].to_vec() };
    let extended = ring(RingOptions::RX_DATA, &cookies[..1], Some(area));
    let bytes = hex(&format!("{head} 00040000 00000001 {first} 00000001 00100000 {second}"));
    both_ways(bytes, Subtype::Ack, Body::Register(1, extended));
}

#[test]
fn data_messages() {
    let data =
        RingData { sequence: 5, ident: 1, start: 511, end: None, state: ProcessingState::NONE };
    both_ways(
        hex56("0201004200000009 0000000000000005 0000000000000001 000001ff ffffffff"),
        Subtype::Info,
        Body::Ring(data),
    );
    let stopped = Body::Ring(RingData { end: Some(2), state: ProcessingState::STOPPED, ..data });
    both_ways(
        hex56("0202004200000009 0000000000000005 0000000000000001 000001ff 00000002 02"),
        Subtype::Ack,
        stopped,
    );
    let in_band = Body::InBand { sequence: 1, handle: 7, descriptor: &[0xaa] };
    both_ways(hex("0201004100000009 0000000000000001 0000000000000007 aa"), Subtype::Info, in_band);
    both_ways(
        hex("0201004000000009 0000000000000003 bb"),
        Subtype::Info,
        Body::Packet { sequence: 3, data: &[0xbb] },
    );
}

#[test]
fn other_messages() {
    let dds = Dds { class: 0x10, subclass: 1, request_id: 0x203, payload: fitted(&[0, 0, 0xcc]) };
    both_ways(hex56("0101000600000009 1001000000000203 0000cc"), Subtype::Info, Body::Dds(dds));
    both_ways(
        hex("0101010100000009 01"),
        Subtype::Info,
        Body::Control { envelope: 0x101, payload: &[1] },
    );
    both_ways(hex56("0401008000000009"), Subtype::Info, Body::Unknown { kind: 4, envelope: 0x80 });
}

#[test]
fn short_messages_pass_only_if_they_hold_their_fields() {
    let parses = |text: &str| Message::parse(&hex(text)).map(drop);
    assert_eq!(parses("0102000500000009"), Ok(()));
    let no_cookies = "000300000009 0000000000000000 00000200 00000150 00030000";
    assert_eq!(parses(&format!("0104{no_cookies} 00000001")), Ok(()));
    assert_eq!(parses(&format!("0101{no_cookies} ffffffff")), Err(ParseError::Truncated(32)));
    assert_eq!(parses("0101000100000009 00010000"), Err(ParseError::Truncated(12)));
    assert_eq!(parses("01010005"), Err(ParseError::Truncated(4)));
    assert_eq!(parses("0103000500000009"), Err(ParseError::Subtype(3)));
}

proptest! {
    #[test]
    fn what_parses_means_the_same_when_sent_on(
        kind in 1..3u8,
        subtype in 1..5u8,
        envelope in prop_oneof![0..8u8, 0x40..0x44u8],
        rest in prop::collection::vec(prop_oneof![4 => Just(0u8), 1 => 0..5u8], 0..100),
    ) {
        let bytes = [&[kind, subtype, 0, envelope], &rest[..]].concat();
        if let Ok(message) = Message::parse(&bytes) {
            let again = message.to_vec();
            prop_assert_eq!(Message::parse(&again), Ok(message));
        }
    }
}
