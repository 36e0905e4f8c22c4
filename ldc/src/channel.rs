//! The link on a real pair of queues.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ldoms_hv::{ChannelState, Endpoint, LDC_GROUP, Status, Wake};

use crate::link::{Link, LinkEvent};
use crate::queues::Queues;
use crate::trace::{self, Flow};
use crate::{Config, LinkError, Memory};

/// With this many packets waiting, callers should hold back traffic of their own.
const BUSY_BACKLOG: usize = 256;
/// With this many, we stop reading, so that a peer that takes no replies can cause no more. It is
/// far enough above the other mark that two busy ends never both stop.
const FULL_BACKLOG: usize = 4096;
/// Bounds one call of `next` when the packets add up to no event.
const FETCHES_PER_CALL: usize = 16;
/// A hypervisor does not signal free space, so a blocked sender looks again at growing intervals.
const RETRY_RANGE: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));

/// What happened on a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The handshake is done; messages can be sent.
    Up,
    /// A message has been put in the caller's buffer.
    Message,
    /// Messages in flight are lost, and the handshake starts over.
    Reset(ResetCause),
}

/// Why a channel was reset.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ResetCause {
    /// The peer reset it, or went down.
    #[error("the peer reset the channel")]
    Peer,
    /// We reset it, because the peer broke a rule.
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The provider failed. The channel stays down.
    #[error("a hypercall failed with {0}")]
    Hypercall(Status),
}

/// One end of a Logical Domain Channel.
///
/// Call [`next`](Self::next) until it gives nothing, [`send`](Self::send) as needed, then
/// [`flush`](Self::flush) once, so that a batch costs one hypercall and at most one wake-up.
#[derive(Debug)]
pub struct Channel {
    memory: Memory,
    queues: Queues,
    link: Link,
    events: VecDeque<Event>,
    failed: bool,
    /// We reset the channel and have not looked at it since. No wake-up would remind us.
    must_reopen: bool,
    /// Since when the transmit queue has taken nothing.
    blocked_since: Option<Instant>,
}

impl Channel {
    /// Takes over `endpoint`, which needs [`Config::memory_size`] bytes of real memory.
    pub fn new(mut endpoint: Box<dyn Endpoint>, config: &Config) -> Result<Self, Status> {
        endpoint.set_version(LDC_GROUP, 1, 0)?;
        let mut memory = Memory::new(endpoint, config)?;
        let probe = memory.probe().clone();
        let queues = Queues::new(memory.endpoint_mut(), config, probe)?;
        memory.probe().open();
        let (link, events) = (Link::new(config), VecDeque::new());
        Ok(Self {
            memory,
            queues,
            link,
            events,
            failed: false,
            must_reopen: false,
            blocked_since: None,
        })
    }

    /// Our exports, and the way to the peer's.
    #[inline]
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// As [`memory`](Self::memory), to export or withdraw.
    #[inline]
    pub fn memory_mut(&mut self) -> &mut Memory {
        &mut self.memory
    }

    /// The next event, if there is one now. A message replaces the content of `message`.
    #[inline]
    pub fn next(&mut self, now: Instant, message: &mut Vec<u8>) -> Option<Event> {
        if self.events.is_empty() && !self.failed {
            match self.receive(now, message) {
                Ok(Some(event)) => return Some(event),
                Ok(None) => {}
                Err(cause) => self.fail(cause),
            }
        }
        self.events.pop_front()
    }

    /// Queues the concatenation of `parts` as one message.
    ///
    /// A full queue never fails or drops it: it waits here, so heed
    /// [`has_room`](Self::has_room). On a link that is not up it is lost, as in any reset.
    #[inline]
    pub fn send(&mut self, parts: &[&[u8]]) {
        // With an event pending, the caller still means the link as it was before.
        if self.events.is_empty() {
            self.link.send(parts);
        }
    }

