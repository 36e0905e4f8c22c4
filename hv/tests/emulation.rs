//! The emulation's own protocol, with the peer played from the bytes in `docs/emulation.md`.

use std::fs;
use std::io::{IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::time::Duration;

use ldoms_hv::emulation::{self, Emulated, Listener};
use ldoms_hv::{
    ChannelState, Direction, Endpoint, Hangup, Hypercalls, LDC_GROUP, OpenError, RealMemory,
    Rights, SharedRegion, Status, Wake,
};
use proptest::prelude::*;
use rustix::net::{self, RecvAncillaryMessage, RecvFlags, SendAncillaryMessage, SendFlags};

const SIZE: usize = 0x10000;
const BASE: u64 = 0x8000_0000;
/// Memory of 64 KiB at real address 0x20000.
const HELLO: &[u8] = b"LDCE\0\x01\0\x01\0\0\0\0\0\x02\0\0\0\0\0\0\0\x01\0\0";

fn sockets() -> (OwnedFd, OwnedFd) {
    let flags = net::SocketFlags::NONBLOCK;
    net::socketpair(net::AddressFamily::UNIX, net::SocketType::SEQPACKET, flags, None).unwrap()
}

fn send(socket: &OwnedFd, bytes: &[u8], fds: &[BorrowedFd]) {
    let mut space = [MaybeUninit::uninit(); 2048];
    let mut ancillary = net::SendAncillaryBuffer::new(&mut space);
    assert!(ancillary.push(SendAncillaryMessage::ScmRights(fds)));
    net::sendmsg(socket, &[IoSlice::new(bytes)], &mut ancillary, SendFlags::empty()).unwrap();
}

fn receive(socket: impl AsFd) -> Option<(Vec<u8>, Vec<OwnedFd>)> {
    let (mut bytes, mut space) = ([0; 64], [MaybeUninit::uninit(); 256]);
    let mut ancillary = net::RecvAncillaryBuffer::new(&mut space);
    let buffer = &mut [IoSliceMut::new(&mut bytes)];
    let len = net::recvmsg(socket, buffer, &mut ancillary, RecvFlags::DONTWAIT).ok()?.bytes;
    let fds = match ancillary.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(fds)) => fds.collect(),
        _ => Vec::new(),
    };
    Some((bytes[..len].to_vec(), fds))
}

fn configure(end: &mut Emulated) {
    end.set_version(LDC_GROUP, 1, 0).unwrap();
    end.tx_qconf(0, BASE, 8).unwrap();
    end.rx_qconf(0, BASE + 0x1000, 8).unwrap();
}

struct RawPeer {
    socket: OwnedFd,
    memory: SharedRegion,
    control: SharedRegion,
    our_control: SharedRegion,
}

impl RawPeer {
    fn greet(socket: OwnedFd, ours: &mut Emulated) -> Self {
        let (hello, fds) = receive(&socket).unwrap();
        assert_eq!(hello, b"LDCE\0\x01\0\x01\0\0\0\0\x80\0\0\0\0\0\0\0\0\x01\0\0");
        let our_control = SharedRegion::map_sealed(fds[1].as_fd(), 8192).unwrap();
        let (memory, memory_fd) = SharedRegion::sealed(SIZE).unwrap();
        let (control, control_fd) = SharedRegion::sealed(8192).unwrap();
        send(&socket, HELLO, &[memory_fd.as_fd(), control_fd.as_fd()]);
        assert_eq!(ours.take_wakeups(), Ok(true));
        Self { socket, memory, control, our_control }
    }

    fn set(&self, offset: usize, value: u64) {
        self.control.write(offset, &value.to_be_bytes()).unwrap();
    }

    fn ours(&self, offset: usize) -> u64 {
        u64::from_be_bytes(self.our_control.get(offset).unwrap())
    }
}

fn with_raw_peer() -> (Emulated, RawPeer) {
    let (a, b) = sockets();
    let mut ours = Emulated::on_socket(a, SIZE).unwrap();
    configure(&mut ours);
    let peer = RawPeer::greet(b, &mut ours);
    (ours, peer)
}

