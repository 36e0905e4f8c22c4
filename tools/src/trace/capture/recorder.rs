//! Recording this process's channels. The threads that serve them only append to a buffer, and
//! lose records when it is full; a thread of the recorder's own does the writing.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use ldoms_ldc::Role;
use ldoms_ldc::trace::{self, Attachment, Buffers, Event, Flow, Observer, Subject};

use super::payload::Payloads;
use super::{Content, Descriptor, Entry, LINK_TYPE, Side, pcapng};
use crate::cli;

const BUFFER_SIZE: usize = 16 << 20;
/// The writer looks for work this often, so that no one has to wake it.
const WRITE_INTERVAL: Duration = Duration::from_millis(10);

/// What to record.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Selection {
    /// A path, or the end of one. All channels if there is none.
    pub(crate) channel: Option<String>,
    /// Disk data and frames too.
    pub(crate) payloads: bool,
}

impl Selection {
    pub(crate) fn includes(&self, path: &str) -> bool {
        self.channel.as_ref().is_none_or(|wanted| Path::new(path).ends_with(wanted))
    }
}

/// A recording in progress.
pub(crate) struct Recorder {
    attachment: Attachment,
    tape: Arc<Tape>,
    writer: Option<JoinHandle<io::Result<()>>>,
}

impl Recorder {
    /// From here on records are kept, until [`write_to`](Self::write_to) says where they go.
    pub(crate) fn attach(selection: Selection) -> Self {
        let mut buffer = Vec::with_capacity(BUFFER_SIZE);
        pcapng::write_section(&mut buffer);
        let epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let sheet = Sheet { buffer, start: (Instant::now(), epoch), lost: 0 };
        let state = State { sheet, tracks: Vec::new(), open: HashMap::new(), finished: false };
        let tape = Arc::new(Tape { selection, state: Mutex::new(state) });
        Self { attachment: trace::attach(tape.clone()), tape, writer: None }
    }

    pub(crate) fn write_to(&mut self, output: impl Write + Send + 'static) -> io::Result<()> {
        let tape = self.tape.clone();
        self.writer = Some(cli::spawn("recorder", move || tape.drain_into(output))?);
        Ok(())
    }

    /// Whether the output has failed.
    pub(crate) fn is_broken(&self) -> bool {
        self.writer.as_ref().is_some_and(JoinHandle::is_finished)
    }

    /// Writes out what is left, and says how many records were lost in all.
    pub(crate) fn finish(self) -> io::Result<u64> {
        drop(self.attachment);
        let lost = self.tape.state().finish();
        if let Some(writer) = self.writer {
            writer.thread().unpark();
            writer.join().map_err(|_| io::Error::other("the recorder failed"))??;
        }
        Ok(lost)
    }
}

struct Tape {
    selection: Selection,
    state: Mutex<State>,
}

struct State {
    sheet: Sheet,
    /// One for each interface of the file. The connections on a channel follow each other in one.
    tracks: Vec<Track>,
    /// The track of each open channel, by its id.
    open: HashMap<u64, usize>,
    finished: bool,
}

/// The blocks that wait for the writer.
struct Sheet {
    buffer: Vec<u8>,
    start: (Instant, Duration),
    lost: u64,
}

struct Track {
    interface: u32,
    path: String,
    side: Side,
    mode: u8,
    is_open: bool,
    /// Records lost since the last that was kept.
    lost: u64,
    payloads: Payloads,
}

impl Tape {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn drain_into(&self, mut output: impl Write) -> io::Result<()> {
        let mut taken = Vec::with_capacity(BUFFER_SIZE);
        loop {
            let finished = {
                let mut state = self.state();
                std::mem::swap(&mut state.sheet.buffer, &mut taken);
                state.finished
            };
            output.write_all(&taken)?;
            if finished {
                return output.flush();
            } else if taken.len() < BUFFER_SIZE / 8 {
                thread::park_timeout(WRITE_INTERVAL);
            }
            taken.clear();
        }
    }
}

impl Observer for Tape {
    fn observe(&self, channel: &Subject, flow: Flow, event: Event<'_>) {
        if !self.selection.includes(&channel.name) {
            return;
        }
        let state = &mut *self.state();
        if let Event::Opened | Event::Joined = event {
            state.open_track(channel, self.selection.payloads);
        }
        if let Some(&index) = state.open.get(&channel.id) {
            state.tracks[index].observe(&mut state.sheet, flow, event);
        }
        if let Event::Closed = event
            && let Some(index) = state.open.remove(&channel.id)
        {
            state.tracks[index].is_open = false;
        }
    }
}

