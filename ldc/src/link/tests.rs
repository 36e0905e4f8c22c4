//! The link against literal packets. Bytes that are left out are zero.

use proptest::prelude::*;
use zerocopy::FromBytes;

use super::*;

struct End {
    link: Link,
    now: Instant,
    message: Vec<u8>,
}

type Outcome = Result<Option<LinkEvent>, LinkError>;

fn packet(hex: &str) -> Packet {
    let digits = hex.replace(' ', "");
    let mut bytes = [0; 64];
    for (index, byte) in bytes.iter_mut().enumerate().take(digits.len() / 2) {
        *byte = u8::from_str_radix(&digits[2 * index..][..2], 16).unwrap();
    }
    Packet::read_from_bytes(&bytes).unwrap()
}

impl End {
    fn new(role: Role, mode: Mode) -> Self {
        let config = Config { mode, queue_entries: 4, max_message: 200, ..Config::new(role) };
        let mut end = Self { link: Link::new(&config), now: Instant::now(), message: Vec::new() };
        end.link.open(end.now);
        end.link.tick(end.now).unwrap();
        end
    }

    /// A service after the peer's VERS, RTS and RDX.
    fn up(mode: Mode) -> Self {
        let mut end = Self::new(Role::Answers, mode);
        end.gets("01010100 00000000 00010000").unwrap();
        end.gets(&format!("010102{:02x}", mode as u8)).unwrap();
        assert_eq!(end.gets("01010400 00000001"), Ok(Some(LinkEvent::Up)));
        end.link.outbox.clear();
        end
    }

    fn gets(&mut self, hex: &str) -> Outcome {
        self.link.receive(&packet(hex), self.now, &mut self.message)
    }

    #[track_caller]
    fn delivers(&mut self, hex: &str, message: &[u8]) {
        assert_eq!((self.gets(hex), &self.message[..]), (Ok(Some(LinkEvent::Message)), message));
    }

    #[track_caller]
    fn sent(&mut self, packets: &[&str]) {
        let sent: Vec<_> = self.link.outbox.drain(..).collect();
        assert_eq!(sent, packets.iter().copied().map(packet).collect::<Vec<_>>());
    }
}

#[test]
fn the_opener_sends_vers_rts_rdx_and_data_from_2() {
    let mut a = End::new(Role::Opens, Mode::Unreliable);
    a.sent(&["01010100 00000000 00010000"]);
    assert_eq!(a.gets("01020100 00000000 00010000"), Ok(None));
    a.sent(&["01010201"]);
    assert_eq!(a.gets("01010301"), Ok(Some(LinkEvent::Up)));
    a.link.send(&[b"a", b"", b"b"]);
    a.sent(&["01010400 00000001", "020100c2 00000002 6162"]);
    a.delivers("020100c1 00000001 63ffffff", b"c");
}

#[test]
fn openboots_recorded_opening_is_answered_and_data_goes_from_1() {
    let mut b = End::new(Role::Answers, Mode::Unreliable);
    b.sent(&[]);
    b.gets("0101010100000000 0001000000000000").unwrap();
    b.sent(&["01020100 00000000 00010000"]);
    b.gets("0101020100000000 0000000000000000").unwrap();
    b.sent(&["01010301"]);
    assert_eq!(b.gets("0101040100000001 0000000000000000"), Ok(Some(LinkEvent::Up)));
    b.delivers("020102c1 00000002 07", &[7]);
    b.link.send(&[&[8]]);
    b.sent(&["020100c1 00000001 08"]);
}

