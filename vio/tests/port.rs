//! Ports on real sockets: guests that come, go and collide.

use std::path::Path;
use std::sync::{Arc, Mutex};

use ldoms_ldc::{Cookie, Memory, Role, trace};
use ldoms_vio::mock::eventually;
use ldoms_vio::reactor::Reactor;
use ldoms_vio::wire::{Body, DeviceClass, RingOptions, RingRegistration, Version};
use ldoms_vio::{Config, Device, Event, Port, Refusal};

struct Plain;

impl Device for Plain {}

fn config(class: DeviceClass) -> Config {
    Config::new(class, Version::new(1, 0)..=Version::new(1, 1))
}

fn server(path: &Path) -> Port {
    Port::listen(path, 0o600, config(DeviceClass::DISK_SERVER)).unwrap()
}

fn client(path: &Path) -> Port {
    Port::connect(path, config(DeviceClass::DISK)).unwrap()
}

/// Polls all of `ports` until the first of them has an event that reads as `wanted`.
#[track_caller]
fn run_until(reactor: &mut Reactor, ports: &mut [&mut Port], wanted: &str) {
    eventually(|| {
        let events = ports.iter_mut().map(|port| {
            let step = reactor.step(|cx| {
                let text = match port.next(cx, &mut Plain, &mut Vec::new()) {
                    Some(Event::Ready) => "ready".into(),
                    Some(Event::Reset(cause)) => cause.to_string(),
                    Some(Event::Message(_, Body::Packet { data, .. })) => {
                        String::from_utf8_lossy(data).into()
                    }
                    _ => String::new(),
                };
                port.flush(cx);
                text
            });
            step.unwrap()
        });
        events.collect::<Vec<_>>()[0].contains(wanted).then_some(())
    });
}

#[test]
fn a_second_guest_is_refused_until_the_first_leaves() {
    let (folder, reactor) = (tempfile::tempdir().unwrap(), &mut Reactor::new().unwrap());
    let path = folder.path().join("s");
    let (mut server, mut first) = (server(&path), client(&path));
    run_until(reactor, &mut [&mut first, &mut server], "ready");
    run_until(reactor, &mut [&mut client(&path), &mut server, &mut first], "busy");
    first.send_packet(b"undisturbed");
    run_until(reactor, &mut [&mut server, &mut first], "undisturbed");

    drop(first);
    run_until(reactor, &mut [&mut client(&path), &mut server], "ready");
}

#[test]
fn a_dialling_port_moves_among_its_paths() {
    let (folder, reactor) = (tempfile::tempdir().unwrap(), &mut Reactor::new().unwrap());
    let [a, b] = ["a", "b"].map(|name| folder.path().join(name));
    let mut guest = Port::dial(&a, std::slice::from_ref(&b), config(DeviceClass::DISK));
    run_until(reactor, &mut [&mut guest], "no server is listening");
    for path in [b, a] {
        run_until(reactor, &mut [&mut guest, &mut server(&path)], "ready");
        assert_eq!(guest.path(), path);
    }
}

/// The idents of the rings that one end knows.
#[derive(Default)]
struct Rings(Vec<u64>);

impl Device for Rings {
    fn ring_registered(&mut self, ident: u64) {
        self.0.push(ident);
    }

    fn import_ring(&mut self, ident: u64, _: &RingRegistration, _: &Memory) -> Result<(), Refusal> {
        self.0.push(ident);
        Ok(())
    }

    fn ring_unregistered(&mut self, ident: u64) {
        self.0.retain(|known| *known != ident);
    }
}

#[test]
fn rings_come_and_go_after_the_handshake() {
    let (folder, reactor) = (tempfile::tempdir().unwrap(), &mut Reactor::new().unwrap());
    let path = folder.path().join("s");
    let (mut server, mut guest) = (server(&path), client(&path));
    run_until(reactor, &mut [&mut guest, &mut server], "ready");
    let mut rings = [Rings::default(), Rings::default()];
    let mut run_until_known = |mut ports: [&mut Port; 2], counts: [usize; 2]| {
        eventually(|| {
            for (port, rings) in ports.iter_mut().zip(&mut rings) {
                reactor
                    .step(|cx| (port.next(cx, rings, &mut Vec::new()).is_some(), port.flush(cx)))
                    .unwrap();
            }
            let known = rings.each_ref().map(|rings| rings.0.clone());
            (known.each_ref().map(Vec::len) == counts).then_some(known)
        })
    };

    for address in [0, 8192] {
        let (options, cookies) = (RingOptions::TX, vec![Cookie::new(address, 256)]);
        guest.register_ring(RingRegistration {
            count: 4,
            descriptor_size: 64,
            options,
            cookies,
            data_area: None,
        });
    }
    let [ours, theirs] = run_until_known([&mut guest, &mut server], [2, 2]);
    assert!(ours == theirs && ours[0] != ours[1], "{ours:?} {theirs:?}");
    guest.unregister_ring(ours[0]);
    let [_, theirs] = run_until_known([&mut guest, &mut server], [2, 1]);
    assert_eq!(theirs, [ours[1]]);
}

/// Notes, in words, what happens at the answering end of one channel.
struct Diary(String, Mutex<Vec<String>>);

impl trace::Observer for Diary {
    fn observe(&self, channel: &trace::Subject, flow: trace::Flow, event: trace::Event<'_>) {
        let what = match event {
            _ if channel.name != self.0 || channel.role != Role::Answers => return,
            trace::Event::Earlier(message) => format!("earlier {:?}", &message[1..4]),
            trace::Event::Packet(packet) => format!("packet {}", packet[24] as char),
            trace::Event::Closed => "closed".into(),
            _ => return,
        };
        self.1.lock().unwrap().push(format!("{flow:?} {what}"));
    }
}

#[test]
fn a_late_observer_hears_the_handshake_and_then_each_packet() {
    let (folder, reactor) = (tempfile::tempdir().unwrap(), &mut Reactor::new().unwrap());
    let path = folder.path().join("s");
    let (mut server, mut guest) = (server(&path), client(&path));
    run_until(reactor, &mut [&mut guest, &mut server], "ready");

    let diary = Arc::new(Diary(path.display().to_string(), Mutex::default()));
    let attachment = trace::attach(diary.clone());
    guest.send_packet(b"x");
    run_until(reactor, &mut [&mut server, &mut guest], "x");
    drop(attachment);
    drop(server);

    let exchange = |envelope| {
        [format!("Received earlier [1, 0, {envelope}]"), format!("Sent earlier [2, 0, {envelope}]")]
    };
    let expected = [1, 2, 5].into_iter().flat_map(exchange).chain(["Received packet x".into()]);
    assert_eq!(*diary.1.lock().unwrap(), expected.collect::<Vec<_>>());
}
