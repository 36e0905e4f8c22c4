//! Our client and our switch, in every version and mode.

use std::time::Duration;

use ldoms_vio::reactor::Stop;
use ldoms_vnet::{ClientConfig, Guest, Mode, Mtu};

use crate::bed::{Bed, PATIENCE, Station, frame, protocol, tagged};

fn join(bed: &Bed, number: u8, minor: u16, mode: Mode, mtu: Mtu) -> Station {
    let station = bed.join(&bed.port(), number, |config| {
        (config.protocol, config.mode, config.mtu) = (protocol(minor), mode, mtu);
    });
    for agreed in [station.agreement(), bed.status(&station.port).agreement.unwrap()] {
        assert_eq!((agreed.protocol.minor(), agreed.mode), (minor, mode));
    }
    station
}

#[track_caller]
fn carry(from: &Station, to: &Station, lengths: impl IntoIterator<Item = usize>, seed: usize) {
    let numbered = |(index, len)| frame(to.address, from.address, len, seed + index);
    let frames: Vec<_> = lengths.into_iter().enumerate().map(numbered).collect();
    from.send_all(frames.clone());
    for frame in frames {
        assert!(to.receive() == frame, "{} to {}", from.agreement(), to.agreement());
    }
}

#[test]
fn every_version_and_mode_reaches_every_other_in_order_and_intact() {
    let kinds = (0..=8).flat_map(|minor| Mode::ALL.iter().map(move |&mode| (minor, mode)));
    let kinds = kinds.filter(|&(minor, mode)| minor >= 6 || mode != Mode::RxDringData);
    // Two of each, so that a kind meets itself too.
    let (bed, mut numbers) = (Bed::new(), 1..);
    let mut connect =
        |(minor, mode)| join(&bed, numbers.next().unwrap(), minor, mode, Mtu::STANDARD);
    let senders: Vec<_> = kinds.clone().map(&mut connect).collect();
    let receivers: Vec<_> = kinds.map(&mut connect).collect();
    assert_eq!(senders.len(), 30);

    for from in &senders {
        let frames = |to: &Station| {
            [60, 61, 67, 590, 1513, 1514].map(|len| frame(to.address, from.address, len, len))
        };
        from.send_all(receivers.iter().flat_map(frames));
        for to in &receivers {
            let received = [(); 6].map(|()| to.receive());
            assert!(received == frames(to), "{} to {}", from.agreement(), to.agreement());
        }
    }
}

#[test]
fn every_ring_and_queue_goes_round_several_times() {
    let bed = Bed::new();
    for (number, &mode) in (1..).step_by(2).zip(Mode::ALL) {
        let [a, b] = [number, number + 1].map(|number| join(&bed, number, 8, mode, Mtu::STANDARD));
        for round in 0..22 {
            carry(&a, &b, (0..100).map(|index| 60 + (round * 100 + index) * 7 % 1455), round * 100);
        }
    }
}

#[test]
fn a_short_frame_is_padded_with_zeros_in_a_buffer_that_held_another() {
    let bed = Bed::new();
    for (number, &mode) in (1..).step_by(2).zip(Mode::ALL) {
        let [a, b] = [number, number + 1].map(|number| join(&bed, number, 8, mode, Mtu::STANDARD));
        (0..6).for_each(|round| carry(&a, &b, [100; 100], round));
        // The client pads the first. The second becomes short when the switch removes its tag.
        let [short, longer] = [19, 56].map(|len| frame(b.address, a.address, len, 0));
        a.send_all([short.clone(), tagged(&longer, 1)]);
        for mut sent in [short, longer] {
            sent.resize(60, 0);
            assert_eq!(b.receive(), sent, "{mode}");
        }
    }
}

#[test]
fn jumbo_frames_cross_in_every_mode() {
    let bed = Bed::with(|switch| switch.mtu = Mtu::MAX);
    let mut numbers = 1..;
    for (minor, mtu) in [(6, 16000), (8, 65535)] {
        for &mode in Mode::ALL {
            let mut connect =
                || join(&bed, numbers.next().unwrap(), minor, mode, Mtu::new(mtu).unwrap());
            let (a, b) = (connect(), connect());
            assert_eq!(a.agreement().max_frame, usize::from(mtu) + 18);
            carry(&a, &b, [9014, 60, usize::from(mtu) + 14, 8187], 0);
        }
    }
}

#[test]
fn a_switch_holds_clients_to_its_version_and_mtu() {
    for (minor, max_frame) in [(0, 1514), (2, 1514), (3, 1518), (4, 4018), (5, 4018)] {
        let bed = Bed::with(|switch| {
            (switch.protocol, switch.mtu) = (protocol(minor), Mtu::new(4000).unwrap());
        });
        let station = bed.join(&bed.port(), 1, |config| {
            (config.mode, config.mtu) = (Mode::RxDringData, Mtu::new(9000).unwrap());
        });
        let agreed = station.agreement();
        assert_eq!((agreed.protocol.minor(), agreed.max_frame), (minor, max_frame));
        assert_eq!((agreed.mode, agreed.large_send), (Mode::Dring, None));
    }
}

/// The last frame of each burst comes at about the time when the receiver gives up looking, and
/// nothing follows that could rescue it.
#[test]
fn the_stopped_race_never_stalls() {
    let bed = Bed::new();
    for (number, mode) in [(1, Mode::Dring), (3, Mode::RxDringData)] {
        let [a, b] = [number, number + 1].map(|number| join(&bed, number, 8, mode, Mtu::STANDARD));
        for round in 0..1000 {
            let frames = [0, 1, 2].map(|index| frame(b.address, a.address, 60, round * 3 + index));
            let pauses =
                [1, 1 + round % 67, 1 + round % 251].map(|n| Duration::from_micros(n as u64));
            a.send_paced(pauses.into_iter().zip(frames.clone()).collect());
            assert_eq!([(); 3].map(|()| b.receive()), frames);
        }
    }
}

#[test]
fn guests_ping_and_echo_over_ipv4_and_ipv6() {
    for (server, client, mode) in
        [("10.0.0.1/24", "10.0.0.2/24", Mode::Desc), ("fd00::1/64", "fd00::2/64", Mode::Dring)]
    {
        let (bed, stop) = (Bed::new(), Stop::new().unwrap());
        let connect = |address: &str| {
            let mut config = ClientConfig::new(bed.port());
            config.mode = mode;
            Guest::connect(config, address.parse().unwrap(), &stop).unwrap()
        };
        let target = server.split('/').next().unwrap().parse().unwrap();
        let mut server = connect(server);
        let server = std::thread::spawn(move || server.serve());
        let mut guest = connect(client);
        assert!(guest.ping(target, 1400, PATIENCE).unwrap().is_some());
        assert_eq!(guest.echo(target, 600_001).unwrap().bytes, 600_001);
        stop.request();
        server.join().unwrap().unwrap();
        let sent = guest.client().channels().next().unwrap().counters.sent;
        assert!(sent.bytes > 600_001, "{sent}");
    }
}

#[test]
fn the_benchmark_counts_what_the_switch_carried() {
    let bed = Bed::new();
    let ports = [bed.port(), bed.port()];
    let (clients, stop) = (ports.each_ref().map(ClientConfig::new), Stop::new().unwrap());
    let report = ldoms_vnet::bench(clients, 1514, Duration::from_millis(50), &stop).unwrap();
    let delivered: u64 = ports.iter().map(|port| bed.status(port).counters.sent.frames).sum();
    assert!(report.received > 0 && report.received <= delivered && delivered <= report.sent);
}
