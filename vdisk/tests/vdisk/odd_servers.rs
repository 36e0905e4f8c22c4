//! The client against servers that spell out their bytes: what it sends, and what it puts up with.

use std::thread::JoinHandle;
use std::time::Duration;

use ldoms_hv::Region;
use ldoms_hv::emulation::Listener;
use ldoms_ldc::Cookie;
use ldoms_vdisk::{Buffers, Client, ClientError, DiskError, Request, TransferMode};
use ldoms_vio::mock::{RawPeer, hex, hex56};

use crate::bed::Bed;
use crate::client::{connect, open};
use crate::guest::{acked, number, with_subtype};

/// Type DISK, blocks of 512, only BREAD, BWRITE and FLUSH, 2048 blocks, 64 KiB at a time.
const PLAIN: &str = "020100 00000200 000000000000000e 0000000000000800 0000000000000080";

struct Script {
    peer: RawPeer,
    listener: Listener,
    ring: Cookie,
    _bed: Bed,
}

struct Taken {
    kick: Vec<u8>,
    descriptor: [u8; 64],
}

/// Runs `client` on a thread, and gives the server's end of its channel.
fn start<T: Send + 'static>(
    mode: TransferMode,
    client: impl FnOnce(Result<Client, ClientError>) -> T + Send + 'static,
) -> (Script, JoinHandle<T>) {
    let bed = Bed::new();
    let channel = bed.path("disk");
    let listener = Listener::bind(&channel, 0o600).unwrap();
    let client =
        std::thread::spawn(move || client(connect(&channel, |options| options.mode = mode)));
    (
        Script { peer: RawPeer::accept(&listener), listener, ring: Cookie::default(), _bed: bed },
        client,
    )
}

fn attached<T: Send + 'static>(
    attributes: &str,
    client: impl FnOnce(Client) -> T + Send + 'static,
) -> (Script, JoinHandle<T>) {
    let (mut script, client) = start(TransferMode::Ring, |connected| client(connected.unwrap()));
    script.shake_hands(attributes);
    (script, client)
}

impl Script {
    /// Takes a message, checks it but for its session id, and gives the tag of its ACK.
    #[track_caller]
    fn expect(&mut self, expected: &[u8]) -> Vec<u8> {
        let message = self.peer.receive();
        assert_eq!(
            [&message[..4], &message[8..]].concat(),
            [&expected[..4], &expected[8..]].concat()
        );
        acked(&message[..8])
    }

    /// Lowers the version to 1.1, and echoes the class as old Linux does.
    fn agree(&mut self, mode: &str, attributes: &str) {
        let tag = self.expect(&hex56("01010001 00000000 00010002 03"));
        self.peer.send(&[&tag[..], &hex56("00010001 03")[..48]].concat());
        let tag = self.expect(&hex56(&format!(
            "01010002 00000000 {mode}000000 00000200 {:032x} 0000000000000200",
            0
        )));
        self.peer.send(&[&tag[..], &hex56(&format!("{mode}{attributes}"))[..48]].concat());
    }

    /// Answers as OpenBSD's server does: only the ident in one ACK, and only the tag in the next.
    fn shake_hands(&mut self, attributes: &str) {
        self.agree("03", attributes);
        let ring = self.peer.receive();
        assert_eq!(
            (ring.len(), &ring[8..32]),
            (48, &hex("0000000000000000 00000040 00000040 00030000 00000001")[..])
        );
        self.ring = Cookie::new(number(&ring[32..40]), number(&ring[40..48]));
        self.peer.send(&[&acked(&ring[..8])[..], &hex("0000000000000007"), &[0; 32]].concat());
        let tag = self.expect(&hex56("01010005 00000000"));
        self.peer.send(&tag);
    }

