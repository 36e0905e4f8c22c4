//! The xenstore client, under a daemon that answers with any bytes.
#![no_main]

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use ldoms_bridge::xen::fuzzing::StoreClient;
use ldoms_fuzz::{script, steps};

ldoms_fuzz::target!();

/// A step of this kind is sent as it is. Any other becomes a message of its kind.
const UNFRAMED: u8 = 0xff;

/// The first step chooses the calls.
fn run(data: &[u8]) -> bool {
    let (mut calls, steps) = steps(&data[..data.len().min(1 << 16)]);
    let mut replies = Vec::new();
    for mut step in steps {
        let kind = step.byte();
        if kind != UNFRAMED {
            replies.extend(
                [kind.into(), 1, 0, step.0.len() as u32].map(u32::to_ne_bytes).as_flattened(),
            );
        }
        replies.extend(step.0);
    }
    // The client blocks, so all is said beforehand. Nobody reads its requests: should they fill
    // the socket, its write fails.
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.write_all(&replies).unwrap();
    theirs.shutdown(Shutdown::Write).unwrap();
    ours.set_nonblocking(true).unwrap();

    let mut client = StoreClient::on(ours);
    let failures = calls.take(16).iter().filter(|&&choice| !client.call(choice)).count();
    assert!(failures > 0 || !client.is_lost(), "a lost connection went unreported");
    failures == 0
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |calls: &[u8], replies: &[&str]| {
        script(calls, &Vec::from_iter(replies.iter().map(|reply| reply.as_bytes().to_vec())))
    };
    vec![
        seed(&[0, 0, 1], &["\x0f/a\0by-path\0", "\x02value", "\x10ENOENT\0", "\x01b\0c\0"]),
        seed(&[1], &["\x10E2BIG\0", "\x161\0b\0", "\x162\0b\0", "\x162\0b\0", "\x162\0c\0\0"]),
        seed(&[6], &["\x067\0", "\x02b", "\x10EAGAIN\0", "\x068\0", "\x02b", "\x07OK\0"]),
        seed(
            &[2, 3, 4, 5, 7],
            &["\x0bOK\0", "\x0dOK\0", "\x0cOK\0", "\x0eOK\0", "\x11T\0", "\x04OK\0"],
        ),
    ]
}
