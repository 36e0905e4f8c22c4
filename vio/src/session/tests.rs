//! The handshake in simulated time: against literal bytes, and against itself.

use ldoms_hv::{Hypercalls, LDC_GROUP, emulation};
use ldoms_ldc::{Memory, Role};
use proptest::prelude::*;

use super::*;
use crate::Refusal;
use crate::mock::{hex, hex56};
use crate::ring::{ExportedRing, ImportedRing};
use crate::wire::{DeviceClass, RingOptions, RingRegistration, Version};

const DISK: DeviceClass = DeviceClass::DISK;
const SERVER: DeviceClass = DeviceClass::DISK_SERVER;
const NETWORK: DeviceClass = DeviceClass::NETWORK;
const SWITCH: DeviceClass = DeviceClass::NETWORK_SWITCH;

/// Four descriptors of 16 bytes, at cookie 0.
const RING: &str = "00000004 00000010 00010000 00000001 0000000000000000 0000000000000040";
const TRIGGER: &str = "0000000000000001 00000000ffffffff";

#[derive(Default)]
struct Rings {
    to_export: usize,
    registered: Vec<u64>,
    imported: Vec<u64>,
}

impl Device for Rings {
    fn export_rings(&mut self, memory: &mut Memory) -> Result<Vec<RingRegistration>, Refusal> {
        Ok((0..self.to_export)
            .map(|_| ExportedRing::new(memory, 4, 16).unwrap().registration(RingOptions::TX))
            .collect())
    }

    fn ring_registered(&mut self, ident: u64) {
        self.registered.push(ident);
    }

    fn import_ring(
        &mut self,
        ident: u64,
        ring: &RingRegistration,
        memory: &Memory,
    ) -> Result<(), Refusal> {
        ImportedRing::new(ring, 16, memory).map(|_| self.imported.push(ident)).map_err(Refusal::new)
    }

    fn ring_unregistered(&mut self, ident: u64) {
        self.imported.retain(|known| *known != ident);
    }
}

struct End {
    session: Session,
    device: Rings,
    events: Vec<String>,
}

fn config(class: DeviceClass, highest_minor: u16) -> Config {
    let mut config = Config::new(class, Version::new(1, 0)..=Version::new(1, highest_minor));
    config.link.export_capacity = 2 * 8192;
    config
}

impl End {
    fn new(endpoint: emulation::Emulated, config: &Config, to_export: usize) -> Self {
        let mut session = Session::new(Box::new(endpoint), config).unwrap();
        session.handshake = Handshake::new(config, 0xa9);
        Self { session, device: Rings { to_export, ..Rings::default() }, events: Vec::new() }
    }

    fn step(&mut self, now: Instant) {
        match self.session.next(now, &mut self.device, &mut Vec::new()) {
            Some(Event::Ready) => self.events.push("ready".into()),
            Some(Event::Message(..)) => self.events.push("data".into()),
            Some(Event::Reset(cause)) => {
                self.events.push(cause.to_string());
                self.device = Rings { to_export: self.device.to_export, ..Rings::default() };
            }
            _ => {}
        }
        self.session.channel.flush(now);
    }
}

/// One of our ends, and a peer that the test speaks for.
struct Script {
    ours: End,
    peer: Channel,
    now: Instant,
    peer_resets: usize,
}

impl Script {
    fn new(class: DeviceClass, rings: usize) -> Self {
        Self::after(class, rings, |_, _, _| {})
    }

    /// `prelude` has the peer's bare endpoint first, and may move the clock.
    fn after(
        class: DeviceClass,
        rings: usize,
        prelude: impl FnOnce(&mut End, &mut emulation::Emulated, &mut Instant),
    ) -> Self {
        let config = config(class, 6);
        let mut link = config.link.clone();
        link.role = if link.role == Role::Opens { Role::Answers } else { Role::Opens };
        let (a, mut b) = emulation::pair(link.memory_size()).unwrap();
        let (mut ours, mut now) = (End::new(a, &config, rings), Instant::now());
        prelude(&mut ours, &mut b, &mut now);
        Self { ours, peer: Channel::new(Box::new(b), &link).unwrap(), now, peer_resets: 0 }
    }

