//! The protocol on one channel: the handshake, then data, again after every reset.

use std::collections::VecDeque;
use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use ldoms_hv::{Endpoint, Status};
use ldoms_ldc::trace::{self, Buffers, Flow};
use ldoms_ldc::{Channel, LinkError};

use crate::handshake::{Handshake, Progress};
use crate::wire::{Body, Message, Subtype};
use crate::{Config, Device, ProtocolError, ResetCause};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// After an error the link is reset, because Linux and OpenBSD would ignore a NACK and hang. But a
/// reset drops what is queued, so first the peer gets this long to read the NACK and start over.
const LINGER: Duration = Duration::from_secs(1);
/// Messages kept from a network peer that does not wait for the end of the handshake.
const MAX_EARLY: usize = 64;

/// What happened on a [`Port`](crate::Port).
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The handshake is complete.
    Ready,
    /// The session, if there was one, is over, and all its exports are withdrawn.
    Reset(ResetCause),
    /// A message of this session that is no part of the handshake.
    Message(Subtype, Body<'a>),
    /// The port dealt with something itself. Counting these keeps a batch bounded.
    Handled,
}

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) channel: Channel,
    pub(crate) handshake: Handshake,
    /// When to give up on the handshake.
    timeout: Option<Instant>,
    /// When to reset the link, after an error.
    linger: Option<Instant>,
    /// An error that the owner has yet to hear of.
    failure: Option<ProtocolError>,
    early: VecDeque<Vec<u8>>,
    last_sent: u64,
    last_received: Option<u64>,
}

impl Session {
    pub(crate) fn new(endpoint: Box<dyn Endpoint>, config: &Config) -> Result<Self, Status> {
        Ok(Self {
            channel: Channel::new(endpoint, &config.link)?,
            handshake: Handshake::new(config, RandomState::new().hash_one(()) as u32),
            timeout: None,
            linger: None,
            failure: None,
            early: VecDeque::new(),
            last_sent: 0,
            last_received: None,
        })
    }

