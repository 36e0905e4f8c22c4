//! The NBD server, against a client that is a script of literal bytes, and against our own store.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ldoms_bridge::nbd::{Listener, Server};
use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{
    BlockingDisk, Buffers, Disk, DiskError, Identity, Op, Options, Properties, Request,
};
use ldoms_vio::reactor::Stop;
use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};

const MIB: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(60);
const OPTION: &str = "49484156454f5054";
const ANSWER: &str = "0003e889045565a9";

const READ: &str = "0000 0000";
const WRITE: &str = "0000 0001";
const FLUSH: &str = "0000 0003";

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn wait_until(mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !has_happened() {
        assert!(Instant::now() < deadline);
        thread::sleep(Duration::from_millis(1));
    }
}

struct Running {
    uri: String,
    socket: PathBuf,
    stop: Stop,
    thread: JoinHandle<io::Result<()>>,
    _folder: tempfile::TempDir,
}

impl Running {
    fn new(disk: Disk) -> Self {
        Self::on(disk, |socket| Listener::unix(socket, 0o600))
    }

    fn on(disk: Disk, listen: impl FnOnce(&PathBuf) -> io::Result<Listener>) -> Self {
        let (folder, stop) = (tempfile::tempdir().unwrap(), Stop::new().unwrap());
        let socket = folder.path().join("a socket");
        let server = Server::new(listen(&socket).unwrap(), disk, Some("hi".into())).unwrap();
        let (uri, stopped) = (server.uri(), stop.clone());
        let thread = thread::spawn(move || server.run(&stopped));
        Self { uri, socket, stop, thread, _folder: folder }
    }

    fn connect(&self) -> Client {
        let socket = UnixStream::connect(&self.socket).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Client(socket)
    }

    fn greeted(&self) -> Client {
        let mut client = self.connect();
        client.expect("4e42444d41474943 49484156454f5054 0003");
        client
    }

    /// A client that may send requests.
    fn client(&self) -> Client {
        let mut client = self.greeted();
        client.send(&format!("00000003 {OPTION} 00000001 00000000"));
        client.take(10);
        client
    }

    fn end(self) -> io::Result<()> {
        self.stop.request();
        let outcome = self.thread.join().unwrap();
        assert!(!self.socket.exists());
        outcome
    }
}

struct Client(UnixStream);

impl Client {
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

    #[track_caller]
    fn expect_refusal(&mut self, option_and_kind: &str) {
        self.expect(&format!("{ANSWER} {option_and_kind} 000000"));
        let len = self.take(1)[0];
        self.take(len.into());
    }

    #[track_caller]
    fn expect_end(&mut self) {
        let outcome = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{outcome:?}");
    }

    /// Sends a request with these flags and command. A write stores the cookie in each byte.
    fn ask(&mut self, what: &str, cookie: u8, offset: u64, len: u32) {
        let data = vec![cookie; if what.ends_with("0001") { len as usize } else { 0 }];
        let header =
            hex(&format!("25609513 {what} 01020304050607{cookie:02x} {offset:016x} {len:08x}"));
        self.0.write_all(&[header, data].concat()).unwrap();
    }

    #[track_caller]
    fn expect_reply(&mut self, cookie: u8, error: u32) {
        self.expect(&format!("67446698 {error:08x} 01020304050607{cookie:02x}"));
    }

    #[track_caller]
    fn run(&mut self, what: &str, offset: u64, len: u32, error: u32) {
        self.ask(what, 7, offset, len);
        self.expect_reply(7, error);
    }
}

#[test]
fn options_are_answered_as_specified() {
    let server = Running::new(Mock::new(1 << 42).disk());
    let mut client = server.greeted();
    client.send(&format!("00000001 {OPTION} 00000003 00000000"));
    client.expect(&format!("{ANSWER} 00000003 00000002 00000006 00000002 6869"));
    client.expect(&format!("{ANSWER} 00000003 00000001 00000000"));
    for (option, data, kind) in [
        ("00000005", "00000000", "80000001"),
        ("00000063", "00000001 ff", "80000001"),
        ("00000003", "00000001 ff", "80000003"),
        ("00000007", "00000006 ffffffff 0000", "80000003"),
        ("00000007", "00000006 00000000 0001", "80000003"),
        ("00000007", "00000007 00000001 78 0000", "80000006"),
    ] {
        client.send(&format!("{OPTION} {option} {data}"));
        client.expect_refusal(&format!("{option} {kind}"));
    }
    for option in ["00000006", "00000007"] {
        client.send(&format!("{OPTION} {option} 0000000a 00000002 6869 0001 0003"));
        client.expect(&format!("{ANSWER} {option} 00000003 0000000c 0000 0000040000000000 016d"));
        client.expect(&format!(
            "{ANSWER} {option} 00000003 0000000e 0003 00000200 00001000 02000000"
        ));
        client.expect(&format!("{ANSWER} {option} 00000001 00000000"));
    }
    client.run(FLUSH, 0, 0, 0);

    let mut old = server.greeted();
    old.send(&format!("00000000 {OPTION} 00000001 00000002 6869"));
    old.expect(&format!("0000040000000000 016d {}", "00".repeat(124)));
    old.run(FLUSH, 0, 0, 0);

    let mut leaving = server.greeted();
    leaving.send(&format!("00000003 {OPTION} 00000002 00000000"));
    leaving.expect(&format!("{ANSWER} 00000002 00000001 00000000"));
    leaving.expect_end();
    server.end().unwrap();
}

