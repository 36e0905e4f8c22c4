//! The NBD client, under a server that sends any bytes; and the parser of its URIs. A URI from
//! the input is only parsed: the client connects to the target's own socket alone.
#![no_main]

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};

use ldoms_fuzz::{Input, User, fresh_path, script, settle, step, steps};
use ldoms_vdisk::nbd::{Address, Uri};
use ldoms_vdisk::{Disk, Options};
use ldoms_vio::mock::hex;

ldoms_fuzz::target!();

/// The server sends the rest.
const SEND: u8 = 0;
/// The server sends as many zeros as the next 2 bytes say.
const SEND_ZEROS: u8 = 1;
/// The client's user makes a request.
const SUBMIT: u8 = 2;

/// The first step is a URI, and the second the server's part in the handshake.
fn run(data: &[u8]) -> bool {
    let (uri, mut steps) = steps(data);
    check_uri(uri.0);
    let Some((disk, mut server)) = steps.next().and_then(open) else { return false };

    let (mut user, mut requests) = (User::new(disk), vec![0; 1 << 16]);
    for mut step in steps {
        match step.byte() % 4 {
            SEND => _ = server.write(step.0),
            SEND_ZEROS => _ = server.write(&vec![0; step.short()]),
            SUBMIT => user.submit(step),
            _ => _ = server.shutdown(Shutdown::Write),
        }
        settle(16, || user.poll() | server.read(&mut requests).is_ok_and(|len| len > 0));
    }
    user.successes() >= 2
}

fn check_uri(text: &[u8]) {
    let Ok(spelling) = Uri::parse_only(text).map(|uri| uri.to_string()) else { return };
    let again = Uri::parse_only(spelling.as_bytes()).map(|uri| uri.to_string());
    assert_eq!(again.ok(), Some(spelling));
}

/// The client waits for the whole handshake. So the step is either the figures in a valid one, or
/// any bytes, after which the server hangs up.
fn open(mut step: Input) -> Option<(Disk, UnixStream)> {
    let is_valid = step.flag();
    let bytes = if is_valid { handshake(step) } else { step.take(1 << 15).to_vec() };
    let path = fresh_path();
    let listener = UnixListener::bind(&path).unwrap();
    let uri = Uri::new(Address::Unix(path.clone()), "disk").to_string();
    let client = std::thread::spawn(move || Disk::open(uri, &Options::default()));
    let (mut server, _) = listener.accept().unwrap();
    std::fs::remove_file(&path).unwrap();
    let _ = server.write_all(&bytes);
    if !is_valid {
        let _ = server.shutdown(Shutdown::Write);
    }
    server.set_nonblocking(true).unwrap();
    Some((client.join().unwrap().ok()?, server))
}

/// `figures` has the export's size and flags, and its three block sizes.
fn handshake(mut figures: Input) -> Vec<u8> {
    let reply = |rest: &str| hex(&format!("0003e889045565a9 00000007 {rest}"));
    [
        b"NBDMAGICIHAVEOPT\0\x03".to_vec(),
        reply("00000003 0000000c 0000"),
        figures.array::<10>().into(),
        reply("00000003 0000000e 0003"),
        figures.array::<12>().into(),
        reply("00000001 00000000"),
    ]
    .concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let figures = "0000000000100000 006d 00000200 00001000 00100000";
    let reply = |cookie: u64| step(SEND, &format!("67446698 00000000 {cookie:016x}"));
    let exchanges = (0..5).flat_map(|kind| {
        let data = step(SEND_ZEROS, if kind == 0 { "0400" } else { "" });
        [step(SUBMIT, &format!("{kind:02x} 0001 02")), reply(kind), data]
    });
    let served = [vec![step(1, figures)], exchanges.collect()].concat();
    // Measuring needs no answer.
    let hangs_up =
        |bytes: Vec<u8>| vec![[vec![0], bytes].concat(), step(SUBMIT, "05"), step(SUBMIT, "05")];
    let old = [&b"NBDMAGICIHAVEOPT\0\x02"[..], &hex(figures)[..10]].concat();
    vec![
        script(b"nbd://example.com:10809/a%20b?timeout=9", &served),
        script(b"nbd://[::1]/disk", &hangs_up(handshake(Input(&hex(figures))))),
        script(b"nbd+unix:///disk?socket=%00name", &hangs_up(old)),
    ]
}