    fn ready_server() -> Self {
        let mut script = Self::new(SERVER, 0);
        script.expect(&[]);
        script.says("0101000100000009 0001000103", &["0102000100000009 0001000104"]);
        script.says("0101000200000009 03", &["0102000200000009 03"]);
        script.says("0101000500000009", &["0102000500000009"]);
        assert_eq!(script.events(), ["ready"]);
        script
    }

    /// Messages are filled up to 56 bytes, DRING_REG aside.
    fn bytes(text: &str) -> Vec<u8> {
        if &text[4..8] == "0003" { hex(text) } else { hex56(text) }
    }

    #[track_caller]
    fn says(&mut self, message: &str, replies: &[&str]) {
        self.peer.send(&[&Self::bytes(message)]);
        self.expect(replies);
    }

    #[track_caller]
    fn expect(&mut self, messages: &[&str]) {
        let (mut received, mut message) = (Vec::new(), Vec::new());
        for _ in 0..20 {
            match self.peer.next(self.now, &mut message) {
                Some(ldoms_ldc::Event::Message) => received.push(message.clone()),
                Some(ldoms_ldc::Event::Reset(_)) => self.peer_resets += 1,
                _ => {}
            }
            self.peer.flush(self.now);
            self.ours.step(self.now);
        }
        assert_eq!(received, messages.iter().map(|text| Self::bytes(text)).collect::<Vec<_>>());
    }

    /// Passes the pause that an opener makes after a reset.
    fn settle_link(&mut self) {
        self.ours.step(self.now);
        self.now += Duration::from_millis(10);
    }

    fn events(&mut self) -> Vec<String> {
        std::mem::take(&mut self.ours.events)
    }
}

#[test]
fn a_disk_client_leads_one_step_at_a_time() {
    let mut script = Script::new(DISK, 1);
    script.expect(&["01010001000000aa 0001000603"]);
    script.says("0102000100000077 0001000104", &[]);
    script.says("01040001000000aa 0001000204", &["01010001000000ab 0001000203"]);
    script.says("01020001000000ab 0001000103", &["01010002000000ab"]);
    script.says("01020002000000ab", &[&format!("01010003000000ab 0000000000000000 {RING}")]);
    script.says(&format!("01020003000000ab 0000000000000005 {RING}"), &["01010005000000ab"]);
    script.says("01020005000000ab", &[]);
    script.says("01010005000000ab", &["01020005000000ab"]);
    assert_eq!(script.events(), ["ready"]);
    assert_eq!(
        (script.ours.session.handshake.completed(), &script.ours.device.registered[..]),
        (Some(Version::new(1, 1)), &[5][..])
    );
}

#[test]
fn a_client_gives_up_on_a_refusal_or_on_silence() {
    for (reply, why) in [("0000000004", "no protocol version"), ("0001000603", "device class")] {
        let mut script = Script::new(DISK, 1);
        script.expect(&["01010001000000aa 0001000603"]);
        script.says(&format!("01040001000000aa {reply}"), &[]);
        assert!(script.events()[0].contains(why));
    }
    let mut script = Script::new(DISK, 1);
    script.expect(&["01010001000000aa 0001000603"]);
    script.now += HANDSHAKE_TIMEOUT;
    script.expect(&[]);
    assert_eq!(script.events(), ["the peer did not finish the handshake"]);
}

#[test]
fn a_server_negotiates_down_and_refuses_other_classes() {
    let mut script = Script::new(SERVER, 0);
    script.expect(&[]);
    script.says("0101000100000001 0002000003", &["0104000100000001 0001000604"]);
    script.says("0101000100000002 0000000903", &["0104000100000002 0000000004"]);
    script.says("0101000100000003 0001000903", &["0102000100000003 0001000604"]);
    script.says("0101000100000004 0001000001", &["0104000100000004 0001000001"]);
    assert!(script.events()[0].contains("network client"));
}

