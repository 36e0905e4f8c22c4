//! The far end of a VIO channel, played by the input. Unlike `RawPeer`, it never waits, so it can
//! share a thread with the end under test.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use ldoms_hv::emulation::Incoming;
use ldoms_hv::{Endpoint, Region, Rights};
use ldoms_ldc::{Channel, Config, Cookie, Event, Export, Role};
use ldoms_vio::mock::hex56;

use crate::Input;

const SHARED_LEN: usize = 256 << 10;
const GUARDED_LEN: usize = 8192;
const INFO: u8 = 1;
const ACK: u8 = 2;

pub struct Peer {
    channel: Channel,
    /// It runs fast, so that the link's pauses pass.
    clock: Instant,
    /// At cookie 0.
    shared: Export,
    /// Follows `shared`. It is zeros, and may only be read.
    guarded: Export,
    /// The latest requests of the other end.
    requests: VecDeque<Vec<u8>>,
    sequence: u64,
}

impl Peer {
    /// Sends the rest as a message.
    pub const SEND: u8 = 0;
    /// The same, with the next sequence number in it.
    pub const SEND_NUMBERED: u8 = 1;
    /// Writes to our memory: 2 bytes of offset, then the data.
    pub const WRITE: u8 = 2;
    /// Writes to the other end's: 8 bytes of cookie, then the data.
    pub const WRITE_THEIRS: u8 = 3;
    /// Sends the oldest request back as an ACK, distorted by the rest.
    pub const ECHO: u8 = 4;
    pub const RESET: u8 = 5;

    pub fn connect(path: &Path) -> Self {
        let config = config(Role::Opens);
        Self::new(ldoms_hv::connect(path, config.memory_size()).unwrap(), &config)
    }

    pub fn accept(guest: Incoming) -> Self {
        let config = config(Role::Answers);
        Self::new(Box::new(guest.open(config.memory_size()).unwrap()), &config)
    }

    fn new(endpoint: Box<dyn Endpoint>, config: &Config) -> Self {
        let mut channel = Channel::new(endpoint, config).unwrap();
        let shared = channel.memory_mut().export(SHARED_LEN, Rights::READ_WRITE).unwrap();
        let guarded = channel.memory_mut().export(GUARDED_LEN, Rights::READ).unwrap();
        Self {
            channel,
            clock: Instant::now(),
            shared,
            guarded,
            requests: VecDeque::new(),
            sequence: 0,
        }
    }

    /// The step that sends what `text` spells, filled up to 56 bytes.
    pub fn message(kind: u8, text: &str) -> Vec<u8> {
        [vec![kind], hex56(text)].concat()
    }

    /// Takes all that has come, and says whether anything happened.
    pub fn poll(&mut self) -> bool {
        let _ = self.channel.memory_mut().endpoint_mut().take_wakeups();
        self.clock += Duration::from_millis(5);
        let (mut message, mut happened) = (Vec::new(), false);
        while let Some(event) = self.channel.next(self.clock, &mut message) {
            happened = true;
            match event {
                Event::Message if message[1] == INFO => self.requests.push_back(message.clone()),
                Event::Message => {}
                Event::Up | Event::Reset(_) => (self.requests, self.sequence) = Default::default(),
            }
        }
        self.channel.flush(self.clock) || happened
    }

    /// Carries out a step of one of the kinds above.
    pub fn play(&mut self, kind: u8, mut step: Input) {
        match kind {
            Self::SEND => self.send(step.0),
            Self::SEND_NUMBERED => {
                self.sequence += 1;
                let (tag, _) = (step.array::<8>(), step.long());
                self.send(&[&tag, &self.sequence.to_be_bytes(), step.0].concat());
            }
            Self::WRITE => self.shared.region().write(step.short(), step.0).unwrap_or_default(),
            Self::WRITE_THEIRS => self.write_theirs(step.long(), step.0),
            Self::ECHO => {
                if let Some(mut reply) = self.acknowledgement() {
                    step.distort(&mut reply);
                    self.send(&reply);
                }
            }
            _ => {
                self.channel.reset();
                (self.requests, self.sequence) = Default::default();
            }
        }
    }

    /// The oldest request, made into its ACK.
    pub fn acknowledgement(&mut self) -> Option<Vec<u8>> {
        let mut request = self.requests.pop_front()?;
        request[1] = ACK;
        Some(request)
    }

    pub fn send(&mut self, message: &[u8]) {
        self.channel.send(&[message]);
        self.channel.flush(self.clock);
    }

    /// Leaves `bytes` as they are where that is not allowed.
    pub fn read_theirs(&self, address: u64, bytes: &mut [u8]) {
        let cookie = Cookie::new(address, bytes.len() as u64);
        let _ = self.channel.memory().copy_in(&[cookie], 0, Region::from_mut(bytes));
    }

    /// Does nothing where that is not allowed.
    pub fn write_theirs(&self, address: u64, bytes: &[u8]) {
        let cookie = Cookie::new(address, bytes.len().next_multiple_of(8) as u64);
        let _ = self.channel.memory().copy_out(&[cookie], 0, Region::from_mut(&mut bytes.to_vec()));
    }

    /// Checks that the other end has kept to the map table.
    pub fn audit(&self) {
        let guarded = self.guarded.region().get::<[u8; GUARDED_LEN]>(0).unwrap();
        assert!(guarded == [0; GUARDED_LEN], "a page that may only be read was written");
    }
}

fn config(role: Role) -> Config {
    let mut config = Config::new(role);
    (config.export_capacity, config.max_message) = (SHARED_LEN + GUARDED_LEN, 1 << 17);
    config
}
