//! Two channels on the emulation, in simulated time.

use std::time::{Duration, Instant};

use ldoms_hv::{Region, Rights, Status, emulation};
use ldoms_ldc::{AccessError, Channel, Config, Cookie, Event, ExportError, Mode, Role};
use proptest::prelude::*;

struct End {
    channel: Channel,
    up: bool,
    /// The messages since the link last came up.
    received: Vec<Vec<u8>>,
    sent: Vec<Vec<u8>>,
}

struct Pair {
    ends: [End; 2],
    now: Instant,
}

impl Pair {
    fn new(mode: Mode, second: Role, queue_entries: usize) -> Self {
        let configs = [Role::Opens, second].map(|role| {
            let mut config = Config::new(role);
            (config.mode, config.queue_entries, config.export_capacity) =
                (mode, queue_entries, 4 * 8192);
            config
        });
        let (a, b) = emulation::pair(configs[0].memory_size()).unwrap();
        let ends = [(a, &configs[0]), (b, &configs[1])].map(|(endpoint, config)| {
            let channel = Channel::new(Box::new(endpoint), config).unwrap();
            End { channel, up: false, received: Vec::new(), sent: Vec::new() }
        });
        Self { ends, now: Instant::now() }
    }

    fn up(mode: Mode, queue_entries: usize) -> Self {
        let mut pair = Self::new(mode, Role::Answers, queue_entries);
        pair.settle();
        assert!(pair.ends.iter().all(|end| end.up));
        pair
    }

    fn step(&mut self, side: usize) {
        let (end, mut message) = (&mut self.ends[side], Vec::new());
        match end.channel.next(self.now, &mut message) {
            Some(Event::Up) => (end.up, end.received, end.sent) = (true, Vec::new(), Vec::new()),
            Some(Event::Message) => end.received.push(message),
            Some(Event::Reset(_)) => end.up = false,
            None => {}
        }
    }

    fn send(&mut self, side: usize, message: Vec<u8>) {
        self.ends[side].channel.send(&[&message]);
        self.ends[side].sent.push(message);
    }

    /// Runs until both ends would sleep with no timer, trusting `arm` to say when work is left.
    fn settle(&mut self) {
        for _ in 0..200_000 {
            for side in 0..2 {
                self.step(side);
                self.ends[side].channel.flush(self.now);
            }
            if self.ends.iter_mut().all(|end| end.channel.arm()) {
                let deadline =
                    self.ends.iter().filter_map(|end| end.channel.deadline(self.now)).min();
                let Some(deadline) = deadline else { return };
                self.now = deadline;
            }
        }
        panic!("the link never came to rest");
    }
}

#[test]
fn a_full_queue_loses_nothing_even_when_a_message_is_longer_than_it() {
    let mut pair = Pair::up(Mode::Unreliable, 4);
    (1..300).for_each(|len| pair.send(0, vec![len as u8; len * 3]));
    assert!(!pair.ends[0].channel.has_room());
    pair.settle();
    assert_eq!(pair.ends[1].received, pair.ends[0].sent);
}

#[test]
fn a_reliable_write_arrives_as_a_stream() {
    let mut pair = Pair::up(Mode::Reliable, 8);
    for side in 0..2 {
        pair.send(side, (0..50_000u32).map(|at| (at % 251) as u8).collect());
    }
    pair.settle();
    assert!(pair.ends.iter().all(|end| end.received.concat() == end.sent[0]));
}

#[test]
fn a_peer_that_never_reads_cannot_make_replies_pile_up() {
    let mut pair = Pair::up(Mode::Unreliable, 8);
    let (now, [flooder, server]) = (pair.now, &mut pair.ends);
    let mut answered = 0;
    for _ in 0..10_000 {
        flooder.channel.send(&[b"ping"]);
        flooder.channel.flush(now);
        if server.channel.next(now, &mut Vec::new()).is_some() {
            server.channel.send(&[b"pong"]);
            answered += 1;
        }
        server.channel.flush(now);
    }
    assert!((4096..4200).contains(&answered), "{answered}");
    assert!(server.channel.arm(), "and it may sleep meanwhile");
}

