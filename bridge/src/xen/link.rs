//! One connection to a frontend: its rings, their event channels, and its memory.

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use ldoms_vio::LogLimit;
use ldoms_vio::reactor::{Activity, Context, Sleep};

use super::hypervisor::{DomainId, EventChannel, Hypervisor, Port};
use super::memory::Memory;
use super::ring::Ring;
use super::status::{Connection, Counters};

/// The most requests that one queue starts in one poll.
const BATCH: usize = 32;
/// Room for a slot of any protocol.
const LARGEST_SLOT: usize = 256;
/// How many signals in a row may bring no request, and how long each further one is then masked.
const FREE_SIGNALS: u32 = 16;
const PENALTY: Duration = Duration::from_millis(10);

/// What a frontend has asked for, within the limits that we offered.
#[derive(Debug)]
pub(super) struct Layout {
    /// The pages of each ring, and its port.
    pub(super) queues: Vec<(Vec<u32>, Port)>,
    pub(super) slot_size: usize,
    /// How many data pages may stay mapped.
    pub(super) persistent_grants: usize,
}

/// What became of a request that was offered to a protocol.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Intake {
    /// It has been answered, or will be.
    Taken,
    /// Offer it again after the next response, and nothing else before it.
    Later,
}

struct Queue {
    ring: Ring,
    channel: Box<dyn EventChannel>,
    masked_until: Option<Instant>,
    signals_since_request: u32,
}

impl Queue {
    fn arm(&mut self, cx: &mut Context) -> Sleep {
        if cx.is_readable(self.channel.as_fd()) {
            cx.drained(self.channel.as_fd());
            if self.channel.take() {
                self.signals_since_request = self.signals_since_request.saturating_add(1);
                let storm = self.signals_since_request > FREE_SIGNALS;
                self.masked_until = Some(cx.now() + if storm { PENALTY } else { Duration::ZERO });
            }
        }
        if self.masked_until.take_if(|until| *until <= cx.now()).is_some() {
            self.channel.unmask();
        }
        if self.ring.arm() { self.masked_until.into() } else { Sleep::No }
    }
}

pub(super) struct Link {
    pub(super) memory: Memory,
    pub(super) counters: Counters,
    name: String,
    queues: Vec<Queue>,
    ring_pages: usize,
    /// The queue that is served first.
    turn: usize,
    /// A request waits for another to finish.
    stalled: bool,
    watched: bool,
    log: LogLimit,
}

impl Link {
    pub(super) fn connect(
        hypervisor: &dyn Hypervisor,
        guest: DomainId,
        name: &str,
        layout: &Layout,
        resuming: bool,
    ) -> io::Result<Self> {
        let mut grants = hypervisor.grants(guest)?;
        let mut queues = Vec::new();
        for (pages, port) in &layout.queues {
            let failed = |what| move |error| io::Error::other(format!("cannot {what}: {error}"));
            let shared = grants.map(pages).map_err(failed("map the guest's ring"))?;
            let ring =
                Ring::attach(shared, layout.slot_size, resuming).map_err(io::Error::other)?;
            let mut channel =
                hypervisor.bind(guest, *port).map_err(failed("bind the guest's event channel"))?;
            if resuming {
                // Our predecessor may have died between its last response and the signal.
                channel.notify();
            }
            queues.push(Queue { ring, channel, masked_until: None, signals_since_request: 0 });
        }
        Ok(Self {
            memory: Memory::new(grants, layout.persistent_grants)?,
            counters: Counters::default(),
            name: name.to_owned(),
            queues,
            ring_pages: layout.queues.first().map_or(0, |(pages, _)| pages.len()),
            turn: 0,
            stalled: false,
            watched: false,
            log: LogLimit::default(),
        })
    }

    /// Offers `start` a batch of requests, each a private copy. An error is the end of the link.
    pub(super) fn consume(
        &mut self,
        cx: &mut Context,
        mut start: impl FnMut(&mut Self, usize, &[u8]) -> Intake,
    ) -> io::Result<Activity> {
        if !std::mem::replace(&mut self.watched, true) {
            self.queues.iter().try_for_each(|queue| cx.watch(queue.channel.as_fd()))?;
        }
        if self.stalled {
            return Ok(Activity::Idle);
        }
        let (mut activity, mut buffer) = (Activity::Idle, [0; LARGEST_SLOT]);
        for _ in 0..self.queues.len() {
            let queue = self.turn;
            for _ in 0..BATCH {
                let taken = self.queues[queue].ring.take(&mut buffer).map_err(io::Error::other)?;
                let Some(request) = taken else { break };
                if start(self, queue, request) == Intake::Later {
                    self.queues[queue].ring.put_back();
                    self.stalled = true;
                    return Ok(activity);
                }
                self.queues[queue].signals_since_request = 0;
                activity = Activity::Busy;
            }
            self.turn = (queue + 1) % self.queues.len();
        }
        Ok(activity)
    }

    pub(super) fn respond(&mut self, queue: usize, response: &[u8]) {
        self.queues[queue].ring.respond(response);
        self.counters.requests += 1;
        self.stalled = false;
    }

    /// Shows the guest this poll's responses.
    pub(super) fn publish(&mut self) {
        for queue in &mut self.queues {
            if queue.ring.publish() {
                queue.channel.notify();
            }
        }
    }

    pub(super) fn arm(&mut self, cx: &mut Context) -> Sleep {
        let listening = self.queues.iter_mut().filter(|_| !self.stalled);
        listening.map(|queue| queue.arm(cx)).min().unwrap_or(Sleep::Forever)
    }

    /// Counts a request that failed, and logs why.
    pub(super) fn note_failure(&mut self, why: impl Display) {
        self.counters.failures += 1;
        self.log.warn(Instant::now(), &self.name, format_args!("a request failed: {why}"));
    }

    pub(super) fn status(&self) -> Connection {
        Connection {
            queues: self.queues.len(),
            ring_pages: self.ring_pages,
            persistent_grants: self.memory.mapped_pages(),
            counters: self.counters,
        }
    }
}