#[test]
fn what_is_flushed_or_forced_survives_a_power_cut() {
    let mock = Mock::new(MIB);
    let server = Running::new(mock.disk());
    let (mut client, mut other) = (server.client(), server.client());
    client.run(WRITE, 0, 2048, 0);
    other.run(FLUSH, 0, 0, 0);
    client.run("0001 0004", 0, 512, 0);
    client.run("0003 0006", 512, 512, 0);
    client.run("0000 0006", 1024, 512, 0);
    client.run("0001 0001", 2048, 512, 0);
    client.run(WRITE, 2560, 512, 0);
    mock.cut_power();
    client.run(READ, 0, 3072, 0);
    assert_eq!(client.take(3072), [0, 0, 7, 7, 7, 0].map(|byte| [byte; 512]).concat());

    client.run(WRITE, 0, 512, 0);
    server.end().unwrap();
    mock.cut_power();
    assert_eq!(mock.contents(0, 512), [7; 512]);
}

#[test]
fn a_refused_request_leaves_the_connection_in_step() {
    let mock = Mock::new(64 * MIB);
    let server = Running::new(mock.disk());
    let mut client = server.client();
    for (what, offset, len, error) in [
        (READ, 64 * MIB, 512, 22),
        (READ, u64::MAX - 511, 1024, 22),
        (READ, 0, (32 << 20) + 512, 22),
        (WRITE, 64 * MIB, 512, 28),
        (WRITE, 1, 512, 22),
        (WRITE, 0, 0, 0),
        ("0004 0001", 0, 512, 22),
        ("0010 0006", 0, 512, 22),
        ("0000 0006", 0, 0xffff_fe00, 28),
        ("0000 0007", 0, 512, 22),
    ] {
        client.run(what, offset, len, error);
    }
    assert_eq!(mock.take_log(), []);
    mock.fail_next(Op::Read);
    client.run(READ, 0, 512, 5);
    mock.fail_next_with(Op::Write, DiskError::NoSpace(io::ErrorKind::StorageFull.into()));
    client.run(WRITE, 0, 512, 28);
    mock.fail_next(Op::Flush);
    assert!(server.end().unwrap_err().to_string().contains("the last flush failed"));
}

#[test]
fn a_read_only_disk_says_so_and_refuses_changes() {
    let mut properties = Properties::new(MIB, Identity::random());
    properties.read_only = true;
    let server = Running::new(Mock::with(properties).disk());
    let mut client = server.greeted();
    client.send(&format!("00000003 {OPTION} 00000001 00000000"));
    client.expect("0000000000100000 0107");
    [WRITE, "0000 0004", "0000 0006"].iter().for_each(|what| client.run(what, 0, 512, 1));
    server.end().unwrap();
}

#[test]
fn requests_overlap_and_outlive_a_goodbye_or_a_stop() {
    for says_goodbye in [true, false] {
        let mock = Mock::new(MIB);
        let server = Running::new(mock.disk());
        let mut client = server.client();
        mock.hold();
        (0..100).for_each(|cookie| client.ask(WRITE, cookie, u64::from(cookie) * 512, 512));
        wait_until(|| mock.held().len() == 100);
        if says_goodbye {
            client.ask("0000 0002", 0, 0, 0)
        } else {
            server.stop.request()
        }
        for cookie in (0..100).rev() {
            mock.complete(cookie.into());
            client.expect_reply(cookie, 0);
            assert_eq!(mock.contents(u64::from(cookie) * 512, 512), [cookie; 512]);
        }
        client.expect_end();
        mock.resume();
        server.end().unwrap();
    }
}