#[test]
fn the_control_page_has_the_documented_layout() {
    let (mut ours, peer) = with_raw_peer();
    ours.set_map_table(0, BASE + 0x2000, 16).unwrap();
    ours.tx_set_qtail(0, 128).unwrap();
    let words = [0, 8, 16, 24, 32, 128].map(|offset| peer.ours(offset));
    assert_eq!(words, [2, 0x8000_0004, 0, 1, 0x8000_2005, 2]);

    // Packets 5 and 6 of a queue of four are in slots 1 and 2.
    peer.memory.write(0x140, b"five").unwrap();
    for (offset, value) in [(8, 0x2_0103), (16, 5), (24, 1), (128, 7), (256, 1)] {
        peer.set(offset, value);
    }
    let state = ours.rx_get_state(0).unwrap();
    assert_eq!((state.tail, state.channel, peer.ours(256)), (128, ChannelState::Up, 7));
    assert_eq!(ours.real_memory().region().get(0x1000), Ok(*b"five"));
    assert_eq!(ours.tx_get_state(0).unwrap().head, 64);
}

#[test]
fn only_a_sleeper_is_woken_and_only_once() {
    let (mut ours, peer) = with_raw_peer();
    let mut wakeups_after_sending = |tail| {
        ours.tx_set_qtail(0, tail).unwrap();
        std::iter::from_fn(|| receive(&peer.socket)).count()
    };
    assert_eq!(wakeups_after_sending(64), 0);
    peer.set(384, 0x101);
    assert_eq!(wakeups_after_sending(128), 1);
    assert_eq!(wakeups_after_sending(192), 0);
    peer.set(384, 0x202);
    assert_eq!(wakeups_after_sending(256), 0);
}

#[test]
fn arming_sees_what_came_first() {
    let (mut a, mut b) = emulation::pair(SIZE).unwrap();
    configure(&mut a);
    configure(&mut b);
    assert!(!b.arm(Wake::PACKETS), "the state is news");
    b.rx_get_state(0).unwrap();
    a.tx_get_state(0).unwrap();
    assert!(b.arm(Wake::PACKETS));
    a.tx_set_qtail(0, 64).unwrap();
    assert!(receive(b.descriptor()).is_some());
    assert!(!b.arm(Wake::PACKETS) && b.arm(Wake::empty()) && a.arm(Wake::SPACE));
    b.rx_get_state(0).unwrap();
    assert!(receive(a.descriptor()).is_some() && !a.arm(Wake::SPACE));
}

