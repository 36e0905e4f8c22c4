//! The SCSI target, under two initiators that send any commands to one medium.
#![no_main]

use ldoms_fuzz::commands::{COMMANDS, READ};
use ldoms_fuzz::{Input, Medium, script, steps};
use ldoms_vdisk::scsi::{Data, LogicalUnit, Response, Status};
use ldoms_vdisk::{BlockingDisk, Buffers};
use ldoms_vio::mock::hex;

ldoms_fuzz::target!();

/// Enough to end any command on the small medium. On the huge one, the run ends here instead.
const MAX_COMPLETIONS: usize = 12;
const SIZES: [u64; 4] = [256 << 10, 256 << 10, 2048, 1 << 62];

fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let medium = Medium::of_size(settings.pick(&SIZES), &mut settings);
    let mut initiators = [medium.disk(), medium.disk()]
        .map(|disk| (LogicalUnit::new(&disk, settings.flag()), BlockingDisk::new(disk).unwrap()));
    for mut step in steps {
        let (unit, disk) = &mut initiators[usize::from(step.flag())];
        match step.byte() % 8 {
            5 => unit.reset(disk.disk()),
            6 => unit.forget_initiator(disk.disk()),
            7 => medium.meddle(Input(&[2, step.byte()])),
            kind if execute(unit, disk, kind, step) => {}
            _ => break,
        }
    }
    medium.audit()
}

/// Says whether the command ended.
fn execute(unit: &mut LogicalUnit, disk: &mut BlockingDisk, kind: u8, mut step: Input) -> bool {
    let (len, cdb_len) = (step.short(), step.byte() % 18);
    let (cdb, buffers) = (step.take(cdb_len.into()), Buffers::zeroed(len).unwrap());
    buffers.scatter(step.0);
    let sent = buffers.to_vec();
    let data = match kind {
        0 | 3 => Data::In(buffers.clone()),
        1 => Data::Out(buffers.clone()),
        _ => Data::None,
    };
    let mut response = match kind {
        3 => Some(Response::for_absent_unit(7, cdb, data, &[0, 300])),
        _ => unit.submit(disk.disk(), 7, cdb, data),
    };
    for _ in 0..MAX_COMPLETIONS {
        if response.is_none() {
            let completion = disk.wait().unwrap().expect("a command without a response has I/O");
            response = unit.resume(disk.disk(), completion);
        }
    }
    let Some(response) = response else { return false };
    assert!(response.transferred <= len);
    assert_eq!(response.sense.is_some(), response.status == Status::CheckCondition);
    assert_eq!(unit.in_flight() + disk.disk().in_flight(), 0);
    assert!(kind != 1 || buffers.to_vec() == sent, "the data of a command was overwritten");
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let command = |(cdb, data): (&str, &str)| {
        let (cdb, data) = (hex(cdb), hex(data));
        [vec![0, u8::from(!data.is_empty()), 8, 0, cdb.len() as u8], cdb, data].concat()
    };
    let seeds = |shape| {
        COMMANDS
            .chunks(2)
            .map(move |pair| script(&[0, shape], &[READ, pair[0], pair[1]].map(command)))
    };
    // Both initiators register. The first reserves; then it releases or clears, or is preempted.
    let reservation = |(initiator, action, key, other_key): (u8, u8, u64, u64)| {
        let (cdb, list) =
            (format!("5f {action:02x}05 0000 00000018 00"), format!("{key:016x} {other_key:016x}"));
        [&[initiator], &command((&cdb, &list))[1..]].concat()
    };
    let rivalries = [(0, 2, 1, 0), (0, 3, 1, 0), (1, 4, 2, 1)].map(|last| {
        let steps = [(0, 0, 0, 1), (1, 0, 0, 2), (0, 1, 1, 0), last].map(reservation);
        script(&[], &[&[command(READ)], &steps[..], &[command(READ)]].concat())
    });
    // A disk, and a CD.
    [0, 0x18].into_iter().flat_map(seeds).chain(rivalries).collect()
}