    /// Whether to send more than replies. When it is not so, the peer is behind.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.link.backlog() < BUSY_BACKLOG
    }

    /// Hands the hypervisor all that fits, and says whether anything did.
    #[inline]
    pub fn flush(&mut self, now: Instant) -> bool {
        if self.link.outbox.is_empty() {
            self.blocked_since = None;
            return false;
        }
        let sent = self.transmit(now).unwrap_or_else(|status| {
            self.fail(ResetCause::Hypercall(status));
            false
        });
        self.blocked_since = if sent { None } else { self.blocked_since.or(Some(now)) };
        sent
    }

    /// Resets the channel. The peer sees that; here, no event follows.
    pub fn reset(&mut self) {
        self.memory.probe().report_reset(Flow::Sent);
        self.link.close();
        self.must_reopen = true;
        self.events.retain(|event| matches!(event, Event::Reset(ResetCause::Hypercall(_))));
        if let Err(status) = self.queues.reset(self.memory.endpoint_mut()) {
            self.break_down(status);
        }
    }

    /// Asks for a wake-up. False if there is work already, so the caller must not sleep.
    pub fn arm(&mut self) -> bool {
        if self.failed || !self.events.is_empty() {
            return self.events.is_empty();
        }
        let mut wanted = Wake::empty();
        wanted.set(Wake::PACKETS, self.is_reading());
        wanted.set(Wake::SPACE, !self.link.outbox.is_empty());
        let unread = self.is_reading() && self.queues.has_unread();
        let unflushed = !self.link.outbox.is_empty() && self.blocked_since.is_none();
        !unread && !unflushed && !self.must_reopen && self.memory.endpoint_mut().arm(wanted)
    }

    /// The latest time to call [`next`](Self::next) and [`flush`](Self::flush) again.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let retry =
            self.blocked_since.map(|since| now + (now - since).clamp(RETRY_RANGE.0, RETRY_RANGE.1));
        retry.into_iter().chain(self.link.deadline()).min()
    }

    #[inline]
    fn is_reading(&self) -> bool {
        self.link.outbox.len() < FULL_BACKLOG
    }

    #[inline]
    fn receive(
        &mut self,
        now: Instant,
        message: &mut Vec<u8>,
    ) -> Result<Option<Event>, ResetCause> {
        for _ in 0..FETCHES_PER_CALL {
            if self.is_reading() && !self.queues.has_unread() {
                self.fetch(now).map_err(ResetCause::Hypercall)?;
            }
            if !self.events.is_empty() || !self.is_reading() || !self.queues.has_unread() {
                break;
            }
            while let Some(packet) = self.queues.read() {
                match self.link.receive(&packet, now, message)? {
                    Some(LinkEvent::Message) => return Ok(Some(Event::Message)),
                    Some(LinkEvent::Up) => return Ok(Some(Event::Up)),
                    Some(LinkEvent::Restarted) => {
                        self.memory.probe().forget_handshake();
                        return Ok(Some(Event::Reset(ResetCause::Peer)));
                    }
                    None => {}
                }
            }
        }
        self.link.tick(now)?;
        Ok(None)
    }

    #[inline]
    fn fetch(&mut self, now: Instant) -> Result<(), Status> {
        let (state, fetched) = self.queues.poll_rx(self.memory.endpoint_mut())?;
        self.observe(state, now)?;
        // These came with the news of a reset, so they may be the peer's new opening.
        self.queues.accept(fetched);
        Ok(())
    }

    #[inline]
    fn transmit(&mut self, now: Instant) -> Result<bool, Status> {
        if !self.queues.has_room_for(self.link.outbox.len()) {
            let state = self.queues.poll_tx(self.memory.endpoint_mut())?;
            self.observe(state, now)?;
        }
        let mode = self.link.mode();
        self.queues.write(self.memory.endpoint_mut(), &mut self.link.outbox, mode)
    }

    /// Follows the channel's state. Whichever call sees a reset is the only one that does.
    #[inline]
    fn observe(&mut self, state: ChannelState, now: Instant) -> Result<(), Status> {
        self.must_reopen = false;
        if state != ChannelState::Up && !self.link.is_down() {
            self.memory.probe().report_reset(Flow::Received);
            if self.link.is_up() {
                self.events.push_back(Event::Reset(ResetCause::Peer));
            }
            self.link.close();
            self.queues.discard(self.memory.endpoint_mut())?;
        }
        if state != ChannelState::Down && self.link.is_down() {
            self.link.open(now);
            if self.link.is_up() {
                self.events.push_back(Event::Up);
            }
        }
        Ok(())
    }

    #[cold]
    fn fail(&mut self, cause: ResetCause) {
        match cause {
            ResetCause::Hypercall(Status::EWOULDBLOCK) => {}
            ResetCause::Hypercall(status) => self.break_down(status),
            _ => {
                self.memory.probe().report(Flow::Sent, trace::Event::Failure(&cause));
                self.reset();
                self.events.push_front(Event::Reset(cause));
            }
        }
    }

    fn break_down(&mut self, status: Status) {
        self.link.close();
        self.failed = true;
        self.events.push_back(Event::Reset(ResetCause::Hypercall(status)));
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.memory.probe().close();
    }
}
