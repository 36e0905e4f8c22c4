//! A switch port in each transfer mode, under a guest that sends any messages and writes anything
//! to either end's memory. Our own client, on a second port, exchanges frames with it.
#![no_main]

use std::time::Instant;

use ldoms_fuzz::{Input, Peer, fresh_path, script, step, steps};
use ldoms_vio::reactor::{Activity, Reactor};
use ldoms_vnet::{
    Client, ClientConfig, Frame, MacAddress, Mode, PortConfig, Protocol, Switch, SwitchConfig,
    VlanId,
};

ldoms_fuzz::target!();

/// The neighbour sends the rest as a frame, filled up to 60 bytes.
const FROM_NEIGHBOUR: u8 = 6;

const GUEST: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 1]);
const NEIGHBOUR: MacAddress = MacAddress::new([2, 0, 0, 0, 0, 2]);

struct Network {
    switch: Switch,
    guest: Peer,
    reactor: Reactor,
    neighbour: Client,
    /// The source of each frame that the neighbour got.
    sources: Vec<MacAddress>,
}

impl Network {
    fn new(settings: &mut Input, anti_spoofing: bool) -> Self {
        let mut switch = Switch::new(SwitchConfig::default()).unwrap();
        let [mut first, mut second] = [(); 2].map(|()| PortConfig::new(fresh_path()));
        (first.address, first.anti_spoofing) = (anti_spoofing.then_some(GUEST), anti_spoofing);
        second.address = Some(NEIGHBOUR);
        let mut config = ClientConfig::new(&second.channel);
        config.address = NEIGHBOUR;
        config.protocol = Protocol::new(settings.pick(&[8, 0, 3, 6])).unwrap();
        config.mode = settings.pick(&[Mode::Dring, Mode::Desc, Mode::Pkt]);
        config.offload = settings.flag();
        first.vlans.vids.extend(settings.flag().then(|| VlanId::new(2).unwrap()));
        first.priority_ethertypes.extend(settings.flag().then_some(0x88b5));

        let path = first.channel.clone();
        [first, second].into_iter().for_each(|port| switch.add_port(port).unwrap());
        let (guest, neighbour) = (Peer::connect(&path), Client::connect(config).unwrap());
        Self { switch, guest, reactor: Reactor::new().unwrap(), neighbour, sources: Vec::new() }
    }

    fn turn(&mut self) -> bool {
        self.switch.turn(Some(Instant::now())).unwrap();
        self.switch.turn(Some(Instant::now())).unwrap();
        let note = |frame: &Frame| self.sources.push(frame.source());
        let activity = self.reactor.step(|cx| self.neighbour.poll(cx, note));
        self.guest.poll() | (activity.unwrap().unwrap() == Activity::Busy)
    }

    fn settle(&mut self) {
        ldoms_fuzz::settle(32, || self.turn());
    }
}

fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let anti_spoofing = settings.flag();
    let mut network = Network::new(&mut settings, anti_spoofing);
    assert!((0..10_000).any(|_| !network.turn() && network.neighbour.agreement().is_some()));
    for mut step in steps {
        match step.byte() % 7 {
            FROM_NEIGHBOUR => {
                let mut bytes = step.0.to_vec();
                bytes.resize(bytes.len().max(60), 0);
                let _ = Frame::new(&mut bytes).and_then(|frame| network.neighbour.send(&frame));
            }
            Peer::WRITE => {
                network.guest.play(Peer::WRITE, step);
                continue;
            }
            kind => network.guest.play(kind, step),
        }
        network.settle();
        assert!(network.neighbour.agreement().is_some(), "the other port was reset");
    }
    network.guest.audit();
    assert!(
        !anti_spoofing || network.sources.iter().all(|source| *source == GUEST),
        "a spoofed frame passed"
    );
    !network.sources.is_empty()
}

const SESSION: &str = "0000002a";
const TCP4: &str = "020000000002 020000000001 0800 45000032 00014000 40060000 0a000001 0a000002 \
                    30390007 00000001 00000001 5018ffff 00000000 30313233343536373839";
