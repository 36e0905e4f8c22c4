//! The NBD store, against a server that is a script of literal bytes.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use ldoms_vdisk::{BlockingDisk, Buffers, Disk, DiskError, Options, Request};

use crate::{MIB, blocking, pattern};

/// Flush, FUA, trim and write-zeroes.
const ALL: &str = "006d";
const GO: &str = "49484156454f5054 00000007 0000000c 00000004 6469736b 0001 0003";
const REPLY_TO_GO: &str = "0003e889045565a9 00000007";

const READ: &str = "0000 0000";
const WRITE: &str = "0000 0001";
const DURABLE_WRITE: &str = "0001 0001";
const DISCONNECT: &str = "0000 0002";
const FLUSH: &str = "0000 0003";

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

struct Server(UnixListener);

struct Peer(UnixStream);

impl Server {
    /// The next client, which has asked for the export.
    fn greet(&self) -> Peer {
        let mut peer = self.accept();
        peer.send("4e42444d41474943 49484156454f5054 0003");
        peer.expect(&format!("00000003 {GO}"));
        peer
    }

    fn accept(&self) -> Peer {
        let socket = self.0.accept().unwrap().0;
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Peer(socket)
    }

    fn offer(&self, flags: &str) -> Peer {
        self.greet().grant(MIB, flags)
    }
}

impl Peer {
    fn grant(mut self, size: u64, flags: &str) -> Self {
        self.send(&format!("{REPLY_TO_GO} 00000003 0000000c 0000 {size:016x} {flags}"));
        self.send(&format!("{REPLY_TO_GO} 00000001 00000000"));
        self
    }

    fn send(&mut self, text: &str) {
        self.0.write_all(&hex(text)).unwrap();
    }

    fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    fn expect(&mut self, text: &str) {
        assert_eq!(self.take(hex(text).len()), hex(text));
    }

    /// Takes a request with these flags and command, and gives its cookie.
    #[track_caller]
    fn request(&mut self, what: &str, offset: u64, len: usize) -> Vec<u8> {
        self.expect(&format!("25609513 {what}"));
        let cookie = self.take(8);
        self.expect(&format!("{offset:016x} {len:08x}"));
        if what.ends_with("0001") {
            assert_eq!(self.take(len), pattern(0, len));
        }
        cookie
    }

    fn reply(&mut self, cookie: &[u8], error: u32, data: &[u8]) {
        let header = hex(&format!("67446698 {error:08x}"));
        self.0.write_all(&[&header, cookie, data].concat()).unwrap();
    }

    #[track_caller]
    fn serve(&mut self, what: &str, offset: u64, len: usize) {
        let cookie = self.request(what, offset, len);
        self.reply(&cookie, 0, &pattern(0, if what == READ { len } else { 0 }));
    }

    /// Waits for the client to hang up.
    fn linger(mut self) {
        let _ = io::copy(&mut self.0, &mut io::sink());
    }
}

/// Opens a disk on a server that plays `script`, and gives `client` the outcome.
fn open(query: &str, script: impl FnOnce(Server) + Send, client: impl FnOnce(io::Result<Disk>)) {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("nbd");
    let server = Server(UnixListener::bind(&socket).unwrap());
    let uri = format!("nbd+unix:///disk?socket={}{query}", socket.display());
    thread::scope(|scope| {
        scope.spawn(|| script(server));
        client(Disk::open(uri, &Options::default()));
    });
}

fn play(script: impl FnOnce(Server) + Send, client: impl FnOnce(BlockingDisk)) {
    open("", script, |disk| client(blocking(disk.unwrap())));
}