#[test]
fn exports_are_packed_withdrawn_and_bounded() {
    let mut pair = Pair::up(Mode::Unreliable, 8);
    let [a, b] = &mut pair.ends;
    let memory = a.channel.memory_mut();
    let [first, second] = [9001, 8].map(|len| memory.export(len, Rights::READ).unwrap());
    assert_eq!([first.cookie(), second.cookie()], [Cookie::new(0, 9008), Cookie::new(16384, 8)]);
    assert_eq!(memory.export(8193, Rights::READ).unwrap_err(), ExportError::NoRoom(8193));

    let (cookies, mut bytes) = ([first.cookie()], [0; 16]);
    let (local, peer) = (Region::from_mut(&mut bytes), b.channel.memory());
    assert_eq!(peer.copy_in(&cookies, 8992, local), Ok(()));
    assert_eq!(peer.copy_in(&cookies, 8993, local), Err(AccessError::TooShort));
    assert_eq!(peer.copy_out(&cookies, 0, local), Err(AccessError::Denied(Status::ENOACCESS)));
    memory.withdraw(first);
    assert_eq!(peer.copy_in(&cookies, 8992, local), Err(AccessError::Denied(Status::ENOACCESS)));
    assert_eq!(memory.export(16384, Rights::READ).unwrap().cookie().address(), 0);
}

#[derive(Debug, Clone)]
enum Action {
    Step,
    Flush,
    Send(usize),
    Reset,
    Wait,
}

fn action() -> impl Strategy<Value = (usize, Action)> {
    let action = prop_oneof![
        10 => Just(Action::Step),
        10 => Just(Action::Flush),
        3 => (1..300usize).prop_map(Action::Send),
        1 => Just(Action::Reset),
        3 => Just(Action::Wait),
    ];
    (0..2usize, action)
}

proptest! {
    #[test]
    fn after_resets_anywhere_the_link_comes_up_and_nothing_stale_arrives(
        actions in prop::collection::vec(action(), 0..300),
        both_open: bool,
        reliable: bool,
    ) {
        let mode = if reliable { Mode::Reliable } else { Mode::Unreliable };
        let mut pair = Pair::new(mode, if both_open { Role::Opens } else { Role::Answers }, 8);
        for (mark, (side, action)) in actions.into_iter().enumerate() {
            match action {
                Action::Step => pair.step(side),
                Action::Flush => drop(pair.ends[side].channel.flush(pair.now)),
                Action::Send(len) if pair.ends[side].up => pair.send(side, vec![mark as u8; len]),
                Action::Send(_) => {}
                Action::Reset => {
                    pair.ends[side].channel.reset();
                    pair.ends[side].up = false;
                }
                Action::Wait => pair.now += Duration::from_millis(5),
            }
        }
        pair.settle();
        (0..2).for_each(|side| pair.send(side, b"last".to_vec()));
        pair.settle();
        let [a, b] = &pair.ends;
        prop_assert!(a.up && b.up);
        prop_assert_eq!((&a.received, &b.received), (&b.sent, &a.sent));
    }

    #[test]
    fn copies_touch_only_their_bytes_mapped_or_not(offset in 0..9000usize, len in 0..9000usize, mappable: bool) {
        let mut pair = Pair::new(Mode::Unreliable, Role::Answers, 8);
        let [a, b] = &mut pair.ends;
        let rights = if mappable { Rights::READ_WRITE } else { Rights::COPY_READ | Rights::COPY_WRITE };
        let export = a.channel.memory_mut().export(18_000, rights).unwrap();
        export.region().fill(0xee);
        let cookies = [export.cookie().part(0, 104), Cookie::new(0, 0), export.cookie().part(104, 18_000)];
        let mut data: Vec<u8> = (0..len).map(|at| (at % 199) as u8).collect();
        b.channel.memory().copy_out(&cookies, offset, Region::from_mut(&mut data)).unwrap();

        let (mut whole, mut back) = (vec![0; 18_000], vec![0; len]);
        export.region().read(0, &mut whole).unwrap();
        prop_assert_eq!(whole, [vec![0xee; offset], data.clone(), vec![0xee; 18_000 - offset - len]].concat());
        b.channel.memory().copy_in(&cookies, offset, Region::from_mut(&mut back)).unwrap();
        prop_assert_eq!(back, data);
        prop_assert_eq!(b.channel.memory().window(export.cookie(), Rights::MAP_READ).is_some(), mappable);
    }
}