    #[inline]
    pub(crate) fn next<'a>(
        &mut self,
        now: Instant,
        device: &mut dyn Device,
        buffer: &'a mut Vec<u8>,
    ) -> Option<Event<'a>> {
        if let Some(error) = self.failure.take() {
            return Some(Event::Reset(error.into()));
        }
        if self.handshake.completed().is_some()
            && let Some(message) = self.early.pop_front()
        {
            *buffer = message;
        } else {
            match self.channel.next(now, buffer) {
                Some(ldoms_ldc::Event::Message) => {}
                Some(ldoms_ldc::Event::Up) => return Some(self.start(now)),
                Some(ldoms_ldc::Event::Reset(cause)) => {
                    if cause == LinkError::MissedReset.into() {
                        self.handshake.peer_missed_reset();
                    }
                    self.forget();
                    return Some(Event::Reset(cause.into()));
                }
                None => return self.check_timers(now),
            }
        }
        Some(self.receive(buffer, device).unwrap_or_else(|error| {
            self.fail(now, error);
            Event::Handled
        }))
    }

    #[inline]
    pub(crate) fn send(&mut self, subtype: Subtype, body: Body<'_>) {
        self.report_in_band(Flow::Sent, subtype, &body);
        Message { subtype, sid: self.handshake.sid(), body }.emit(|parts| self.channel.send(parts));
    }

    #[inline]
    pub(crate) fn next_sequence(&mut self) -> u64 {
        self.last_sent = self.last_sent.wrapping_add(1);
        self.last_sent
    }

    pub(crate) fn send_handshake_messages(&mut self) {
        for (subtype, sid, body) in self.handshake.outbox.drain(..) {
            let message = Message { subtype, sid, body }.to_vec();
            self.channel.memory().probe().report_handshake(Flow::Sent, &message);
            self.channel.send(&[&message]);
        }
    }

    /// Ends the session. The next event says so.
    #[cold]
    pub(crate) fn fail(&mut self, now: Instant, error: ProtocolError) {
        self.report_failure(&error);
        let linger = self.linger.unwrap_or(now + LINGER);
        self.forget();
        (self.linger, self.failure) = (Some(linger), Some(error));
    }

    /// Tells observers why the session ends.
    pub(crate) fn report_failure(&self, cause: &dyn Display) {
        self.channel.memory().probe().report(Flow::Sent, trace::Event::Failure(cause));
    }

    #[inline]
    fn report_in_band(&self, flow: Flow, subtype: Subtype, body: &Body<'_>) {
        if let Body::InBand { descriptor, .. } = body {
            let memory = self.channel.memory();
            let we_asked = (flow == Flow::Sent) == (subtype == Subtype::Info);
            let buffers =
                if we_asked { memory.probe().buffers() } else { Buffers::of_peer(memory) };
            memory.probe().report(flow, trace::Event::InBand { bytes: descriptor, buffers });
        }
    }

    /// False if there is work already.
    pub(crate) fn arm(&mut self) -> bool {
        let replays = self.handshake.completed().is_some() && !self.early.is_empty();
        self.failure.is_none() && !replays && self.channel.arm()
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        [self.timeout, self.linger, self.channel.deadline(now)].into_iter().flatten().min()
    }

    fn start(&mut self, now: Instant) -> Event<'static> {
        // A link that has just come up has had its reset.
        self.linger = None;
        self.handshake.start();
        self.send_handshake_messages();
        self.timeout = self.handshake.leads().then(|| now + HANDSHAKE_TIMEOUT);
        Event::Handled
    }

    fn forget(&mut self) {
        self.handshake.forget();
        (self.timeout, self.linger) = (None, None);
        self.forget_data();
    }

    fn forget_data(&mut self) {
        self.channel.memory_mut().withdraw_all();
        self.early.clear();
        (self.last_sent, self.last_received) = (0, None);
    }

    #[inline]
    fn check_timers(&mut self, now: Instant) -> Option<Event<'static>> {
        if self.timeout.is_some_and(|time| time <= now) {
            self.fail(now, ProtocolError::Timeout);
        } else if self.linger.is_some_and(|time| time <= now) {
            self.forget();
            self.channel.reset();
        } else {
            return None;
        }
        Some(Event::Handled)
    }

    #[inline]
    fn receive<'a>(
        &mut self,
        bytes: &'a [u8],
        device: &mut dyn Device,
    ) -> Result<Event<'a>, ProtocolError> {
        let message = Message::parse(bytes)?;
        if let Body::Version(..)
        | Body::Attributes(_)
        | Body::Register(..)
        | Body::Unregister(_)
        | Body::Rdx = message.body
        {
            self.channel.memory().probe().report_handshake(Flow::Received, bytes);
            return self.shake_hands(message, device);
        }
        if !self.handshake.owns(&message) {
            return Ok(Event::Handled);
        }
        if self.handshake.completed().is_none() {
            return self.receive_early(bytes, message).map(|()| Event::Handled);
        }
        self.check_sequence(&message)?;
        self.report_in_band(Flow::Received, message.subtype, &message.body);
        Ok(Event::Message(message.subtype, message.body))
    }

    #[cold]
    fn shake_hands(
        &mut self,
        message: Message<'_>,
        device: &mut dyn Device,
    ) -> Result<Event<'static>, ProtocolError> {
        if self.linger.is_some() && self.handshake.leads() {
            // Our reset is coming, and would end a new session behind the device's back.
            return Ok(Event::Handled);
        }
        let progress = self.handshake.receive(message, device, self.channel.memory_mut());
        self.send_handshake_messages();
        if self.handshake.has_begun() && !self.handshake.leads() {
            // The peer has started over by itself.
            self.linger = None;
        }
        Ok(match progress? {
            Progress::Continues => Event::Handled,
            Progress::Completed => {
                (self.timeout, self.linger) = (None, None);
                Event::Ready
            }
            Progress::Restarted => {
                self.forget_data();
                Event::Reset(ResetCause::Restart)
            }
        })
    }

    #[cold]
    fn receive_early(&mut self, bytes: &[u8], message: Message<'_>) -> Result<(), ProtocolError> {
        // Linux sends after either RDX, and would not repeat a ring's trigger.
        if self.handshake.is_symmetric() && self.early.len() < MAX_EARLY {
            self.early.push_back(bytes.to_vec());
        } else if message.subtype == Subtype::Info {
            self.send(Subtype::Nack, message.body);
            return Err(ProtocolError::OutOfTurn("data"));
        }
        Ok(())
    }

    /// Only disk clients are held to their numbers, and not in-band, where OpenBoot leaves gaps.
    #[inline]
    fn check_sequence(&mut self, message: &Message<'_>) -> Result<(), ProtocolError> {
        let got = match (message.subtype, &message.body) {
            (Subtype::Info, Body::Ring(data)) => data.sequence,
            (Subtype::Info, Body::Packet { sequence, .. }) => *sequence,
            _ => return Ok(()),
        };
        let expected = self.last_received.replace(got).map_or(got, |last| last.wrapping_add(1));
        if got == expected || self.handshake.is_symmetric() {
            return Ok(());
        }
        self.send(Subtype::Nack, message.body.clone());
        Err(ProtocolError::Sequence { expected, got })
    }
}

#[cfg(test)]
mod tests;
