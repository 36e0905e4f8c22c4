//! The vDisk server, under a guest that sends any messages and writes anything to its memory,
//! and on a store that stalls, reorders and fails.
#![no_main]

use ldoms_fuzz::commands::COMMANDS;
use ldoms_fuzz::{Medium, Peer, fresh_path, script, settle, step, steps};
use ldoms_vdisk::label::{Gpt, GptPartition, Guid, SunLabel};
use ldoms_vdisk::{ExportOptions, Service};
use ldoms_vio::mock::hex;
use ldoms_vio::reactor::{Activity, Reactor, Task};

ldoms_fuzz::target!();

const MEDDLE: u8 = 6;

fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let mut options = ExportOptions::default();
    (options.slice, options.write_cache) = (settings.flag(), settings.flag());
    // A huge slice gets a GPT. A whole disk stays small, so that no SCSI command runs for long.
    let size = if settings.flag() && options.slice { 3 << 40 } else { 256 << 10 };
    let (medium, path) = (Medium::of_size(size, &mut settings), fresh_path());
    let mut service = Service::listen(&path, medium.disk(), &options).unwrap();
    let (mut reactor, mut guest) = (Reactor::new().unwrap(), Peer::connect(&path));
    let mut turn = |service: &mut Service| {
        let activity = reactor.step(|cx| (service.poll(cx), service.arm(cx)).0);
        activity.unwrap() == Activity::Busy
    };

    settle(16, || turn(&mut service) | guest.poll());
    for mut step in steps {
        match step.byte() % 7 {
            MEDDLE => medium.meddle(step),
            Peer::WRITE => {
                guest.play(Peer::WRITE, step);
                continue;
            }
            kind => guest.play(kind, step),
        }
        settle(16, || turn(&mut service) | guest.poll());
    }

    medium.resume();
    service.close();
    settle(100_000, || turn(&mut service));
    assert!(service.closed().is_some(), "the service cannot close: {:?}", service.status());
    guest.audit();
    medium.audit()
}

fn handshake(mode: u8) -> Vec<Vec<u8>> {
    let ring = "01010003 0000002a 0000000000000000 00000004 00000060 00030000 00000001 0000000000000000 0000000000000180";
    let messages = [
        Some(Peer::message(Peer::SEND, "01010001 0000002a 00010002 03")),
        Some(Peer::message(
            Peer::SEND,
            &format!("01010002 0000002a {mode:02x}000000 00000200 {:032x} {:016x}", 0, 256),
        )),
        (mode == 3).then(|| step(Peer::SEND, ring)),
        Some(Peer::message(Peer::SEND, "01010005 0000002a")),
    ];
    messages.into_iter().flatten().collect()
}

/// The steps of one request, whose buffer of `len` bytes begins with `payload`.
fn request(mode: u8, operation: u8, slice: u8, len: usize, payload: &[u8]) -> Vec<Vec<u8>> {
    let request = format!(
        "0000000000000001 {operation:02x}{slice:02x}0000 ffffffff {0:016x} {len:016x} 00000001 00000000 0000000000002000 {len:016x}",
        0
    );
    let mut steps = vec![[&step(Peer::WRITE, "2000"), payload].concat()];
    if mode == 3 {
        steps.push(step(Peer::WRITE, &format!("0000 0201000000000000 {request}")));
        steps.push(Peer::message(
            Peer::SEND_NUMBERED,
            &format!("02010042 0000002a {:016x} {:016x}", 0, 1),
        ));
    } else {
        steps.push(step(Peer::SEND_NUMBERED, &format!("02010041 0000002a {:032x} {request}", 7)));
    }
    steps
}

/// The start of a disk with a GPT, without the zeros that follow its one entry.
fn gpt() -> Vec<u8> {
    let (mut gpt, kind, name) = (Gpt::new(Guid(1), 512), Guid::SOLARIS_RESERVED, String::new());
    gpt.partitions.push(GptPartition {
        index: 2,
        kind,
        guid: Guid(2),
        start: 40,
        blocks: 8,
        attributes: 0,
        name,
    });
    gpt.to_runs(512, 512).unwrap()[0].1[..2 * 512 + 3 * 128].to_vec()
}

fn seeds() -> Vec<Vec<u8>> {
    let label = SunLabel::default_for(512, 512).to_bytes();
    let efi = hex("0000000000000001 0000000000000200");
    let mut requests = vec![
        (2, 512, label.to_vec()),
        (5, 8, hex("00000001")),
        (7, 336, [vec![0; 8], hex("0200 0008")].concat()),
        (9, 24, hex("0002 0000 0000 0001 00c8")),
        (12, 528, efi.clone()),
        (13, 528, efi),
        (16, 8, hex("0000000000000001")),
        (2, 34 * 512, gpt()),
    ];
    requests.extend(
        [(3, 0), (4, 8), (6, 336), (8, 24), (14, 0), (15, 8), (17, 16)]
            .map(|(operation, len)| (operation, len, vec![])),
    );
    requests.extend(COMMANDS.iter().step_by(2).map(|(cdb, data)| {
        let (room, sent) = if data.is_empty() { (512, 0) } else { (0, 512) };
        let mut payload = hex(&format!("{:048x} {:016x} {room:016x} {sent:016x} {cdb}", 16, 24));
        payload.resize(48 + 16 + 24, 0);
        (10, payload.len() + 512, [payload, hex(data)].concat())
    }));

    let seed = |(number, (operation, len, payload)): (u8, &(u8, usize, Vec<u8>))| {
        let (mode, slice) = (2 + number % 2, u8::from(number % 3 == 2));
        let steps = [
            handshake(mode),
            request(mode, 1, 0xff - slice * 0xff, 1024, &[]),
            request(mode, *operation, 0xff, *len, payload),
            request(mode, 1, 2, 512, &[]),
            request(mode, 11, 0, 144, &hex("0000 0000 00000080")),
        ];
        script(&[slice, 0, number >> 1], &steps.concat())
    };
    (0..).zip(&requests).map(seed).collect()
}
