//! One client, from the greeting until its last request has left the disk.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use ldoms_vdisk::nbd::wire::{
    MAX_OPTION, MAX_PAYLOAD, OptionHeader, Reply, RequestHeader, command, errno, magic,
};
use ldoms_vdisk::nbd::{Stream, malformed};
use ldoms_vdisk::{Buffers, Completion};
use ldoms_vio::reactor::{Activity, Context};
use zerocopy::IntoBytes;
use zerocopy::big_endian::U32;

use super::negotiate::{self, Next, Offer};
use super::pool::Pool;
use super::{Counters, Export, MAX_CONNECTIONS, translate};

/// How many requests may be with the disk, or have replies that the client has not taken.
const DEPTH: usize = 256;
/// How long a client has to choose the export.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(30);
/// How long it has to take its last replies.
const FAREWELL_PATIENCE: Duration = Duration::from_secs(5);

/// What we wait for. At the end, that is the last completions, and the client to take its replies.
#[derive(Debug)]
enum Phase {
    Flags { until: Instant },
    Option { until: Instant, padded: bool },
    Request,
    End { until: Instant },
}

#[derive(Debug)]
struct Job {
    asked: RequestHeader,
    data: Buffers,
}

#[derive(Debug)]
pub(super) struct Connection {
    stream: Stream,
    peer: String,
    phase: Phase,
    pool: Pool,
    /// The write whose data is coming, and the part of its buffers still to fill.
    filling: Option<(Job, Buffers)>,
    next_tag: u64,
    /// What the disk has, by tag.
    jobs: HashMap<u64, Job>,
    /// The buffers of each reply that may be unsent, oldest first.
    replies: VecDeque<Buffers>,
}

impl Connection {
    pub(super) fn new(
        socket: OwnedFd,
        peer: String,
        place: usize,
        now: Instant,
    ) -> io::Result<Self> {
        let mut stream = Stream::new(socket);
        stream.queue(negotiate::greeting().as_bytes(), Buffers::new());
        Ok(Self {
            stream,
            peer,
            phase: Phase::Flags { until: now + HANDSHAKE_PATIENCE },
            pool: Pool::new()?,
            filling: None,
            next_tag: place as u64,
            jobs: HashMap::new(),
            replies: VecDeque::new(),
        })
    }