    fn take(&mut self) -> Taken {
        let (kick, mut descriptor) = (self.peer.receive(), [0; 64]);
        assert_eq!((kick.len(), &kick[24..28]), (56, &kick[28..32]));
        let at = number(&kick[24..28]) as usize * 64;
        self.peer
            .channel
            .memory()
            .copy_in(&[self.ring], at, Region::from_mut(&mut descriptor))
            .unwrap();
        Taken { kick, descriptor }
    }

    /// Goes from READY straight to DONE, and numbers the ACK itself.
    fn answer(&mut self, Taken { kick, mut descriptor }: Taken, status: u32, data: &[u8]) {
        let (memory, at) = (self.peer.channel.memory(), number(&kick[24..28]) as usize * 64);
        let buffer = Cookie::new(number(&descriptor[48..56]), number(&descriptor[56..64]));
        memory.copy_out(&[buffer], 0, Region::from_mut(&mut data.to_vec())).unwrap();
        descriptor[0] = 4;
        descriptor[20..24].copy_from_slice(&status.to_be_bytes());
        memory.copy_out(&[self.ring], at, Region::from_mut(&mut descriptor)).unwrap();
        self.peer.send(&[&acked(&kick)[..8], &[0x55; 8], &kick[16..]].concat());
    }
}

#[test]
fn requests_are_as_solaris_demands_and_no_longer_than_the_server_allows() {
    let (mut script, client) = attached(PLAIN, |client| {
        let mut disk = open(client);
        disk.write(1024, &[1; 66048]).and_then(|()| disk.flush())
    });
    for (sequence, expected) in [
        (1, "02ff0000 ffffffff 0000000000000002 0000000000010000 00000001 00000000"),
        (2, "02ff0000 ffffffff 0000000000000082 0000000000000200 00000001 00000000"),
        (3, "03000000 ffffffff 0000000000000000 0000000000000000 00000000 00000000"),
    ] {
        let taken = script.take();
        assert_eq!((number(&taken.kick[8..16]), number(&taken.kick[16..24])), (sequence, 7));
        assert!(matches!(taken.descriptor[..8], [2, 1..=255, 0, 0, 0, 0, 0, 0]));
        assert_eq!(taken.descriptor[16..48], hex(expected));
        script.answer(taken, 0, &[]);
    }
    client.join().unwrap().unwrap();
}

#[test]
fn payloads_have_the_sizes_that_solaris_demands_and_any_may_be_refused() {
    let everything_but_scsi = PLAIN.replace("0000000e", "0003fbfe");
    let (mut script, client) = attached(&everything_but_scsi, |mut client| {
        let refused = [client.geometry().err(), client.vtoc().err(), client.capacity().err()];
        refused.map(|error| matches!(error.map(DiskError::from), Some(DiskError::Unsupported)))
    });
    for (operation, size, status) in
        [(11, 144, 2), (4, 8, 48), (8, 24, 48), (6, 336, 91), (17, 16, 524)]
    {
        let taken = script.take();
        assert_eq!((taken.descriptor[16], number(&taken.descriptor[32..40])), (operation, size));
        script.answer(taken, status, &[]);
    }
    assert_eq!(client.join().unwrap(), [true; 3]);
}

#[test]
fn acks_may_come_in_any_order_or_unasked() {
    let (mut script, client) = attached(PLAIN, |client| {
        let (mut disk, buffers) = (open(client), [(); 2].map(|()| Buffers::zeroed(512).unwrap()));
        (0..).zip(&buffers).for_each(|(tag, data)| {
            disk.disk().submit(Request::read(tag, tag * 512, data.clone()))
        });
        let tags = [(); 2].map(|()| disk.wait().unwrap().unwrap().tag);
        (tags, buffers.map(|data| data.to_vec()[0]))
    });
    let (first, second) = (script.take(), script.take());
    for index in [9, 64, u32::MAX] {
        script
            .peer
            .send(&[&acked(&first.kick)[..24], &index.to_be_bytes(), &first.kick[28..]].concat());
    }
    script.answer(second, 0, &[2; 512]);
    script.answer(first, 0, &[1; 512]);
    assert_eq!(client.join().unwrap(), ([1, 0], [1, 2]));
}