const UDP6: &str = "ffffffffffff 020000000001 86dd 60000000 000a1140 fe800000000000000000000000000001 \
                    ff020000000000000000000000000001 00350035 000a0000 3031";

/// `modes` is the transfer mode and the ring options. `ring` follows the ident in DRING_REG.
fn handshake(minor: u8, modes: (u8, u8), ring: Option<&str>) -> Vec<Vec<u8>> {
    // Each ACK must bear our session id, so none is an echo.
    let both = |kind: &str, body: &str| {
        [1, 2].map(|subtype| {
            Peer::message(Peer::SEND, &format!("010{subtype}{kind} {SESSION} {body}"))
        })
    };
    let attributes = format!(
        "{:02x}010000 00{:02x}0000 0000020000000001 00000000000005ee 0001ffff",
        modes.0, modes.1
    );
    let mut steps =
        [both("0001", &format!("0001000{minor} 01")), both("0002", &attributes)].concat();
    steps.extend(
        ring.into_iter().flat_map(|ring| both("0003", &format!("0000000000000001 {ring}"))),
    );
    steps.extend(both("0005", ""));
    steps
}

fn seeds() -> Vec<Vec<u8>> {
    let numbered = |kind: &str, body: &str| {
        step(Peer::SEND_NUMBERED, &format!("{kind} {SESSION} {:016x} {body}", 0))
    };
    let trigger = numbered("02010042", &format!("0000000000000001 00000000 ffffffff {:048x}", 0));
    let buffer = "0000000000002000 0000000000004000";
    let tx_dring = |minor, frame: &str, len: u32, offloads: &str| {
        let size = if minor >= 7 { 56 } else { 48 };
        let ring =
            format!("00000080 {size:08x} 00010000 00000001 0000000000000000 0000000000002000");
        let descriptor =
            format!("0000 0201000000000000 {len:08x} 00000001 {buffer} {:032x} {offloads}", 0);
        let steps = [
            step(Peer::WRITE, &format!("2006 {frame}")),
            step(Peer::WRITE, &descriptor),
            trigger.clone(),
        ];
        [handshake(minor, (4, 1), Some(&ring)), steps.into()].concat()
    };
    let rx_ring = "00000080 00000010 00040000 00000001 0000000000000000 0000000000000800 \
                   00000001 00030000 0000000000002000 0000000000030000";
    let rx_dring_data = vec![
        step(Peer::WRITE, "0000 04000000 00000000 0000000000000006"),
        step(Peer::WRITE_THEIRS, &format!("0000000000002000 000000000000 {TCP4} 0000")),
        step(Peer::WRITE_THEIRS, "0000000000000000 02000000 00000040 0000000000000006"),
        trigger.clone(),
    ];
    let in_band = vec![
        step(Peer::WRITE, &format!("2000 {TCP4}")),
        numbered("02010041", &format!("0000000000000007 00000040 00000001 {buffer}")),
    ];
    let openings = [
        tx_dring(3, TCP4, 64, ""),
        tx_dring(8, &TCP4.replace("45000032", "45000faa"), 4024, "0e0005b4"),
        tx_dring(8, UDP6, 64, "06000000"),
        [handshake(6, (4, 4), Some(rx_ring)), rx_dring_data].concat(),
        [handshake(6, (2, 1), None), in_band].concat(),
        [handshake(6, (1, 1), None), vec![numbered("02010040", TCP4)]].concat(),
    ];
    let ending = [
        Peer::message(Peer::SEND, &format!("01010101 {SESSION} 0101 01005e000001")),
        step(FROM_NEIGHBOUR, "020000000001 020000000002 88b5"),
        step(FROM_NEIGHBOUR, "01005e000001 020000000002 0800"),
        Peer::message(
            Peer::SEND,
            &format!("02020042 {SESSION} {0:016x} {0:016x} {1:016x} 02", 1, 0),
        ),
        Peer::message(Peer::SEND, &format!("01010006 {SESSION} 01010000 00000077")),
    ];
    let seed = |(number, opening): (u8, Vec<Vec<u8>>)| {
        script(&[number, number, number / 2], &[&opening[..], &ending].concat())
    };
    (0..).zip(openings).map(seed).collect()
}
