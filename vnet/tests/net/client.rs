//! The client against switches that depart from the VIO specification.

use ldoms_hv::Rights;
use ldoms_vio::mock::hex;
use ldoms_vnet::{MacAddress, Mode, Mtu};

use crate::bed::{frame, mac, protocol};
use crate::raw::{RAW, Raw, cookie_at, cookie_text, usual_attributes};

#[test]
fn the_client_opens_and_keeps_its_id_when_openbsd_refuses_its_version() {
    let (mut raw, station, _folder) = Raw::accept(|_| {});
    raw.sid = 0;
    let offer = raw.receive("01010001");
    assert_eq!(offer[8..13], hex("00010008 01"));
    raw.peer.send(&[&hex("01040001"), &offer[4..8], &hex("00010000 01"), &offer[13..]].concat());
    raw.versions(0);
    let [info, _] = raw.attributes(&usual_attributes(0));
    assert_eq!(info[8..32], hex("03010000 00000000 0000020000000002 00000000000005ea"));
    raw.rings(128);
    raw.rdx();
    assert_eq!(station.agreement().protocol, protocol(0));
}

#[test]
fn solaris_may_answer_late_with_a_lower_version_and_rubbish() {
    let (mut raw, station, _folder) = Raw::accept(|config| config.physical_link = false);
    raw.expect("01010001 00010008 01");
    raw.send(&format!("01010001 00010006 02 {}", "a5".repeat(43)));
    raw.send("01020001 00010006 01");
    raw.expect("01020001 00010006 01");
    raw.attributes("04010004 a605a5a5 0000020000000001 00000000000005ee a5a5a5a5");
    raw.rings(512);
    raw.rdx();
    assert_eq!(station.agreement().to_string(), "protocol 1.6, dring, MTU 1500");
    raw.transmit(0, &frame(mac(2), RAW, 60, 0));
    assert_eq!(station.receive(), frame(mac(2), RAW, 60, 0));
}

#[test]
fn linux_may_acknowledge_anything_and_the_client_still_agrees_with_it() {
    let (mut raw, station, _folder) = Raw::accept(|config| {
        (config.mode, config.mtu) = (Mode::RxDringData, Mtu::new(9000).unwrap());
    });
    let [info, ack] = raw.open(8, "04010000 00010000 0000020000000001 0000000000010011");
    assert_eq!((info[13], ack[13], &ack[30..36]), (5, 1, &hex("233a 00000000")[..]));
    assert_eq!(station.agreement().to_string(), "protocol 1.8, dring, MTU 9000, checksum offload");
}

#[test]
fn groups_are_sent_without_waiting_and_again_after_a_reset_by_either_end() {
    let (mut raw, station, _folder) = Raw::accept(|_| {});
    let groups = (1..=8).map(|last| MacAddress::new([0x33, 0x33, 0, 0, 0, last]));
    station.call(|client| client.set_groups(groups));
    let first: String = (1..=7).map(|last| format!("33330000000{last}")).collect();
    let open = |raw: &mut Raw| {
        let [info, _] = raw.open(6, &usual_attributes(6));
        raw.expect(&format!("01010101 0107 {first}"));
        raw.expect("01010101 0101 333300000008");
        info[23]
    };
    assert_eq!(open(&mut raw), 2);
    raw.reset();
    assert_eq!(open(&mut raw), 2);

    // Solaris takes no second VER_INFO, so the client starts over with a reset.
    station.call(|client| client.set_address(mac(3)));
    assert_eq!(raw.await_new_link(), [[]; 0]);
    assert_eq!(open(&mut raw), 3);
}

#[test]
fn the_carrier_follows_reports_that_were_granted() {
    let (mut raw, station, _folder) = Raw::accept(|_| {});
    raw.versions(5);
    raw.send(&format!("01010002 {}", usual_attributes(5)));
    raw.expect("01010002 04010000 01000000 0000020000000002 00000000000005ee");
    raw.receive("01020002");
    raw.send("01020002 04010000 02000000 0000020000000002 00000000000005ee");
    raw.rings(128);
    raw.rdx();
    raw.sync();
    assert!(!station.call(|client| client.has_carrier()), "it is down until the first report");
    for (state, up) in [(2, true), (1, false), (2, true), (3, false)] {
        raw.send(&format!("01010103 a5a5a50{state}"));
        raw.expect(&format!("01020103 0000000{state}"));
        assert_eq!(station.call(|client| client.has_carrier()), up);
    }
}

#[test]
fn a_report_that_was_not_granted_is_ignored_and_a_share_with_no_device_is_refused() {
    let (mut raw, station, _folder) = Raw::accept(|_| {});
    raw.open(6, &usual_attributes(6));
    raw.send("01010103 00000001");
    raw.send("01010006 10010000 00000005 0000020000000002 0000000100000002");
    raw.expect("01040006 10010000 00000005 0000000000000001");
    assert_eq!(station.call(|client| (client.has_carrier(), client.share())), (true, None));
}

#[test]
fn in_band_descriptors_fit_one_packet_and_an_ack_covers_those_before_it() {
    let (mut raw, station, _folder) = Raw::accept(|config| config.mode = Mode::Desc);
    raw.versions(0);
    raw.attributes(&usual_attributes(0));
    raw.rdx();
    let frames: Vec<_> = (0..300).map(|seed| frame(RAW, mac(2), 61, seed)).collect();
    station.send_all(frames.clone());
    for (index, frame) in frames.iter().enumerate() {
        let message = raw.receive("02010041");
        assert_eq!((message.len(), raw.read(cookie_at(&message, 32), 0, 61)), (48, frame.clone()));
        if index % 50 == 49 {
            raw.echo(&message, 2);
        }
    }

    let buffer = raw.peer.export(64, Rights::READ);
    buffer.region().write(0, &frame(mac(2), RAW, 42, 0)).unwrap();
    let cookie = cookie_text(buffer.cookie());
    raw.send(&format!("02010041 {:032x} 0000002a 00000001 {cookie}.", 0));
    assert_eq!(station.receive(), frame(mac(2), RAW, 42, 0));
}

#[test]
fn a_disk_server_is_named_as_the_wrong_channel() {
    let (mut raw, station, _folder) = Raw::accept(|_| {});
    let offer = raw.receive("01010001");
    raw.echo(&offer, 4);
    assert!(station.failure().contains("check that this is the right channel"));
}