#[test]
fn rings_come_and_go_at_any_time_up_to_a_limit() {
    let mut script = Script::ready_server();
    let register = format!("0101000300000009 0000000000000000 {RING}");
    for ident in 1..=16 {
        script.says(&register, &[&format!("0102000300000009 {ident:016x} {RING}")]);
    }
    script.says("0101000400000009 0000000000000002", &["0102000400000009 0000000000000002"]);
    script.says("0101000400000009 0000000000000002", &["0104000400000009 0000000000000002"]);
    assert_eq!(script.ours.device.imported[..3], [1, 3, 4]);
    script.says(&register, &[&format!("0102000300000009 0000000000000011 {RING}")]);
    script.says(&register, &[&format!("0104000300000009 0000000000000000 {RING}")]);
    assert_eq!(script.events(), ["the peer registered more than 16 rings"]);
}

#[test]
fn a_new_version_offer_restarts_and_the_old_id_is_then_ignored() {
    let mut script = Script::ready_server();
    script.says("010100010000000a 0001000003", &["010200010000000a 0001000004"]);
    script.says(&format!("0201004200000009 0000000000000001 {TRIGGER}"), &[]);
    assert_eq!(script.events(), ["the peer restarted the handshake"]);
    script.says(
        &format!("020100420000000a 0000000000000001 {TRIGGER}"),
        &[&format!("020400420000000a 0000000000000001 {TRIGGER}")],
    );
    assert_eq!(script.events(), ["data came out of turn"]);
}

#[test]
fn a_gap_in_sequence_is_refused_and_then_the_link_is_reset() {
    for starts_over in [false, true] {
        let mut script = Script::ready_server();
        script.says(&format!("0201004200000009 0000000000000000 {TRIGGER}"), &[]);
        script.says(
            &format!("0201004200000009 0000000000000002 {TRIGGER}"),
            &[&format!("0204004200000009 0000000000000002 {TRIGGER}")],
        );
        script.says(&format!("0201004200000009 0000000000000001 {TRIGGER}"), &[]);
        assert_eq!(script.events(), ["data", "data message 2 came where 1 was due"]);
        if starts_over {
            script.says("010100010000000a 0001000003", &["010200010000000a 0001000004"]);
        }
        script.now += LINGER;
        script.expect(&[]);
        assert_eq!(script.peer_resets, usize::from(!starts_over));
    }
}

#[test]
fn a_switch_sends_its_own_info_first_and_keeps_what_linux_sends_early() {
    let mut script = Script::new(SWITCH, 1);
    script.expect(&[]);
    script.says(
        "0101000100000009 0001000801",
        &["01010001000000aa 0001000602", "01020001000000aa 0001000602"],
    );
    script.says("0102000100000009 0001000601", &["01010002000000aa"]);
    script.says("0101000200000009 04", &["01020002000000aa 04"]);
    script.says(&format!("0101000300000009 0000000000000000 {RING}"), &[]);
    let rings = [
        format!("01010003000000aa 0000000000000000 {RING}"),
        format!("01020003000000aa 0000000000000001 {RING}"),
    ];
    script.says("0102000200000009", &[&rings[0], &rings[1]]);
    script.says("0101000500000009", &[]);
    script.says(
        &format!("0102000300000009 0000000000000000 {RING}"),
        &["01010005000000aa", "01020005000000aa"],
    );
    script.says(&format!("0201004200000009 0000000000000001 {TRIGGER}"), &[]);
    script.says("0102000500000009", &[]);
    script.says(&format!("0201004200000009 0000000000000001 {TRIGGER}"), &[]);
    assert_eq!(script.events(), ["ready", "data", "data"]);
}

/// Answers our opening as Linux does while it takes the last link for still up.
fn miss_the_reset(ours: &mut End, linux: &mut emulation::Emulated, now: &mut Instant) {
    let base = linux.real_memory().base();
    linux.set_version(LDC_GROUP, 1, 0).unwrap();
    linux.tx_qconf(0, base, 4).unwrap();
    linux.rx_qconf(0, base + 256, 4).unwrap();
    while linux.rx_get_state(0).unwrap().tail == 0 {
        ours.step(*now);
        *now += Duration::from_secs(1);
    }
    let nack = hex("01040100 00000013 00000000 00000010");
    linux.real_memory().at(base, 64).unwrap().write(0, &nack).unwrap();
    linux.tx_set_qtail(0, 64).unwrap();
    let event = ours
        .session
        .next(*now, &mut ours.device, &mut Vec::new())
        .map(|event| matches!(event, Event::Reset(cause) if !cause.is_fault()));
    assert_eq!(event, Some(true), "a reset, and no reason for a client to give up");
}