#[test]
fn a_bad_hello_takes_the_channel_down_and_says_why() {
    let ((_, memory), (_, control)) =
        (SharedRegion::sealed(SIZE).unwrap(), SharedRegion::sealed(8192).unwrap());
    let file = tempfile::tempfile().unwrap();
    let good = [memory.as_fd(), control.as_fd()];
    let changed = |offset: usize, byte| [&HELLO[..offset], &[byte], &HELLO[offset + 1..]].concat();
    for (bytes, fds, why) in [
        (b"GET / HTTP/1.1\r\n".to_vec(), &[][..], "does not speak"),
        (changed(5, 2), &good, "version 2"),
        (HELLO.to_vec(), &good[..1], "two memfds"),
        (HELLO.to_vec(), &[file.as_fd(), control.as_fd()], "sealed"),
        (changed(21, 2), &good, "smaller"),
        (changed(17, 1), &good, "64 GiB"),
        (changed(15, 1), &good, "8 KiB"),
        (vec![0], &[], "first"),
    ] {
        let (a, b) = sockets();
        let mut ours = Emulated::on_socket(a, SIZE).unwrap();
        send(&b, &bytes, fds);
        let error = ours.take_wakeups().unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn a_window_ends_where_pages_stop_being_contiguous_or_granted() {
    let (mut ours, peer) = with_raw_peer();
    peer.set(32, 0x2_0004);
    for (index, entry) in [0x2_2030u64, 0x2_4030, 0x2_8030, 0x2_a010].into_iter().enumerate() {
        peer.memory.write(16 * index, &entry.to_be_bytes()).unwrap();
    }
    let len = |cookie, rights| ours.window(cookie, 0x8000, rights).map(|window| window.len());
    assert_eq!(len(0x100, Rights::MAP_WRITE), Ok(0x3f00));
    assert_eq!(len(0x4000, Rights::MAP_READ), Ok(0x4000));
    assert_eq!(len(0x4000, Rights::MAP_WRITE), Ok(0x2000));
    assert_eq!(len(0x6000, Rights::MAP_WRITE), Err(Status::ENOACCESS));

    peer.memory.write(0x4010, b"in").unwrap();
    let mapped = ours.mapin(0, 0x2010).unwrap();
    assert_eq!(ours.mapped(mapped.address, 2).unwrap().get(0), Ok(*b"in"));
    assert_eq!((1..5000).map_while(|_| ours.mapin(0, 0).ok()).count(), 4095);
    assert_eq!(ours.mapin(0, 0), Err(Status::ETOOMANY));
}

#[test]
fn queues_outlive_a_peer_when_the_end_reconnects() {
    let ((a, b), (region, memfd)) = (sockets(), SharedRegion::sealed(SIZE).unwrap());
    let mut ours = Emulated::with_memory(a, RealMemory::new(BASE, region), memfd.as_fd()).unwrap();
    configure(&mut ours);
    let peer = RawPeer::greet(b, &mut ours);
    ours.tx_set_qtail(0, 192).unwrap();
    peer.set(256, 2);
    drop(peer);
    assert_eq!(ours.take_wakeups(), Err(Hangup::Closed));
    assert_eq!(ours.rx_get_state(0).unwrap().channel, ChannelState::Down);

    let (a, b) = sockets();
    ours.reconnect(a, memfd.as_fd()).unwrap();
    let peer = RawPeer::greet(b, &mut ours);
    assert_eq!([16, 128, 24].map(|offset| peer.ours(offset)), [2, 3, 1]);
}

#[test]
fn a_lent_descriptor_is_claimed_by_name_and_few_are_kept() {
    let (mut a, mut b) = emulation::pair(SIZE).unwrap();
    let file = tempfile::tempfile().unwrap();
    (0..8).for_each(|name| a.lend(name, file.as_fd()).unwrap());
    let claimed: Vec<_> = (0..8).chain(0..8).filter(|name| b.claim(*name).is_some()).collect();
    assert_eq!(claimed, [4, 5, 6, 7]);
}

#[test]
fn only_a_dead_servers_socket_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s");
    drop(UnixListener::bind(&path).unwrap());
    assert!(matches!(emulation::dial(&path), Err(OpenError::NoServer(_))));

    let listener = Listener::bind(&path, 0o600).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(matches!(Listener::bind(&path, 0o600), Err(OpenError::InUse(_))));
    assert!(listener.accept().unwrap().is_none(), "the probe must not look like a guest");

    let mut guest = ldoms_hv::connect(&path, SIZE).unwrap();
    listener.accept().unwrap().unwrap().refuse();
    assert_eq!(guest.take_wakeups(), Err(Hangup::Busy));
    drop(listener);
    assert!(!path.exists());

    fs::write(&path, "precious").unwrap();
    assert!(matches!(Listener::bind(&path, 0o600), Err(OpenError::NotASocket(_))));
    assert!(matches!(emulation::dial(&path), Err(OpenError::NotASocket(_))));
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    assert!(matches!(
        Listener::bind(&path.with_file_name("x/y"), 0o600),
        Err(OpenError::NoFolder(_))
    ));
    let long = path.with_file_name("x".repeat(108));
    assert!(matches!(Listener::bind(&long, 0o600), Err(OpenError::PathTooLong(_))));
}

fn word() -> impl Strategy<Value = u64> {
    prop_oneof![0..20u64, 0x2_0000..0x3_0000u64, u64::MAX - 20.., any::<u64>()]
}

proptest! {
    #[test]
    fn no_control_page_breaks_our_queues(steps in prop::collection::vec((0..8usize, word(), word()), 1..60)) {
        let (mut ours, peer) = with_raw_peer();
        for (field, value, cookie) in steps {
            peer.set([0, 8, 16, 24, 32, 128, 256, 384][field], value);
            peer.memory.write(field * 16, &cookie.to_be_bytes()).unwrap();
            peer.our_control.fill(0xff);
            let (rx, tx) = (ours.rx_get_state(0).unwrap(), ours.tx_get_state(0).unwrap());
            prop_assert!([rx.head, rx.tail, tx.head, tx.tail].iter().all(|end| end % 64 == 0 && *end < 512));
            ours.rx_set_qhead(0, rx.tail).unwrap();
            let next = (tx.tail + 64) % 512;
            prop_assert_eq!(ours.tx_set_qtail(0, next).is_ok(), next != tx.head);
            let _ = (ours.copy(0, Direction::IN, cookie & !7, BASE + 0x4000, 64), ours.mapin(0, cookie));
            let _ = ours.window(cookie, usize::MAX, Rights::empty());
        }
    }
}

/// A socket whose last `close` waits for as long as the other one is open.
fn lingering() -> (OwnedFd, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (deaf, _) = listener.accept().unwrap();
    socket.set_nonblocking(true).unwrap();
    while socket.write(&[0; 65536]).is_ok() {}
    net::sockopt::set_socket_linger(&socket, Some(Duration::from_secs(600))).unwrap();
    (socket.into(), deaf)
}

/// Sends `bytes` with a lingering socket after `harmless` other descriptors.
fn send_lingering(socket: &OwnedFd, bytes: &[u8], harmless: usize) -> TcpStream {
    let ((trap, deaf), (_, memfd)) = (lingering(), SharedRegion::sealed(8192).unwrap());
    send(socket, bytes, &[vec![memfd.as_fd(); harmless], vec![trap.as_fd()]].concat());
    deaf
}

fn must_not_block(work: impl FnOnce() + Send + 'static) {
    let (done, ended) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        work();
        done.send(())
    });
    ended.recv_timeout(Duration::from_secs(60)).expect("it blocked or failed");
}