#[test]
fn when_both_open_both_send_data_from_2() {
    let mut a = End::new(Role::Opens, Mode::Unreliable);
    for theirs in ["01010100 00000000 00010000", "01020100 00000000 00010000", "01010201"] {
        assert_eq!(a.gets(theirs), Ok(None));
    }
    assert_eq!(a.gets("01010301"), Ok(Some(LinkEvent::Up)));
    assert_eq!(a.gets("01010400 00000001"), Ok(None));
    a.delivers("020100c1 00000002 01", &[1]);
    a.link.send(&[&[2]]);
    let (vers, ack) = ("01010100 00000000 00010000", "01020100 00000000 00010000");
    a.sent(&[vers, ack, "01010201", "01010301", "01010400 00000001", "020100c1 00000002 02"]);
}

#[test]
fn a_peer_that_ignores_our_opening_may_lead_its_own() {
    let mut a = End::new(Role::Opens, Mode::Unreliable);
    a.gets("01010101 00000000 00010000").unwrap();
    a.gets("01010201").unwrap();
    assert_eq!(a.gets("01010401 00000001"), Ok(Some(LinkEvent::Up)));
}

#[test]
fn other_versions_and_modes_are_refused() {
    let mut b = End::new(Role::Answers, Mode::Unreliable);
    for offer in ["00020000", "00000009", "00010005"] {
        b.gets(&format!("01010100 00000000 {offer}")).unwrap();
    }
    b.sent(&["01040100 00000000 00010000", "01040100", "01020100 00000000 00010000"]);
    assert_eq!(b.gets("01010203"), Err(LinkError::Mode(3)));
    assert_eq!(End::new(Role::Opens, Mode::Unreliable).gets("01040100"), Err(LinkError::Version));
}

#[test]
fn only_an_opener_gives_up_on_silence() {
    let (mut a, mut b) =
        (End::new(Role::Opens, Mode::Unreliable), End::new(Role::Answers, Mode::Unreliable));
    assert_eq!(a.link.tick(a.link.deadline().unwrap()), Err(LinkError::Timeout));
    assert_eq!((b.link.tick(b.now + 9 * HANDSHAKE_TIMEOUT), b.link.deadline()), (Ok(()), None));
}

/// Linux sends VERS once. If the service that took it dies, the next one hears nothing.
#[test]
fn a_service_that_hears_no_opening_leads_one() {
    let mut b = End::new(Role::Answers, Mode::Unreliable);
    b.link.tick(b.link.deadline().unwrap()).unwrap();
    b.sent(&["01010100 00000000 00010000"]);
    b.gets("01020100 00000000 00010000").unwrap();
    b.sent(&["01010201"]);
    assert_eq!(b.gets("01010301"), Ok(Some(LinkEvent::Up)));
}

/// Linux misses a reset that its sending path sees before its interrupt handler does.
#[test]
fn a_peer_that_missed_the_reset_gets_another() {
    for role in [Role::Answers, Role::Opens] {
        let mut end = End::new(role, Mode::Unreliable);
        assert_eq!(end.gets("020100f8 00000012 0101000100000001"), Ok(None));
        end.link.tick(end.now + OPENING_PATIENCE).unwrap();
        end.sent(&["01010100 00000000 00010000"]);
        assert_eq!(end.gets("01040100 00000013 00000000 00000010"), Err(LinkError::MissedReset));
    }
}

#[test]
fn a_service_does_not_cross_an_opening_that_it_has_heard() {
    let mut b = End::new(Role::Answers, Mode::Unreliable);
    b.gets("01010100 00000000 00010000").unwrap();
    b.link.tick(b.now + OPENING_PATIENCE).unwrap();
    b.sent(&["01020100 00000000 00010000"]);
}

#[test]
fn data_before_the_link_is_up_is_dropped_and_vers_restarts_it() {
    let mut b = End::up(Mode::Unreliable);
    b.link.send(&[b"stale"]);
    assert_eq!(b.gets("01010100 00000000 00010000"), Ok(Some(LinkEvent::Restarted)));
    assert_eq!(b.gets("020100c1 00000002 01"), Ok(None));
    b.sent(&["01020100 00000000 00010000"]);
}

