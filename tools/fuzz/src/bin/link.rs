//! An LDC link in each mode and role, under a peer that sends any packets and a clock that jumps.
#![no_main]

use std::time::{Duration, Instant};

use ldoms_fuzz::{script, step, steps};
use ldoms_hv::emulation;
use ldoms_ldc::{Channel, Config, Event, Mode, Role};

ldoms_fuzz::target!();

/// The peer sends the rest as packets.
const PACKETS: u8 = 0;
/// We send a message, whose length is the next 2 bytes.
const SEND: u8 = 1;
const MAX_MESSAGE: usize = 200;

fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let mut config = Config::new(settings.pick(&[Role::Answers, Role::Opens]));
    config.mode = settings.pick(&[Mode::Unreliable, Mode::Reliable, Mode::Raw]);
    (config.queue_entries, config.max_message) = (settings.pick(&[16, 2, 4, 128]), MAX_MESSAGE);
    // A raw link has no header, so its messages are the other end's packets.
    let mut raw = config.clone();
    raw.mode = Mode::Raw;
    let (ours, theirs) = emulation::pair(config.memory_size()).unwrap();
    let mut ours = Channel::new(Box::new(ours), &config).unwrap();
    let mut theirs = Channel::new(Box::new(theirs), &raw).unwrap();

    let (mut now, mut message) = (Instant::now(), Vec::new());
    let (mut is_up, mut is_read, mut delivered) = (false, true, false);
    while theirs.next(now, &mut message).is_some() {}
    for mut step in steps {
        match step.byte() % 6 {
            PACKETS => theirs.send(&[step.0]),
            SEND => ours.send(&[&vec![7; step.short() % 4096]]),
            2 => now += Duration::from_millis(step.short() as u64),
            3 => is_read = !is_read,
            4 => theirs.reset(),
            _ => (_, is_up) = (ours.reset(), false),
        }
        for _ in 0..2 {
            while let Some(event) = ours.next(now, &mut message) {
                match event {
                    Event::Up => assert!(!std::mem::replace(&mut is_up, true), "up twice"),
                    Event::Reset(_) => is_up = false,
                    Event::Message => {
                        assert!(is_up && message.len() <= MAX_MESSAGE);
                        delivered = true;
                    }
                }
            }
            ours.flush(now);
            while is_read && theirs.next(now, &mut message).is_some() {}
            theirs.flush(now);
        }
        let _ = (ours.arm(), ours.deadline(now));
    }
    delivered
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |(role, mode): (u8, u8)| {
        let number = [1, 3][usize::from(mode)];
        let opening = match role {
            0 => vec![
                "01010100 00000000 00010000".into(),
                format!("0101020{number}"),
                "01010400 00000001".into(),
            ],
            _ => vec!["01020100 00000000 00010000".into(), format!("0101030{number} 00000001")],
        };
        let data = [
            step(PACKETS, "02010070 00000002 0000000000000000 01"),
            step(PACKETS, "02010081 00000003 0000000000000000 02"),
            step(SEND, "0100"),
            step(PACKETS, "02020000 00000004 00000000 00000002"),
        ];
        let opening = opening.iter().map(|packet: &String| step(PACKETS, packet));
        script(&[role, mode], &Vec::from_iter(opening.chain(data)))
    };
    [(0, 0), (0, 1), (1, 0), (1, 1)].map(seed).into()
}
