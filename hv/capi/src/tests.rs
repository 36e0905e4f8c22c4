//! What this crate adds to the emulation. `examples/hello.c` covers the header.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, Instant};

use ldoms_hv::{ChannelState, Endpoint, Hypercalls, LDC_GROUP, SharedRegion};
use nix::poll::{PollFd, PollFlags, poll};

use crate::channel::{Channel, c_text};
use crate::exports::{Memory, ldoms_channel_connect, ldoms_channel_listen, ldoms_open_error};

const BASE: u64 = 0x10_0000;
const SIZE: u64 = 16384;
const RX_QUEUE: u64 = BASE + 8192;

#[derive(Clone, Copy)]
enum Role {
    Guest,
    Service,
}

fn try_open(role: Role, path: &Path, memory: &Memory) -> Result<Box<Channel>, String> {
    let path = c_text(path.display());
    // SAFETY: `path` is a C string, and so is the error until the next call.
    unsafe {
        match role {
            Role::Guest => ldoms_channel_connect(path.as_ptr(), memory),
            Role::Service => ldoms_channel_listen(path.as_ptr(), 0o600, memory),
        }
        .ok_or_else(|| CStr::from_ptr(ldoms_open_error()).to_string_lossy().into_owned())
    }
}

/// A channel with both of its queues configured.
fn open(role: Role, path: &Path) -> Box<Channel> {
    let (_, memfd) = SharedRegion::sealed(SIZE as usize).unwrap();
    let memory = Memory { memfd: memfd.as_raw_fd(), base: BASE, size: SIZE };
    let mut channel = try_open(role, path, &memory).unwrap();
    channel.endpoint.set_version(LDC_GROUP, 1, 0).unwrap();
    channel.endpoint.tx_qconf(0, BASE, 8).unwrap();
    channel.endpoint.rx_qconf(0, RX_QUEUE, 8).unwrap();
    channel
}

/// Polls only the channels whose descriptors ask for it, as a caller that sleeps would.
fn serve_until(channels: &mut [&mut Channel], done: impl Fn(&mut [&mut Channel]) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !done(channels) {
        assert!(Instant::now() < deadline, "timed out");
        for channel in channels.iter_mut() {
            if is_readable(channel, 5) {
                channel.poll();
            }
        }
    }
}

fn is_readable(channel: &Channel, milliseconds: u16) -> bool {
    poll(&mut [PollFd::new(channel.descriptor(), PollFlags::POLLIN)], milliseconds) == Ok(1)
}

fn state(channel: &mut Channel) -> ChannelState {
    channel.endpoint.tx_get_state(0).unwrap().channel
}

fn bring_up(a: &mut Channel, b: &mut Channel) {
    serve_until(&mut [a, b], |ends| ends.iter_mut().all(|end| state(end) == ChannelState::Up));
}

fn send(channel: &mut Channel, byte: u8) {
    let tail = channel.endpoint.tx_get_state(0).unwrap().tail;
    channel.endpoint.real_memory().at(BASE + tail, 1).unwrap().write(0, &[byte]).unwrap();
    channel.endpoint.tx_set_qtail(0, tail + 64).unwrap();
}

fn receive(channel: &mut Channel) -> u8 {
    let queue = channel.endpoint.rx_get_state(0).unwrap();
    assert_eq!(queue.tail, queue.head + 64, "exactly one packet waits");
    channel.endpoint.rx_set_qhead(0, queue.tail).unwrap();
    channel.endpoint.real_memory().at(RX_QUEUE + queue.head, 1).unwrap().get(0).unwrap()
}

#[test]
fn either_end_keeps_its_queues_while_peers_come_and_go() {
    for (role, peer_role) in [(Role::Guest, Role::Service), (Role::Service, Role::Guest)] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("channel");
        let mut survivor = open(role, &path);
        for round in 1..=3 {
            assert_eq!(state(&mut survivor), ChannelState::Down);
            send(&mut survivor, round);
            let mut peer = open(peer_role, &path);
            bring_up(&mut survivor, &mut peer);
            assert_eq!(survivor.why_down(), None);
            assert_eq!(receive(&mut peer), round);
            drop(peer);
            serve_until(&mut [&mut survivor], |ends| ends[0].why_down().is_some());
            assert!(survivor.poll(), "losing the peer is an interrupt");
        }
    }
}

#[test]
fn the_interrupt_is_due_from_a_packet_until_it_is_freed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("channel");
    let (mut service, mut guest) = (open(Role::Service, &path), open(Role::Guest, &path));
    bring_up(&mut service, &mut guest);
    assert!(!service.poll());
    assert!(!is_readable(&service, 0));
    send(&mut guest, 7);
    assert!(is_readable(&service, 60_000));
    assert!(service.poll() && service.poll());
    assert_eq!(receive(&mut service), 7);
    assert!(!service.poll());
}

#[test]
fn a_second_guest_is_told_to_wait_and_gets_its_turn() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("channel");
    let (mut service, mut first) = (open(Role::Service, &path), open(Role::Guest, &path));
    bring_up(&mut service, &mut first);
    let mut second = open(Role::Guest, &path);
    serve_until(&mut [&mut service, &mut second], |ends| ends[1].why_down().is_some());
    assert!(second.why_down().unwrap().to_string_lossy().contains("busy"));
    assert_eq!(state(&mut service), ChannelState::Up);
    drop(first);
    bring_up(&mut service, &mut second);
}

#[test]
fn mistakes_are_named_and_leave_no_socket() {
    let folder = tempfile::tempdir().unwrap();
    let (path, plain) = (folder.path().join("channel"), tempfile::NamedTempFile::new().unwrap());
    let (_, sealed) = SharedRegion::sealed(SIZE as usize).unwrap();
    let good = sealed.as_raw_fd();
    for role in [Role::Guest, Role::Service] {
        for (path, memfd, base, size, expected) in [
            (path.as_path(), -1, BASE, SIZE, "descriptor -1"),
            (&path, plain.as_raw_fd(), BASE, SIZE, "F_SEAL_SHRINK"),
            (&path, good, BASE + 64, SIZE, "multiples of 8 KiB"),
            (&path, good, BASE, 2 * SIZE, "smaller than"),
            (plain.path(), good, BASE, SIZE, "not a socket"),
        ] {
            let error = try_open(role, path, &Memory { memfd, base, size }).err().unwrap();
            assert!(error.contains(expected), "{error}");
        }
        assert!(!path.exists());
    }
}
