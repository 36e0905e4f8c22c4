//! `ldc-trace` on any file: a capture or a hex dump, through each command that reads one.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use ldoms_fuzz::{fresh_path, script, steps};
use ldoms_vio::mock::{hex, hex56};
use ldoms_vio_tools::trace::fuzzing::{Reader, capture};

ldoms_fuzz::target!();

/// A first step that makes the others the records of a well-formed capture.
const RECORDS: &[u8] = b"R";

static FILE: LazyLock<PathBuf> = LazyLock::new(fresh_path);
/// `check`, and those that take turns beside it.
static READERS: LazyLock<[Reader; 5]> = LazyLock::new(|| {
    let [svg, frames, records] = [(); 3].map(|()| fresh_path().display().to_string());
    let commands: [&[&str]; 5] = [
        &["check", "--color=never"],
        &["show", "--all", "--verbose", "--color=never"],
        &["show", "--json"],
        &["stats"],
        &["export", "--svg", &svg, "--frames", &frames, "--pcapng", &records],
    ];
    commands.map(|words| Reader::new(&[words, &[FILE.to_str().unwrap()]].concat()))
});

fn run(data: &[u8]) -> bool {
    let (first, records) = steps(data);
    let file = if first.0 == RECORDS { &capture(records.map(|record| record.0)) } else { data };
    std::fs::write(&*FILE, file).unwrap();
    let [verdict, _] = [0, 1 + data.len() % 4].map(|reader| {
        let output = String::from_utf8(READERS[reader].output()).unwrap();
        let is_unruly = |character: char| character.is_control() && character != '\n';
        assert!(!output.contains(is_unruly), "this is not safe on a terminal: {output:?}");
        output
    });
    verdict.contains("records: ") && !verdict.contains("records: 0,")
}

/// A message of the client's, and the server's ACK.
fn exchange(text: &str) -> Vec<Vec<u8>> {
    let request = [hex("01020001"), hex56(text)].concat();
    let mut ack = request.clone();
    (ack[2], ack[5]) = (1, 2);
    vec![request, ack]
}

/// The same, led by each end in turn.
fn mutual(text: &str) -> Vec<Vec<u8>> {
    let mut mirrored = exchange(text);
    mirrored.iter_mut().for_each(|record| record[2] ^= 1);
    [exchange(text), mirrored].concat()
}

/// Descriptor 0 as `flags` made it READY or DONE, with `payload` from its buffer.
fn descriptor(flags: u8, bytes: &str, payload: &str) -> Vec<Vec<u8>> {
    let len = hex(bytes).len();
    vec![hex(&format!("0103{flags:02x}01 {:024x} {len:08x} {bytes} {payload}", 0))]
}

fn seeds() -> Vec<Vec<u8>> {
    let ring = |size: u32| {
        format!(
            "01010003 0000002a {:016x} 00000004 {size:08x} 00010000 00000001 {:016x} {:016x}",
            1,
            0,
            4 * size
        )
    };
    let kick = exchange(&format!("02010042 0000002a {0:016x} {0:016x}", 1));
    let cookie = "0000000000002000 0000000000000080";
    let scsi = |state: u8| {
        format!(
            "{state:02x}01{:028x} 0aff0000 {:024x} {:016x} 00000001 00000000 {cookie}",
            1, 0, 128
        )
    };
    let command = format!(
        "02{:046x} {:016x} {:032x} 2800000000000000 0100000000000000 70000500 0000000a",
        10, 24, 0
    );
    let disk = [
        exchange("01010001 0000002a 00010002 03"),
        exchange(&format!(
            "01010002 0000002a 03020100 00000200 {:016x} {:016x} {:016x}",
            0x3fffe, 2048, 256
        )),
        exchange(&ring(64)),
        exchange("01010005 0000002a"),
        descriptor(0, &scsi(2), &command),
        descriptor(1, &scsi(4), &command),
        kick.clone(),
    ];
    let frame = format!("020000000002 020000000001 0800 45000032 00014000 40060000 {:076x}", 0);
    let network = [
        mutual("01010001 0000002a 00010008 01"),
        mutual("01010002 0000002a 04010000 00010000 0000020000000001 00000000000005ee"),
        mutual(&ring(56)),
        mutual("01010005 0000002a"),
        descriptor(0, &format!("0201000000000000 00000040 00000001 {cookie} {:048x}", 0), &frame),
        kick,
        exchange("01010101 0000002a 0101 01005e000001"),
        exchange("01010006 0000002a 01010000 00000077"),
        exchange(&format!("02010040 0000002a {:016x} {frame}", 2)),
    ];
    vec![
        script(RECORDS, &disk.concat()),
        script(RECORDS, &network.concat()),
        include_bytes!("../../../../docs/stalled.pcapng").into(),
        include_bytes!("../../../tests/operations/samples/openboot-vdisk.txt").into(),
        include_bytes!("../../../tests/operations/samples/openboot-vnet.txt").into(),
    ]
}