#[test]
fn fragments_are_cut_and_joined() {
    let mut b = End::up(Mode::Unreliable);
    b.link.send(&[&[0x11; 100], &[0x11; 13]]);
    let full = "11".repeat(56);
    b.sent(&[
        &format!("02010078 00000001 {full}"),
        &format!("02010038 00000002 {full}"),
        "02010081 00000003 11",
    ]);

    // A stray tail is dropped, and a new first fragment starts over.
    for fragment in ["02010081 00000002 01", "02010041 00000003 02", "02010041 00000004 03"] {
        assert_eq!(b.gets(fragment), Ok(None));
    }
    b.delivers("02010081 00000005 04", &[3, 4]);
}

#[test]
fn ids_wrap_and_may_start_anywhere() {
    let mut a = End::new(Role::Opens, Mode::Unreliable);
    a.gets("01020100 00000000 00010000").unwrap();
    a.gets("01010301 fffffffe").unwrap();
    a.gets("02010041 ffffffff 01").unwrap();
    a.delivers("02010081 00000000 02", &[1, 2]);
}

#[test]
fn broken_rules_are_named() {
    for (bad, error) in [
        ("020100c1 00000003", LinkError::Sequence { expected: 2, got: 3 }),
        ("020100f9 00000002", LinkError::PacketLength(57)),
        ("02040000 00000002", LinkError::Refused),
    ] {
        assert_eq!(End::up(Mode::Unreliable).gets(bad), Err(error));
    }
    assert_eq!(End::up(Mode::Reliable).gets("020100f1 00000002"), Err(LinkError::PacketLength(49)));
    assert_eq!(
        End::up(Mode::Reliable).gets("02020000 00000002 00000000 00000001"),
        Err(LinkError::Acknowledgement(1))
    );

    let mut b = End::up(Mode::Unreliable);
    for fragment in ["02010078 00000002", "02010038 00000003", "02010038 00000004"] {
        b.gets(fragment).unwrap();
    }
    assert_eq!(b.gets("02010038 00000005"), Err(LinkError::MessageLength(200)));
}

#[test]
fn an_acknowledgement_in_unreliable_mode_only_takes_an_id() {
    let mut b = End::up(Mode::Unreliable);
    assert_eq!(b.gets("02020000 00000002 00000000 00000063"), Ok(None));
    b.delivers("020100c1 00000003 01", &[1]);
}

#[test]
fn reliable_mode_acknowledges_and_keeps_to_its_window() {
    let mut b = End::up(Mode::Reliable);
    (1..=4).for_each(|byte| b.link.send(&[&[byte]]));
    let data = |id: u32, byte: u8| format!("020100c1 {id:08x} 00000000 00000000 {byte:02x}");
    b.sent(&[&data(1, 1), &data(2, 2), &data(3, 3)]);
    b.delivers(&data(2, 9), &[9]);
    b.sent(&["02020000 00000004 00000000 00000002"]);
    b.gets("02020003 00000003 00000000 00000001").unwrap();
    b.sent(&[&data(5, 4)]);
}

#[test]
fn raw_mode_has_no_header_and_no_handshake() {
    let mut a = End::new(Role::Opens, Mode::Raw);
    a.link.send(&[&[1; 65]]);
    a.sent(&[&"01".repeat(64), "01"]);
    a.delivers(&"02".repeat(64), &[2; 64]);
}

proptest! {
    #[test]
    fn no_packets_make_an_overlong_message(headers in prop::collection::vec((1..3u8, 1..5u8, 0..5u8, any::<u8>()), 0..80), reliable: bool) {
        let mut b = End::up(if reliable { Mode::Reliable } else { Mode::Unreliable });
        for (id, (kind, subtype, ctrl, env)) in (2u32..).zip(headers) {
            let _ = b.gets(&format!("{kind:02x}{subtype:02x}{ctrl:02x}{env:02x} {id:08x} 00010000"));
            prop_assert!(b.message.len() <= 200);
        }
    }
}