#[test]
fn linux_is_made_to_drop_our_old_ring_after_a_reset_that_it_missed() {
    for (class, byte) in [(SWITCH, "02"), (NETWORK, "01")] {
        let mut script = Script::after(class, 1, miss_the_reset);
        let ours = |subtype, version| format!("01{subtype}0001000000aa {version}{byte}");
        let (impossible, refusal) = (ours("01", "00000000"), ours("04", "00000000"));
        let (offer, ack) = (ours("01", "00010006"), ours("02", "00010006"));
        script.settle_link();
        let first = if class == SWITCH { 2 } else { 3 };
        let all = [&impossible[..], &refusal, &offer, &ack];
        script.expect(&all[..first]);
        script.says("0101000100000009 0001000801", &all[first..]);
        script.says(&format!("0104000100000009 00000000{byte}"), &[]);
        script.says("0102000100000009 0001000601", &["01010002000000aa"]);
        assert_eq!(script.events(), [""; 0]);
    }
}

#[test]
fn a_switch_follows_openboot_which_never_acknowledges_attributes() {
    let mut script = Script::new(SWITCH, 0);
    script.expect(&[]);
    script.says(
        "0101000100001001 0001000001",
        &["01010001000000aa 0001000002", "01020001000000aa 0001000002"],
    );
    script.says("0101000200001001 02", &["01010002000000aa", "01020002000000aa 02"]);
    script.says("0102000100001001 0001000001", &[]);
    script.says("0101000500001001", &["01010005000000aa", "01020005000000aa"]);
    script.says("0102000500001001", &[]);
    assert_eq!(script.events(), ["ready"]);
}

#[test]
fn a_client_that_is_about_to_reset_joins_no_handshake() {
    let mut script = Script::new(NETWORK, 1);
    script.expect(&["01010001000000aa 0001000601"]);
    script.ours.session.fail(script.now, ProtocolError::Refused("ring"));
    script.says("0101000100000009 0001000602", &[]);
    assert_eq!(script.events(), ["the peer refused our ring"]);
}

proptest! {
    #[test]
    fn after_resets_anywhere_both_ends_agree(
        classes in prop::sample::select(vec![[DISK, SERVER], [NETWORK, SWITCH], [NETWORK, NETWORK]]),
        minors in [0..4u16, 0..4u16],
        actions in prop::collection::vec((0..2usize, 0..40u8), 0..300),
    ) {
        let configs = [0, 1].map(|side| config(classes[side], minors[side]));
        let (a, b) = emulation::pair(configs[0].link.memory_size()).unwrap();
        let rings = [2, if classes[1] == SERVER { 0 } else { 1 }];
        let mut ends = [End::new(a, &configs[0], rings[0]), End::new(b, &configs[1], rings[1])];
        let mut now = Instant::now();
        for (side, action) in actions {
            let session = &mut ends[side].session;
            match action {
                0 => session.fail(now, ProtocolError::Timeout),
                1 => {
                    session.fail(now, ProtocolError::Timeout);
                    session.linger = Some(now);
                }
                2..8 => now += LINGER / 5,
                _ => ends[side].step(now),
            }
        }
        for turn in 0.. {
            prop_assert!(turn < 5000, "the ends never came to rest");
            ends.iter_mut().for_each(|end| end.step(now));
            if ends.iter_mut().all(|end| end.session.arm()) {
                let Some(deadline) = ends.iter().filter_map(|end| end.session.deadline(now)).min() else { break };
                now = deadline;
            }
        }
        for (side, end) in ends.iter().enumerate() {
            prop_assert_eq!(end.session.handshake.completed(), Some(Version::new(1, minors[0].min(minors[1]))));
            prop_assert_eq!(&end.device.registered, &ends[1 - side].device.imported);
            prop_assert_eq!(end.device.registered.len(), rings[side]);
        }
    }
}