#[test]
fn a_descriptor_that_is_slow_to_close_blocks_no_call() {
    const RESOURCE: &[u8] = b"LDCE\0\x01\0\x03\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0";
    for (bytes, harmless) in [(&[0][..], 0), (&[0], 252), (&[], 0), (HELLO, 1), (RESOURCE, 0)] {
        for is_read in [true, false] {
            let (mut ours, peer) = with_raw_peer();
            let _deaf = send_lingering(&peer.socket, bytes, harmless);
            must_not_block(move || {
                let _ = is_read.then(|| ours.take_wakeups());
                drop(ours);
            });
        }
    }
}

#[test]
fn descriptors_that_will_not_close_shut_their_own_channel_until_they_do() {
    let folder = tempfile::tempdir().unwrap();
    let (path, next_door) = (folder.path().join("channel"), folder.path().join("next"));
    let [listener, neighbour] =
        [&path, &next_door].map(|path| Listener::bind(path, 0o600).unwrap());
    let deaf = send_lingering(&emulation::dial(&path).unwrap(), &[0], 0);
    must_not_block(move || {
        let refuse_one = |listener: &Listener, path| {
            let _guest = emulation::dial(path).unwrap();
            listener.accept().map(|guest| guest.unwrap().refuse())
        };
        let error = (0..100).find_map(|_| refuse_one(&listener, &path).err()).unwrap();
        assert!(error.to_string().contains("will not close"), "{error}");
        refuse_one(&neighbour, &next_door).unwrap();
        drop(deaf);
        while listener.accept().is_err() {
            std::thread::yield_now();
        }
        // A guest that was never accepted can leave one too.
        let _deaf = send_lingering(&emulation::dial(&path).unwrap(), &[0], 0);
        drop(listener);
    });
}
