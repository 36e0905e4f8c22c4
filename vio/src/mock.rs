//! A peer for tests, which sends and expects literal bytes. It is no stable interface.

use std::path::Path;
use std::time::{Duration, Instant};

use ldoms_hv::emulation::{self, Listener};
use ldoms_hv::{Endpoint, Rights};
use ldoms_ldc::{Channel, Config, Event, Export, Role};

const PATIENCE: Duration = Duration::from_secs(60);

/// The bytes that hexadecimal `text` spells. Spaces are ignored.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u32> = text
        .split_whitespace()
        .flat_map(str::chars)
        .map(|digit| digit.to_digit(16).expect("a hex digit"))
        .collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

/// As [`hex`], filled up with zeros to the 56 bytes of most messages.
pub fn hex56(text: &str) -> Vec<u8> {
    let mut bytes = hex(text);
    bytes.resize(bytes.len().max(56), 0);
    bytes
}

fn config(role: Role) -> Config {
    let mut config = Config::new(role);
    (config.export_capacity, config.max_message) = (64 << 20, 1 << 17);
    config
}

/// The two ends of a link that has not been polled yet.
pub fn channel_pair() -> [Channel; 2] {
    let (a, b) = emulation::pair(config(Role::Opens).memory_size()).expect("a channel");
    [(a, Role::Opens), (b, Role::Answers)]
        .map(|(end, role)| Channel::new(Box::new(end), &config(role)).expect("a link"))
}

/// Waits for `attempt` to give something, and fails the test if that takes a minute.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(start.elapsed() < PATIENCE, "waited in vain");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// A link whose VIO messages the test writes itself. The other end must run on another thread.
#[derive(Debug)]
pub struct RawPeer {
    /// The link underneath.
    pub channel: Channel,
}

impl RawPeer {
    /// Connects to a service, and brings the link up.
    pub fn connect(path: &Path) -> Self {
        let config = config(Role::Opens);
        Self::up(ldoms_hv::connect(path, config.memory_size()).expect("a server"), &config)
    }

    /// Waits for a guest, and brings the link up.
    pub fn accept(listener: &Listener) -> Self {
        let (guest, config) =
            (eventually(|| listener.accept().expect("a listener")), config(Role::Answers));
        Self::up(Box::new(guest.open(config.memory_size()).expect("memory")), &config)
    }

    fn up(endpoint: Box<dyn Endpoint>, config: &Config) -> Self {
        let mut peer = Self { channel: Channel::new(endpoint, config).expect("a link") };
        peer.await_link();
        peer
    }

    /// Waits for the link to come up, as it does again after a reset.
    #[track_caller]
    pub fn await_link(&mut self) {
        eventually(|| self.poll(&mut Vec::new()).filter(|event| *event == Event::Up));
    }

    /// Sends one message.
    pub fn send(&mut self, message: &[u8]) {
        self.channel.send(&[message]);
        self.channel.flush(Instant::now());
    }

    /// Waits for the next message.
    #[track_caller]
    pub fn receive(&mut self) -> Vec<u8> {
        let mut message = Vec::new();
        assert_eq!(eventually(|| self.poll(&mut message)), Event::Message);
        message
    }

    /// The next message, if one is here.
    pub fn try_receive(&mut self) -> Option<Vec<u8>> {
        let mut message = Vec::new();
        (self.poll(&mut message)? == Event::Message).then_some(message)
    }

    /// Sends one message and waits for the next.
    #[track_caller]
    pub fn exchange(&mut self, message: &[u8]) -> Vec<u8> {
        self.send(message);
        self.receive()
    }

    /// Waits for the other end to reset the link or leave, and gives the messages before that.
    #[track_caller]
    pub fn await_reset(&mut self) -> Vec<Vec<u8>> {
        let mut messages = Vec::new();
        loop {
            let mut message = Vec::new();
            match eventually(|| self.poll(&mut message)) {
                Event::Reset(_) => return messages,
                _ => messages.push(message),
            }
        }
    }

    /// Exports `len` zeroed bytes.
    pub fn export(&mut self, len: usize, rights: Rights) -> Export {
        let export = self.channel.memory_mut().export(len, rights).expect("room to export");
        export.region().fill(0);
        export
    }

    fn poll(&mut self, message: &mut Vec<u8>) -> Option<Event> {
        // A hang-up shows as a reset too.
        let _ = self.channel.memory_mut().endpoint_mut().take_wakeups();
        let event = self.channel.next(Instant::now(), message);
        self.channel.flush(Instant::now());
        event
    }
}