impl State {
    fn open_track(&mut self, channel: &Subject, with_data: bool) {
        let side = Side::server_if(channel.role == Role::Answers);
        let vacant =
            |track: &Track| !track.is_open && track.side == side && track.path == channel.name;
        let index = self.tracks.iter().position(vacant).unwrap_or_else(|| {
            pcapng::write_interface(&mut self.sheet.buffer, LINK_TYPE, &channel.name);
            self.tracks.push(Track {
                interface: self.tracks.len() as u32,
                path: channel.name.clone(),
                side,
                mode: channel.mode as u8,
                is_open: false,
                lost: 0,
                payloads: Payloads::new(with_data),
            });
            self.tracks.len() - 1
        });
        self.tracks[index].is_open = true;
        self.open.insert(channel.id, index);
    }

    fn finish(&mut self) -> u64 {
        for track in &mut self.tracks {
            track.write_losses(&mut self.sheet);
            if track.is_open {
                track.write(&mut self.sheet, track.entry(track.side, Content::End));
            }
        }
        self.finished = true;
        self.sheet.lost
    }
}

impl Track {
    fn observe(&mut self, sheet: &mut Sheet, flow: Flow, event: Event<'_>) {
        let from = if flow == Flow::Sent { self.side } else { !self.side };
        if let Event::Earlier(message) | Event::Handshake(message) = event {
            self.payloads.learn(from, message);
        }
        if let Event::Handshake(_) = event {
            return;
        } else if sheet.buffer.len() >= BUFFER_SIZE - Payloads::LIMIT * 2 {
            self.payloads.lose_track();
            (self.lost, sheet.lost) = (self.lost + 1, sheet.lost + 1);
            return;
        }
        self.write_losses(sheet);
        self.record(sheet, from, event);
    }

    fn record(&mut self, sheet: &mut Sheet, from: Side, event: Event<'_>) {
        let (mut copy, side, mut blanked) = (Vec::new(), self.side, false);
        let owner = |buffers: Buffers<'_>| if buffers.are_ours() { side } else { !side };
        let content = match event {
            Event::Packet(packet) => {
                blanked = self.payloads.blank_frame(from, self.mode, packet, &mut copy);
                Content::Packet(if blanked { &copy } else { packet })
            }
            Event::Descriptor { ring, index, bytes, buffers } => {
                let owner = owner(buffers);
                let bytes = self.payloads.of_ring((owner, ring), bytes, buffers, &mut copy);
                Content::Ring(Descriptor { owner, ring, index, bytes, payload: &copy })
            }
            Event::InBand { bytes, buffers } => {
                let owner = owner(buffers);
                self.payloads.of_in_band(owner == from, bytes, buffers, &mut copy);
                if copy.is_empty() {
                    return;
                }
                Content::InBand(Descriptor { owner, ring: 0, index: 0, bytes, payload: &copy })
            }
            Event::Failure(cause) => {
                copy = cause.to_string().into_bytes();
                Content::Failure(&copy)
            }
            Event::Earlier(message) => Content::Message(message),
            Event::Opened => Content::Opened,
            Event::Joined => Content::Joined,
            Event::Reset => Content::Reset,
            Event::Closed => Content::Closed,
            _ => return,
        };
        self.write(sheet, Entry { blanked, ..self.entry(from, content) });
    }

    fn write_losses(&mut self, sheet: &mut Sheet) {
        if let lost @ 1.. = std::mem::take(&mut self.lost) {
            self.write(sheet, self.entry(self.side, Content::Lost(lost)));
        }
    }

    fn entry<'a>(&self, from: Side, content: Content<'a>) -> Entry<'a> {
        Entry { from, seen_at: self.side, mode: self.mode, blanked: false, content }
    }

    fn write(&self, sheet: &mut Sheet, entry: Entry<'_>) {
        let time = (sheet.start.1 + sheet.start.0.elapsed()).as_nanos() as u64;
        let outbound = entry.from == self.side;
        pcapng::write_packet(&mut sheet.buffer, self.interface, time, outbound, |out| {
            entry.write(out)
        });
    }
}
