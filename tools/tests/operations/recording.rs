//! Recording real daemons and clients.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use ldoms_vio::mock::{RawPeer, eventually, hex, hex56};

use crate::harness::{Folder, Running, objects};

const CLEAN: &str = "errors: 0, quirks: 0, notes: 0\n";
const PING: &str = "--ip 192.0.2.2/24 192.0.2.1 --count 1 --timeout 100";
const SECRET: &[u8; 16] = b"a guest's secret";

fn holds(file: &[u8], part: &[u8]) -> bool {
    file.windows(part.len()).any(|window| window == part)
}

#[track_caller]
fn assert_clean(folder: &Folder, file: &str) {
    let verdict = folder.run(&format!("ldc-trace check {file}"));
    assert!(verdict.ends_with(CLEAN) && !verdict.starts_with("records: 0"), "{verdict}");
}

#[test]
fn both_ends_of_a_disk_are_clean_and_data_is_kept_only_on_request() {
    let folder = Folder::new();
    folder.write("data", SECRET.repeat(256));
    let server = folder.start("vds --listen d mem:1M --trace server");
    for mode in ["dring", "desc"] {
        for (command, payloads) in [
            ("write d --input data", ""),
            ("read d --length 4k", ""),
            ("read d --length 4k", " --trace-payloads"),
        ] {
            folder.run(&format!("vdc {command} --mode {mode} --trace client{payloads}"));
            assert_clean(&folder, "client");
            assert_eq!(holds(&folder.read("client"), SECRET), !payloads.is_empty(), "{command}");
        }
    }
    server.stop();
    assert_clean(&folder, "server");
    assert!(!holds(&folder.read("server"), SECRET));
    assert_eq!(folder.path("server").metadata().unwrap().permissions().mode() & 0o077, 0);
    assert_eq!(folder.run("ldc-trace show server --errors"), "");
    let shown = folder.run("ldc-trace show server");
    assert!(
        shown.contains("op=BWRITE block=0 size=4096 status=0") && shown.contains("write_cache=off"),
        "{shown}"
    );
}

#[test]
fn both_ends_of_a_network_are_clean_and_frames_are_kept_only_on_request() {
    let folder = Folder::new();
    let switch = folder.start("vsw --port a --port b --trace server");
    let _host = folder.start("vnet up b --ip 192.0.2.1/24");
    let target = [192, 0, 2, 2, 192, 0, 2, 1];
    for (mode, minor) in
        [("dring", 0), ("dring", 5), ("dring", 8), ("rx-dring-data", 6), ("desc", 0), ("pkt", 8)]
    {
        folder.run(&format!(
            "vnet ping a {PING} --mode {mode} --protocol 1.{minor} --trace client --trace-payloads"
        ));
        assert_clean(&folder, "client");
        folder.run("ldc-trace export client --frames frames");
        assert!(holds(&folder.read("frames"), &target), "{mode}");
    }
    switch.stop();
    assert!(folder.run("ldc-trace check server").contains("errors: 0, quirks: 0"));
    assert!(!holds(&folder.read("server"), &target));
}

#[test]
fn a_recording_joins_one_channel_in_mid_connection() {
    let folder = Folder::new();
    let _switch = folder.start("vsw --port a --port b --control ctl");
    let _host = folder.start("vnet up b --ip 192.0.2.1/24 --protocol 1.6 --mode rx-dring-data");
    folder.fail("ldc-trace record --control ctl --channel c -o x", "there is no channel c");
    let recorder = folder.start("ldc-trace record --control ctl --channel b --payloads -o x");
    let live = Running::new(folder.command("ldc-trace show --control ctl"));
    live.await_log("ALREADY OPEN");
    folder.run(&format!("vnet ping a {PING}"));
    live.await_log("a client VER_INFO INFO");
    live.stop();
    recorder.stop();
    assert_clean(&folder, "x");
    let shown = folder.run("ldc-trace show x");
    assert!(
        shown.contains("VER_INFO ACK version=1.6") && shown.contains("ethertype=ARP"),
        "{shown}"
    );
    assert!(!shown.contains(" a ") && shown.ends_with("END OF RECORDING\n"), "{shown}");
}

