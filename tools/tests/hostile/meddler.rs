//! Sits in the middle of a channel, keeps both ends' memory, and rewrites it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use crate::common::Random;
use crate::wire::Socket;

const PAGE: u64 = 8192;
const TX_QUEUE: u64 = 8;
const MAP_TABLE: u64 = 32;
const TX_SENT: u64 = 128;
const CONTROL_WORDS: [u64; 8] = [0, TX_QUEUE, 16, 24, MAP_TABLE, TX_SENT, 256, 384];

pub(crate) struct Meddler {
    listener: Arc<Socket>,
    ends: Arc<[Mutex<Option<End>>; 2]>,
    relay: Option<JoinHandle<()>>,
}

/// What one end's hello gave.
struct End {
    base: u64,
    memory: File,
    control: File,
}

impl Meddler {
    /// Passes each guest that comes to `channel` on to `server`.
    pub(crate) fn between(channel: &Path, server: &Path) -> Self {
        let (listener, ends) = (Arc::new(Socket::listen(channel)), Arc::<[_; 2]>::default());
        let (guests, seen, server) = (listener.clone(), ends.clone(), server.to_owned());
        let relay = thread::spawn(move || {
            while let Some(guest) = guests.accept() {
                let server = Socket::connect(&server);
                thread::scope(|scope| {
                    scope.spawn(|| relay(&guest, &server, &seen[0]));
                    relay(&server, &guest, &seen[1]);
                });
            }
        });
        Self { listener, ends, relay: Some(relay) }
    }

    /// Changes one word of either end, if it can find one.
    pub(crate) fn meddle(&self, random: &mut Random) -> bool {
        let end = self.ends[random.below(2) as usize].lock().unwrap();
        let Some((file, at)) = end.as_ref().and_then(|end| end.choose(random)) else {
            return false;
        };
        let old = word(file, at);
        let new = match random.below(6) {
            0 => 0,
            1 => u64::MAX,
            2 => random.next(),
            3 => old.wrapping_add(random.below(600)),
            4 => old.wrapping_sub(random.below(600)),
            _ => old ^ 1 << random.below(64),
        };
        file.write_all_at(&new.to_be_bytes(), at).is_ok()
    }
}

impl Drop for Meddler {
    fn drop(&mut self) {
        self.listener.shut_down();
        let _ = self.relay.take().filter(|_| !thread::panicking()).map(JoinHandle::join);
    }
}

fn relay(from: &Socket, to: &Socket, seen: &Mutex<Option<End>>) {
    while let Some((bytes, files)) = from.receive().filter(|(bytes, files)| to.send(bytes, files)) {
        if let Ok([memory, control]) = <[File; 2]>::try_from(files) {
            let base = u64::from_be_bytes(*bytes[8..].first_chunk().unwrap());
            *seen.lock().unwrap() = Some(End { base, memory, control });
        }
    }
    from.shut_down();
    to.shut_down();
}

fn word(file: &File, at: u64) -> u64 {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, at).map_or(0, |()| u64::from_be_bytes(bytes))
}

impl End {
    /// Where a table starts in the memory, and how many entries it has.
    fn table(&self, field: u64) -> Option<(u64, u64)> {
        let word = word(&self.control, field);
        Some((
            (word & !63).checked_sub(self.base)?,
            1 << (word & 63).checked_sub(1).filter(|order| *order < 16)?,
        ))
    }

    fn choose(&self, random: &mut Random) -> Option<(&File, u64)> {
        let at = match random.below(32) {
            0 => return Some((&self.control, CONTROL_WORDS[random.below(8) as usize])),
            // A packet that has just been sent.
            1..=4 => {
                let (queue, slots) = self.table(TX_QUEUE)?;
                queue
                    + word(&self.control, TX_SENT).wrapping_sub(1 + random.below(4)) % slots * 64
                    + random.below(8) * 8
            }
            // A map entry, which withdraws or moves a page that is in use.
            5 => self.busy_page(random)?.0,
            _ => self.busy_page(random)?.1 + random.below(512) * 8,
        };
        (at < self.memory.metadata().ok()?.len()).then_some((&self.memory, at))
    }

    /// The place of a map entry and of its page. Rings are exported first or last.
    fn busy_page(&self, random: &mut Random) -> Option<(u64, u64)> {
        let (table, entries) = self.table(MAP_TABLE)?;
        let mut bytes = vec![0; entries as usize * 16];
        self.memory.read_exact_at(&mut bytes, table).ok()?;
        let last = bytes.as_chunks::<16>().0.iter().rposition(|entry| *entry != [0; 16])? as u64;
        let entry = table + 16 * if random.below(2) == 0 { last } else { random.below(8) };
        Some((entry, (word(&self.memory, entry) & ((1 << 56) - PAGE)).checked_sub(self.base)?))
    }
}
