//! The programs against a peer that attacks the channel itself, beside one that behaves.
//!
//! `LDOMS_RECONNECTIONS` and `LDOMS_ATTACKS` set how long it goes on; `tools/rigs/faults` raises them.

#[path = "../common/mod.rs"]
mod common;
mod meddler;
mod victims;
mod wire;

use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use common::{Random, effort};
use ldoms_vio::mock::{RawPeer, hex, hex56};
use meddler::Meddler;
use nix::fcntl::SealFlag;
use victims::{Daemon, beside_a_neighbour};
use wire::{Socket, guest, hello, memory};

const DAEMONS: [Daemon; 2] = [Daemon::Vds, Daemon::Vsw];

fn version(daemon: Daemon) -> Vec<u8> {
    hex56(if daemon == Daemon::Vds {
        "01010001 00000001 00010001 03"
    } else {
        "01010001 00000001 00010000 01"
    })
}

/// The next answer to something that we sent. A switch also makes requests of its own.
fn answer(peer: &mut RawPeer) -> Vec<u8> {
    std::iter::repeat_with(|| peer.receive()).find(|message| message[1] != 1).unwrap()
}

/// Each end sees the other's memory change under it, and its own too.
#[test]
fn queues_map_tables_and_descriptors_are_rewritten_under_both_ends() {
    for daemon in DAEMONS {
        beside_a_neighbour(daemon, |folder| {
            let meddler = Meddler::between(&folder.path("meddled"), &folder.path("target"));
            let (mut random, mut changes) = (Random::seeded(), 0);
            for round in 0..effort("LDOMS_ATTACKS", 2) {
                let mut client = folder.spawn(&daemon.busy_client("meddled", round));
                let (start, mut ended) = (Instant::now(), None);
                while ended.is_none() {
                    assert!(start.elapsed() < Duration::from_secs(120), "the client hangs");
                    // Afterwards, a client must notice by itself that it has been left in the lurch.
                    changes += u64::from(
                        start.elapsed() < Duration::from_secs(1) && meddler.meddle(&mut random),
                    );
                    std::thread::sleep(Duration::from_micros(random.below(200 << (round % 6))));
                    ended = client.process.try_wait().unwrap();
                }
                assert!(
                    matches!(ended.unwrap().code(), Some(0 | 1)),
                    "{ended:?}: {:#?}",
                    client.rest_of_log()
                );
            }
            assert!(changes > 0);
        });
    }
}

/// Set-up messages and their descriptors, none of which may be accepted.
fn bad_hellos() -> Vec<(Vec<u8>, Vec<File>)> {
    let sealed = |size| memory(size, SealFlag::F_SEAL_SHRINK);
    let (pipe, _) = std::io::pipe().unwrap();
    let plain_file = tempfile::tempfile().unwrap();
    plain_file.set_len(8192).unwrap();
    vec![
        (hello(0, 8192), vec![]),
        (hello(0, 8192), vec![sealed(8192)]),
        (hello(0, 8192), (0..100).map(|_| sealed(8)).collect()),
        (hello(0, 8192), vec![memory(8192, SealFlag::empty()), sealed(8192)]),
        (hello(0, 8192), vec![sealed(8192), memory(8192, SealFlag::empty())]),
        (
            hello(0, 8192),
            vec![memory(8192, SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_WRITE), sealed(8192)],
        ),
        (hello(0, 8192), vec![sealed(8192), sealed(8)]),
        (hello(0, 16384), vec![sealed(8192), sealed(8192)]),
        (hello(0, 1 << 40), vec![sealed(1 << 40), sealed(8192)]),
        (hello(u64::MAX - 8191, 8192), vec![sealed(8192), sealed(8192)]),
        (hello(0, 8192), vec![plain_file, sealed(8192)]),
        (hello(0, 8192), vec![std::os::fd::OwnedFd::from(pipe).into(), sealed(8192)]),
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), vec![]),
    ]
}

#[test]
fn a_guest_with_unsealed_huge_or_wrong_descriptors_is_hung_up_on() {
    for daemon in DAEMONS {
        beside_a_neighbour(daemon, |folder| {
            for (message, files) in bad_hellos() {
                let socket = Socket::connect(&folder.path("target"));
                assert!(socket.send(&message, &files));
                socket.await_hang_up();
            }
        });
    }
}

#[test]
fn so_is_a_server() {
    let folder = common::Folder::new();
    let listener = Socket::listen(&folder.path("target"));
    for line in ["vdc info target", "vnet ping target --ip 192.0.2.1/24 192.0.2.2"] {
        for (message, files) in bad_hellos() {
            let mut client = folder.spawn(line);
            let socket = listener.accept().unwrap();
            socket.send(&message, &files);
            client.await_log("bad channel set-up");
            assert_eq!(client.process.wait().unwrap().code(), Some(1));
        }
    }
}

#[test]
fn a_guest_floods_and_never_reads() {
    for daemon in DAEMONS {
        beside_a_neighbour(daemon, |folder| {
            let (mut peer, socket) = guest(&folder.path("target"));
            (0..20_000).for_each(|_| peer.send(&version(daemon)));
            let page = memory(8192, SealFlag::F_SEAL_SHRINK);
            // Wake-ups, and descriptors that nobody asked for.
            let lend = hex("4c444345 0001 0003 0000000000000001 0000000000000000");
            for _ in 0..2000 {
                socket.send(&[0], &[] as &[File]);
                socket.send(&lend, &[page.as_fd()]);
            }
        });
    }
}

#[test]
fn a_guest_registers_enormous_rings_and_ever_more_of_them() {
    beside_a_neighbour(Daemon::Vds, |folder| {
        for (ring, most) in [("ffffffff ffffff00", 0), ("00010000 00004000", 16)] {
            let (mut peer, _socket) = guest(&folder.path("target"));
            peer.exchange(&version(Daemon::Vds));
            peer.exchange(&hex56("01010002 00000001 03000000 00000200"));
            let register = hex(&format!(
                "01010003 00000001 {0:016x} {ring} 00030000 00000001 {0:016x} ffffffffffffff00",
                0
            ));
            assert_eq!((0..100).take_while(|_| peer.exchange(&register)[1] == 2).count(), most);
        }
    });
}

#[test]
fn a_guest_stalls_at_each_step_and_reconnects_without_end() {
    for daemon in DAEMONS {
        beside_a_neighbour(daemon, |folder| {
            let (channel, page) = (folder.path("target"), || memory(8192, SealFlag::F_SEAL_SHRINK));
            for round in 0..effort("LDOMS_RECONNECTIONS", 100) {
                match round % 4 {
                    0 => drop(Socket::connect(&channel)),
                    1 => _ = Socket::connect(&channel).send(&hello(0, 8192), &[page(), page()]),
                    2 => drop(guest(&channel)),
                    _ => {
                        let (mut peer, _socket) = guest(&channel);
                        peer.send(&version(daemon));
                        assert_eq!(answer(&mut peer)[..4], [1, 2, 0, 1]);
                    }
                }
            }
        });
    }
}