#[test]
fn a_recording_ends_with_its_daemon_or_its_time() {
    let folder = Folder::new();
    let server = folder.start("vds --listen d mem:1M --control ctl");
    folder.run("ldc-trace record --control ctl --seconds 0.1 -o x");
    let recorder = folder.start("ldc-trace record --control ctl -o x");
    folder.run("vdc info d");
    server.stop();
    recorder.finish();
    assert_clean(&folder, "x");
}

#[test]
fn a_recorder_that_does_not_read_loses_records_and_stalls_nothing() {
    let folder = Folder::new();
    let _server = folder.start("vds --listen d mem:64M --control ctl");
    let mut stream = BufReader::new(UnixStream::connect(folder.path("ctl")).unwrap());
    stream
        .get_mut()
        .write_all(b"{\"version\":1,\"command\":\"record\",\"payloads\":true}\n")
        .unwrap();
    stream.read_line(&mut String::new()).unwrap();
    folder.run("vdc read d --output /dev/null");
    stream.get_ref().shutdown(Shutdown::Write).unwrap();
    std::io::copy(&mut stream, &mut std::fs::File::create(folder.path("x")).unwrap()).unwrap();
    assert!(objects(&folder.run("ldc-trace stats x --json"))[0]["records_lost"].as_u64() > Some(0));
    assert!(folder.run("ldc-trace check x").contains("note[lost-records]"));
}

/// Sends each message, and waits for the answer to each request.
fn play(peer: &mut RawPeer, messages: impl IntoIterator<Item = Vec<u8>>) {
    for message in messages {
        peer.send(&message);
        if message[1] == 1 {
            eventually(|| {
                peer.try_receive().filter(|reply| reply[1] != 1 && reply[2..4] == message[2..4])
            });
        }
    }
}

#[test]
fn openboots_messages_and_our_answers_pass() {
    for (daemon, dump, last) in [
        (
            "vds --listen d mem:1M",
            include_str!("samples/openboot-vdisk.txt"),
            "op=BREAD block=7 size=512 status=0",
        ),
        ("vsw --port d", include_str!("samples/openboot-vnet.txt"), "DESC_DATA ACK seq=2"),
    ] {
        let folder = Folder::new();
        let daemon = folder.start(&format!("{daemon} --trace x"));
        let mut firmware = RawPeer::connect(&folder.path("d"));
        let _buffer = firmware.export(512, ldoms_hv::Rights::all());
        play(
            &mut firmware,
            dump.lines().filter_map(|line| line.strip_prefix("VIO ")).map(hex).map(
                |mut message| {
                    // The dump cuts off the last of a disk request's four cookies.
                    message.resize(if message.len() == 112 { 128 } else { message.len() }, 0);
                    message
                },
            ),
        );
        daemon.stop();
        assert!(folder.run("ldc-trace show x").contains(last));
        assert!(folder.run("ldc-trace check x").contains("errors: 0, quirks: 1, notes: 0"));
    }
}

/// The driver of docs/ldc-trace.md, which treats a switch as it would a disk server.
#[test]
fn a_driver_that_never_answers_the_switch_is_found_out() {
    let folder = Folder::new();
    let _switch = folder.start("vsw --port net0 --control ctl");
    let recorder = folder.start("ldc-trace record --control ctl -o x");
    let mut driver = RawPeer::connect(&folder.path("net0"));
    let requests = [
        "01010001 00001001 0001 0000 01",
        "01010002 00001001 02010000 00000000 000000144ff80001 00000000000005ea",
        "01010005 00001001",
    ];
    play(&mut driver, requests.map(hex56));
    // `check` calls it a stall after a second of silence.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert_eq!(folder.unit("net0")["state"], "waiting");
    recorder.stop();

    let findings = folder.fail("ldc-trace check x", "the protocol was violated");
    assert!(
        findings.contains("error[handshake-stalled]: the client owes an ACK or NACK to VER_INFO"),
        "{findings}"
    );
    assert!(findings.contains("errors: 1,"), "{findings}");
}