#[test]
fn malformed_input_ends_that_connection_only() {
    let mock = Mock::new(MIB);
    let server = Running::new(mock.disk());
    let mut bystander = server.client();
    for input in [
        "47455420".into(),
        "00000003 0000000000000000 00000007 00000000".into(),
        format!("00000003 {OPTION} 00000007 ffffffff"),
        format!("00000003 {OPTION} 00000001 00000001 78"),
    ] {
        let mut client = server.greeted();
        client.send(&input);
        client.expect_end();
    }
    for (start, len) in [("25609514 0000 0000", 512), ("25609513 0000 0001", (32 << 20) + 1)] {
        let mut client = server.client();
        client.send(&format!("{start} {} {len:08x}", "00".repeat(16)));
        client.expect_end();
    }
    let mut cut_short = server.client();
    cut_short.send(&format!("25609513 {WRITE} {} 00000400 {}", "00".repeat(16), "ff".repeat(512)));
    cut_short.0.shutdown(Shutdown::Write).unwrap();
    cut_short.expect_end();
    assert_eq!(mock.take_log(), []);

    let sizes = prop_oneof![any::<u32>(), 0..2048u32, Just(512)];
    let request =
        (0..4u16, 0..8u16, sizes.clone(), sizes, prop::collection::vec(any::<u8>(), 0..2));
    let mut runner =
        TestRunner::new(Config { cases: 64, failure_persistence: None, ..<_>::default() });
    let outcome = runner.run(&prop::collection::vec(request, 1..8), |requests| {
        let mut client = server.client();
        for (flags, command, offset, len, junk) in requests {
            let header =
                format!("25609513 {flags:04x} {command:04x} {:016x} {offset:016x} {len:08x}", 0);
            let _ = client.0.write_all(&[hex(&header), junk].concat());
        }
        let _ = client.0.shutdown(Shutdown::Write);
        let _ = io::copy(&mut client.0, &mut io::sink());
        Ok(())
    });
    outcome.unwrap();
    bystander.run(FLUSH, 0, 0, 0);
    server.end().unwrap();
}

#[test]
fn a_client_that_never_reads_holds_little_and_delays_nobody() {
    let mock = Mock::new(MIB);
    let server = Running::new(mock.disk());
    let (mut greedy, mut other) = (server.client(), server.client());
    mock.hold();
    (0..100).for_each(|cookie| greedy.ask(READ, cookie, 0, 1 << 20));
    wait_until(|| mock.held().len() >= 32);
    mock.resume();
    other.run(FLUSH, 0, 0, 0);
    // 32 MiB of buffers, and what the socket takes.
    assert!(mock.take_log().len() < 64);
    drop(greedy);
    server.end().unwrap();
}

#[test]
fn connections_are_limited_and_their_places_are_reused() {
    let server = Running::new(Mock::new(MIB).disk());
    let mut clients: Vec<_> = (0..64).map(|_| server.client()).collect();
    server.connect().expect_end();
    clients[9].ask("0000 0002", 0, 0, 0);
    clients[9].expect_end();
    clients[9] = server.client();
    clients.iter_mut().for_each(|client| client.run(WRITE, 0, 512, 0));
    server.end().unwrap();
}

#[test]
fn our_store_moves_long_and_scattered_payloads_over_both_kinds_of_socket() {
    const LEN: usize = 33 << 20;
    let bytes = Vec::from_iter(0..251).repeat(LEN / 251 + 1)[..LEN].to_vec();
    let memory = || Disk::memory(64 * MIB, &Options::default()).unwrap();
    let tcp = |_: &PathBuf| Listener::tcp((Ipv4Addr::LOCALHOST, 0).into());
    for server in [Running::new(memory()), Running::on(memory(), tcp)] {
        let disk = Disk::open(&server.uri, &Options::default()).unwrap();
        let mut disk = BlockingDisk::new(disk).unwrap();
        disk.write(512, &bytes).unwrap();

        let mut disk = BlockingDisk::new(disk.into_inner()).unwrap();
        let whole = Buffers::zeroed(LEN).unwrap();
        let mut rest = whole.clone();
        for tag in 0..(LEN >> 16) as u64 {
            let pieces = (0..256).map(|_| rest.take_front(256).segments()[0].clone());
            disk.disk().submit(Request::read(tag, 512 + (tag << 16), Buffers::from_iter(pieces)));
        }
        std::iter::from_fn(|| disk.wait().unwrap()).for_each(|done| done.result.unwrap());
        assert!(whole.to_vec() == bytes);
        assert!(disk.read(512, LEN).unwrap() == bytes);
        server.end().unwrap();
    }
}
