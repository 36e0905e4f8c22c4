//! A vscsiif host with two units on one medium, under a frontend that writes anything to its ring
//! and its pages.
#![no_main]

use ldoms_bridge::xen::fuzzing::DataPath;
use ldoms_fuzz::commands::{COMMANDS, READ};
use ldoms_fuzz::ring::{self, PUSH, WRITE};
use ldoms_fuzz::{Medium, script, step, steps};
use ldoms_vio::mock::hex;

ldoms_fuzz::target!();

fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let medium = Medium::new(&mut settings);
    ring::play(DataPath::scsi([medium.disk(), medium.disk()]), 16, &medium, steps)
}

/// A slot for LUN 0. `segments` starts with their count.
fn request(action: u8, (cdb, data): (&str, &str), segments: &str) -> Vec<u8> {
    let (cdb, direction) = (hex(cdb), if data.is_empty() { 2 } else { 1 });
    let mut slot = [vec![PUSH, 1, 0, action, cdb.len() as u8], cdb].concat();
    slot.resize(1 + 30, 0);
    [slot, vec![direction], hex(segments)].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let direct = "01 01000000 0000 0002";
    // The first command only learns that a second unit has come.
    let read = request(1, READ, direct);
    let listed = [
        read.clone(),
        step(WRITE, "0000 01000000 0000 0001 02000000 0700 0001"),
        request(1, READ, "81 00000000 0000 1000"),
        request(2, READ, "00"),
        request(3, READ, "00"),
    ];
    let seed = |&command: &(&str, &str)| {
        let data = step(WRITE, &format!("1000 {}", command.1));
        script(&[0], &[read.clone(), read.clone(), data, request(1, command, direct)])
    };
    COMMANDS.iter().map(seed).chain([script(&[0], &listed)]).collect()
}