#[test]
fn a_short_count_is_no_success() {
    let (mut script, client) = attached(PLAIN, |client| open(client).write(0, &[1; 1024]));
    let mut taken = script.take();
    taken.descriptor[38] = 2;
    script.answer(taken, 0, &[]);
    assert!(matches!(client.join().unwrap(), Err(DiskError::OutOfRange)));
}

#[test]
fn an_rdx_from_the_server_is_acked() {
    let (mut script, client) = attached(PLAIN, |mut client| client.flush());
    let taken = script.take();
    let rdx = [&hex("01010005"), &taken.kick[4..8], &[0; 48]].concat();
    assert_eq!(script.peer.exchange(&rdx), acked(&rdx));
    script.answer(taken, 0, &[]);
    client.join().unwrap().unwrap();
}

#[test]
fn after_a_nack_the_client_connects_again_and_resends() {
    let (mut script, client) = attached(PLAIN, |client| open(client).write(512, &[1; 512]));
    let refused = script.take();
    script.peer.send(&with_subtype(4, &refused.kick));
    script.peer = RawPeer::accept(&script.listener);
    script.shake_hands(PLAIN);
    let again = script.take();
    assert_eq!(again.descriptor[16..48], refused.descriptor[16..48]);
    script.answer(again, 0, &[]);
    client.join().unwrap().unwrap();
}

#[test]
fn a_slice_is_addressed_as_slice_0_and_an_unknown_size_comes_from_the_geometry() {
    for size in ["0000000000000000", "ffffffffffffffff"] {
        let attributes = format!("010100 00001000 000000000000010e {size} 0000000000000010");
        let (mut script, client) = attached(&attributes, |client| {
            let size = client.info().size();
            open(client).read(8192, 4096).map(|_| size)
        });
        let geometry = script.take();
        script.answer(geometry, 0, &hex("000a 0002 0000 0002 0003 0000 0000 0000"));
        let read = script.take();
        assert_eq!((read.descriptor[17], number(&read.descriptor[24..32])), (0, 2));
        script.answer(read, 0, &[]);
        assert_eq!(client.join().unwrap().unwrap(), 60 * 4096);
    }
}

#[test]
fn an_in_band_request_always_has_a_cookie() {
    let (mut script, client) = start(TransferMode::InBand, |client| client.unwrap().flush());
    script.agree("02", PLAIN);
    let tag = script.expect(&hex56("01010005 00000000"));
    let mut flush = script.peer.exchange(&tag);
    assert_eq!((flush.len(), flush[32], number(&flush[56..60])), (80, 3, 1));
    flush[36..40].fill(0);
    script.peer.send(&acked(&flush));
    client.join().unwrap().unwrap();
}

#[test]
fn impossible_attributes_and_a_refused_ring_are_errors() {
    for (good, bad) in
        [("00000200", "00000000"), ("00000200", "00000300"), ("00000080", "00000000")]
    {
        let (mut script, client) = start(TransferMode::Ring, Result::unwrap_err);
        script.agree("03", &PLAIN.replace(good, bad));
        assert!(matches!(client.join().unwrap(), ClientError::Connect(..)));
    }
    let (mut script, client) = start(TransferMode::Ring, Result::unwrap_err);
    script.agree("03", PLAIN);
    let ring = script.peer.receive();
    script.peer.send(&with_subtype(4, &ring[..32]));
    assert!(client.join().unwrap().to_string().contains("ring"));
}

#[test]
fn a_server_that_never_speaks_is_given_up_on() {
    let bed = Bed::new();
    let _listener = Listener::bind(&bed.path("disk"), 0o600).unwrap();
    let error =
        connect(&bed.path("disk"), |options| options.timeout = Some(Duration::from_millis(200)));
    assert!(matches!(error, Err(ClientError::Timeout(..))), "{error:?}");
}