    /// Takes no more input.
    pub(super) fn end(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::End { .. }) {
            self.phase = Phase::End { until: now + FAREWELL_PATIENCE };
        }
    }

    /// When the connection is over, unless the client acts first.
    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Flags { until } | Phase::Option { until, .. } => Some(until),
            Phase::End { until } if self.jobs.is_empty() => Some(until),
            _ => None,
        }
    }

    /// Whether to close it. A client that sees it close knows that no write of its can still land.
    pub(super) fn is_over(&self, now: Instant) -> bool {
        let has_said_all = matches!(self.phase, Phase::End { .. }) && self.stream.unsent() == 0;
        self.deadline().is_some_and(|deadline| has_said_all || now >= deadline)
    }

    /// Takes the input that there is room for.
    pub(super) fn receive(&mut self, cx: &mut Context, export: &mut Export) -> Activity {
        let mut activity = Activity::Idle;
        loop {
            match self.step(cx, export) {
                Ok(true) => activity = Activity::Busy,
                Ok(false) => return activity,
                Err(error) => {
                    if error.kind() == ErrorKind::InvalidData {
                        export.log.warn(
                            cx.now(),
                            &self.peer,
                            format_args!("disconnected: {error}"),
                        );
                    }
                    self.end(cx.now());
                }
            }
        }
    }

    /// Says whether it got anywhere.
    fn step(&mut self, cx: &mut Context, export: &mut Export) -> io::Result<bool> {
        match self.phase {
            Phase::Flags { until } => {
                let Some(flags) = self.stream.peek::<U32>(cx)? else { return Ok(false) };
                self.stream.skip(size_of::<U32>());
                self.phase =
                    Phase::Option { until, padded: negotiate::wants_padding(flags.get())? };
                Ok(true)
            }
            Phase::Option { padded, .. } if self.stream.unsent() == 0 => {
                let (disk, name) = (export.disk.properties(), export.name.as_deref());
                self.take_option(cx, &Offer { disk, name, padded })
            }
            Phase::Request if self.filling.is_some() => self.take_payload(cx, export),
            Phase::Request if self.jobs.len() + self.replies.len() < DEPTH => {
                self.take_request(cx, export)
            }
            Phase::Option { .. } | Phase::Request | Phase::End { .. } => Ok(false),
        }
    }

    fn take_option(&mut self, cx: &mut Context, offer: &Offer) -> io::Result<bool> {
        let Some(header) = self.stream.peek::<OptionHeader>(cx)? else { return Ok(false) };
        if header.magic != magic::OPTION || header.len.get() as usize > MAX_OPTION {
            return Err(malformed("an option has the wrong magic number, or is too long"));
        }
        let len = size_of::<OptionHeader>() + header.len.get() as usize;
        let Some(bytes) = self.stream.peek_bytes(cx, len)? else { return Ok(false) };
        let (answer, next) =
            offer.answer(header.option.get(), &bytes[size_of::<OptionHeader>()..])?;
        self.stream.skip(len);
        self.stream.queue(&answer, Buffers::new());
        match next {
            Next::Option => {}
            Next::Requests => self.phase = Phase::Request,
            Next::End => self.end(cx.now()),
        }
        Ok(true)
    }

    fn take_request(&mut self, cx: &mut Context, export: &mut Export) -> io::Result<bool> {
        let Some(asked) = self.stream.peek::<RequestHeader>(cx)? else { return Ok(false) };
        if asked.magic != magic::REQUEST {
            return Err(malformed("a request has the wrong magic number"));
        }
        let len = match (asked.command.get(), asked.len.get()) {
            (command::READ | command::WRITE, len @ ..=MAX_PAYLOAD) => len as usize,
            (command::WRITE, len) => {
                return Err(malformed(format!("a write has {len} bytes; the limit is 32 MiB")));
            }
            _ => 0,
        };
        let Some(data) = self.pool.take(len) else { return Ok(false) };
        self.stream.skip(size_of::<RequestHeader>());
        match asked.command.get() {
            command::DISC => self.end(cx.now()),
            command::WRITE => self.filling = Some((Job { asked, data: data.clone() }, data)),
            _ => self.submit(Job { asked, data }, export),
        }
        Ok(true)
    }

    fn take_payload(&mut self, cx: &mut Context, export: &mut Export) -> io::Result<bool> {
        let Some((_, rest)) = &mut self.filling else { return Ok(false) };
        let is_full = self.stream.receive(cx, rest)?;
        if let Some((job, _)) = self.filling.take_if(|_| is_full) {
            self.submit(job, export);
        }
        Ok(is_full)
    }

    fn submit(&mut self, job: Job, export: &mut Export) {
        let Some(request) = translate::request(self.next_tag, &job.asked, job.data.clone()) else {
            return self.reply(job, errno::EINVAL, &mut export.counters);
        };
        self.jobs.insert(self.next_tag, job);
        self.next_tag += MAX_CONNECTIONS as u64;
        export.disk.submit(request);
    }

    pub(super) fn complete(&mut self, now: Instant, done: Completion, export: &mut Export) {
        let job = self.jobs.remove(&done.tag).expect("the disk completes each request once");
        let error = done.result.err().map_or(0, |error| {
            let RequestHeader { command, len, offset, .. } = job.asked;
            let what = format_args!("command {command} on {len} bytes at {offset} failed: {error}");
            export.log.warn(now, &self.peer, what);
            translate::error(&job.asked, &error)
        });
        self.reply(job, error, &mut export.counters);
        // The time that the disk took is not the client's.
        if let Phase::End { until } = &mut self.phase {
            *until = now + FAREWELL_PATIENCE;
        }
    }

    fn reply(&mut self, Job { asked, data }: Job, error: u32, counters: &mut Counters) {
        counters.requests += 1;
        match asked.command.get() {
            _ if error != 0 => counters.errors += 1,
            command::READ => counters.bytes_read += u64::from(asked.len.get()),
            command::WRITE => counters.bytes_written += u64::from(asked.len.get()),
            _ => {}
        }
        let reply = Reply { magic: magic::REPLY.into(), error: error.into(), cookie: asked.cookie };
        let has_data = asked.command == command::READ && error == 0;
        self.stream.queue(reply.as_bytes(), if has_data { data.clone() } else { Buffers::new() });
        self.replies.push_back(data);
    }

    pub(super) fn send(&mut self, cx: &mut Context) -> Activity {
        let activity = self.stream.send(cx).unwrap_or_else(|_| {
            self.phase = Phase::End { until: cx.now() };
            Activity::Idle
        });
        let sent = self.replies.len().saturating_sub(self.stream.unsent());
        self.replies.drain(..sent).for_each(|data| self.pool.give_back(&data));
        activity
    }
}