fn write(offset: u64) -> Request {
    Request::write(offset, offset, Buffers::copy_of(&pattern(0, 512)).unwrap())
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(outcome: Result<T, impl ToString>, words: &str) {
    let error = outcome.map_err(|error| error.to_string()).unwrap_err();
    assert!(error.contains(words), "{error}");
}

#[test]
fn every_request_is_spelled_as_specified() {
    let script = |server: Server| {
        let mut peer = server.greet();
        peer.send(&format!("{REPLY_TO_GO} 00000003 00000004 0002 6869"));
        peer.send(&format!("{REPLY_TO_GO} 00000003 0000000e 0003 00000001 00001000 00010000"));
        let mut peer = peer.grant(1 << 42, ALL);
        peer.serve(READ, 1 << 41, 65536);
        peer.serve(READ, (1 << 41) + 65536, 512);
        peer.serve(WRITE, 512, 512);
        peer.serve(DURABLE_WRITE, 1024, 512);
        peer.serve(FLUSH, 0, 0);
        peer.serve("0000 0004", 4096, 8192);
        peer.serve("0002 0006", 4096, 512);
        peer.serve("0001 0006", 4096, 512);
        peer.request(DISCONNECT, 0, 0);
    };
    play(script, |mut disk| {
        let shape = disk.disk().properties();
        assert_eq!((shape.size, shape.block_size, shape.physical_block_size), (1 << 42, 512, 4096));
        let read = disk.read(1 << 41, 65536 + 512).unwrap();
        assert!(read == [pattern(0, 65536), pattern(0, 512)].concat());
        disk.run(write(512)).unwrap();
        disk.run(write(1024).durable(true)).unwrap();
        disk.flush().unwrap();
        disk.run(Request::discard(0, 4096, 8192)).unwrap();
        disk.run(Request::write_zeroes(0, 4096, 512, false)).unwrap();
        disk.run(Request::write_zeroes(0, 4096, 512, true).durable(true)).unwrap();
    });
}

#[test]
fn replies_may_come_in_any_order_and_errors_keep_their_meaning() {
    let script = |server: Server| {
        let mut peer = server.offer(ALL);
        let cookies = [0, 512, 1024].map(|offset| peer.request(WRITE, offset, 512));
        let read = peer.request(READ, 0, 512);
        peer.reply(&read, 5, &[]);
        cookies
            .iter()
            .rev()
            .zip([28, 1, 0])
            .for_each(|(cookie, error)| peer.reply(cookie, error, &[]));
        peer.linger();
    };
    play(script, |mut disk| {
        [0, 512, 1024].into_iter().for_each(|offset| disk.disk().submit(write(offset)));
        assert_says(disk.read(0, 512), "reports an I/O error");
        let mut next = || disk.wait().unwrap().map(|done| (done.tag, done.result)).unwrap();
        assert!(matches!(next(), (1024, Err(DiskError::NoSpace(_)))));
        assert!(matches!(next(), (512, Err(DiskError::ReadOnly))));
        assert!(matches!(next(), (0, Ok(()))));
    });
}

#[test]
fn an_old_server_is_asked_by_name_and_a_flush_stands_in_for_fua() {
    let script = |server: Server| {
        let mut peer = server.accept();
        peer.send("4e42444d41474943 49484156454f5054 0001");
        peer.expect(&format!("00000001 {GO}"));
        peer.send(&format!("{REPLY_TO_GO} 80000001 00000000"));
        peer.expect("49484156454f5054 00000001 00000004 6469736b");
        peer.send(&format!("0000000000100000 0005 {}", "00".repeat(124)));
        for error in [0, 5] {
            peer.serve(WRITE, 0, 512);
            let flush = peer.request(FLUSH, 0, 0);
            peer.reply(&flush, error, &[]);
        }
        peer.linger();
    };
    play(script, |mut disk| {
        assert!(!disk.disk().properties().discard);
        disk.run(write(0).durable(true)).unwrap();
        assert_says(disk.run(write(0).durable(true)), "I/O error");
    });
}

#[test]
fn unanswered_requests_go_to_the_next_connection() {
    let script = |server: Server| {
        let mut peer = server.offer(ALL);
        peer.serve(WRITE, 0, 512);
        peer.serve(FLUSH, 0, 0);
        peer.serve(DURABLE_WRITE, 0, 512);
        peer.request(WRITE, 512, 512);
        let read = peer.request(READ, 0, 512);
        peer.reply(&read, 0, &[9; 100]);
        drop(peer);

        let mut peer = server.offer(ALL);
        let shutting_down = peer.request(WRITE, 512, 512);
        peer.reply(&shutting_down, 108, &[]);
        peer.linger();

        let mut peer = server.offer(ALL);
        peer.serve(WRITE, 512, 512);
        peer.serve(READ, 0, 512);
        peer.serve(FLUSH, 0, 0);
    };
    play(script, |mut disk| {
        disk.run(write(0)).unwrap();
        disk.flush().unwrap();
        disk.run(write(0).durable(true)).unwrap();
        disk.disk().submit(write(512));
        assert_eq!(disk.read(0, 512).unwrap(), pattern(0, 512));
        disk.wait().unwrap().unwrap().result.unwrap();
        disk.flush().unwrap();
    });
}

#[test]
fn a_reconnection_never_hides_the_loss_of_unflushed_writes() {
    let script = |server: Server| {
        let mut peer = server.offer(ALL);
        peer.serve(WRITE, 0, 512);
        // This flush is answered after the second write, but was asked for before.
        let flush = peer.request(FLUSH, 0, 0);
        peer.serve(WRITE, 4096, 512);
        peer.reply(&flush, 0, &[]);
        peer.request(FLUSH, 0, 0);
        drop(peer);
        let mut peer = server.offer(ALL);
        peer.serve(READ, 0, 4096);
        peer.request(DISCONNECT, 0, 0);
    };
    play(script, |mut disk| {
        disk.run(write(0)).unwrap();
        disk.disk().submit(Request::flush(1));
        disk.run(write(4096)).unwrap();
        disk.wait().unwrap().unwrap().result.unwrap();
        assert_says(disk.flush(), "may be gone");
        assert_says(disk.read(0, 8192), "may be gone");
        disk.read(0, 4096).unwrap();
        assert_says(disk.flush(), "may be gone");
    });
}

#[test]
fn another_disk_at_the_same_address_is_not_written_to() {
    let script = |server: Server| {
        drop(server.offer(ALL));
        for (size, flags) in [(2 * MIB, ALL), (MIB, "0065")] {
            let mut peer = server.greet().grant(size, flags);
            assert_eq!(peer.0.read(&mut [0]).unwrap(), 0);
        }
        server.offer(ALL).serve(DURABLE_WRITE, 0, 512);
    };
    play(script, |mut disk| disk.run(write(0).durable(true)).unwrap());
}

#[test]
fn a_reply_that_breaks_the_rules_costs_only_the_connection() {
    let script = |server: Server| {
        for (magic, cookie) in [("668e33ef", 0), ("67446698", 77)] {
            let mut peer = server.offer(ALL);
            peer.request(READ, 0, 512);
            peer.send(&format!("{magic} 00000000 {cookie:016x}"));
            peer.linger();
        }
        server.offer(ALL).serve(READ, 0, 512);
    };
    play(script, |mut disk| assert_eq!(disk.read(0, 512).unwrap(), pattern(0, 512)));
}

#[test]
fn a_write_is_not_complete_before_its_data_has_been_taken() {
    const LEN: usize = 8 << 20;
    let script = |server: Server| {
        let mut peer = server.greet().grant(LEN as u64, ALL);
        let cookie = peer.take(16).split_off(8);
        peer.reply(&cookie, 0, &[]);
        peer.0.shutdown(Shutdown::Write).unwrap();
        let mut next = server.greet().grant(LEN as u64, ALL);
        let cookie = next.request(WRITE, 0, LEN);
        next.reply(&cookie, 28, &[]);
    };
    play(script, |mut disk| assert_says(disk.write(0, &pattern(0, LEN)), "full"));
}

#[test]
fn a_silent_server_fails_requests_and_is_not_replaced_until_it_hangs_up() {
    let (sender, both_failed) = std::sync::mpsc::channel();
    let script = move |server: Server| {
        let mut peer = server.offer(ALL);
        peer.request(WRITE, 0, 512);
        peer.request(DISCONNECT, 0, 0);
        both_failed.recv().unwrap();
        server.0.set_nonblocking(true).unwrap();
        assert!(server.0.accept().is_err());
    };
    open("&timeout=3", script, move |disk| {
        let mut disk = blocking(disk.unwrap());
        assert_says(disk.run(write(0)), "gave up after 3s: the server does not answer");
        assert_says(disk.run(write(0)), "gave up");
        sender.send(()).unwrap();
    });
}

#[test]
fn a_failed_handshake_names_the_cause() {
    let newstyle =
        |rest: &str| format!("4e42444d41474943 49484156454f5054 0003 {REPLY_TO_GO} {rest}");
    let export = |size: &str, sizes: &str| {
        let (ack, info) = ("00000001 00000000", "00000003 0000000e 0003");
        newstyle(&format!(
            "00000003 0000000c 0000 {size} 0001 {REPLY_TO_GO} {info} {sizes} {REPLY_TO_GO} {ack}"
        ))
    };
    for (said, cause) in [
        ("5353482d322e302d 4f70656e5353485f 392e".into(), "no NBD server"),
        ("4e42444d41474943 0000420281861253 0000".into(), "oldstyle"),
        ("4e42444d41474943".into(), "hung up"),
        (newstyle("80000006 00000003 1b5b4a"), r#""disk", saying "\u{1b}[J"; `nbdinfo --list`"#),
        (newstyle("80000005 00000000"), "requires TLS"),
        (newstyle("00000001 00000000"), "malformed"),
        (newstyle("00000003 ffffffff"), "malformed"),
        (newstyle("00000003 00000003 000000"), "malformed"),
        (export("0000000000100000", "00000000 00001000 00010000"), "malformed"),
        (export("0000000000100000", "00000200 00001000 00000000"), "malformed"),
        (export("ffffffffffffffff", "00000200 00001000 00010000"), "malformed"),
        (export("0000000000000100", "00000200 00001000 00010000"), "less than one block"),
    ] {
        let script = |server: Server| {
            let mut peer = server.accept();
            peer.send(&said);
            let _ = peer.0.shutdown(Shutdown::Write);
            peer.linger();
        };
        open("", script, |disk| assert_says(disk, cause));
    }
    open("&timeout=1", |server| server.accept().linger(), |disk| assert_says(disk, "--shared"));
    let absent = Disk::open("nbd+unix:///?socket=no-such-socket", &Options::default());
    assert_says(absent, "no server is listening");
}
