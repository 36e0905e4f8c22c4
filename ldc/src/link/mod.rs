//! The link protocol as a state machine: packets and the time go in, packets and events come out.

mod handshake;
mod transfer;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use handshake::Handshake;
use transfer::Transfer;
use zerocopy::IntoBytes;

use crate::packet::{Content, Packet};
use crate::{Config, Mode, Role};

/// Lets the peer notice a reset, and drop its stale packets, before we open again.
const REOPEN_PAUSE: Duration = Duration::from_millis(5);
/// How long a service waits for the peer's opening before it leads its own. Linux opens only once,
/// and not at all after a reset that it has missed.
const OPENING_PATIENCE: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// A rule of the link protocol that the peer broke. The channel is reset.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// It does not speak version 1.
    #[error("the peer does not speak LDC version 1")]
    Version,
    /// It uses another mode, whose number this is.
    #[error("the peer uses LDC mode {0}, which is not ours")]
    Mode(u8),
    /// It refused a packet of ours.
    #[error("the peer refused an LDC packet")]
    Refused,
    /// It took our opening for a misnumbered packet, so for it the old link is still up.
    #[error("the peer missed the last reset of the channel")]
    MissedReset,
    /// It stopped answering.
    #[error("the peer did not finish the LDC handshake")]
    Timeout,
    /// A packet was lost or repeated. No implementation retransmits.
    #[error("LDC packet {got} came where {expected} was due")]
    Sequence {
        /// The id that was due.
        expected: u32,
        /// The id that came.
        got: u32,
    },
    /// A packet claims this many bytes, more than it holds.
    #[error("an LDC packet claims to hold {0} bytes")]
    PacketLength(u8),
    /// A message is longer than this limit.
    #[error("an LDC message is longer than {0} bytes")]
    MessageLength(usize),
    /// It acknowledged this id, which we never sent.
    #[error("the peer acknowledged LDC packet {0}, which was never sent")]
    Acknowledgement(u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LinkEvent {
    Up,
    /// The peer began a new handshake on a link that was up.
    Restarted,
    Message,
}

#[derive(Debug)]
enum State {
    Down,
    Opening(Handshake),
    Up(Transfer),
}

#[derive(Debug)]
pub(crate) struct Link {
    config: Config,
    state: State,
    has_been_open: bool,
    /// Packets for the transmit queue.
    pub(crate) outbox: VecDeque<Packet>,
}

impl Link {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            state: State::Down,
            has_been_open: false,
            outbox: VecDeque::new(),
        }
    }

    pub(crate) fn mode(&self) -> Mode {
        self.config.mode
    }

    #[inline]
    pub(crate) fn is_down(&self) -> bool {
        matches!(self.state, State::Down)
    }

    #[inline]
    pub(crate) fn is_up(&self) -> bool {
        matches!(self.state, State::Up(_))
    }

    /// Packets that wait, for the queue or for the reliable mode's window.
    #[inline]
    pub(crate) fn backlog(&self) -> usize {
        self.outbox.len() + if let State::Up(transfer) = &self.state { transfer.held() } else { 0 }
    }

    /// The peer has a receive queue. A raw link is up at once.
    pub(crate) fn open(&mut self, now: Instant) {
        let pause = if self.has_been_open { REOPEN_PAUSE } else { Duration::ZERO };
        self.has_been_open = true;
        self.state = match (self.config.mode, self.config.role) {
            (Mode::Raw, _) => State::Up(Transfer::new(0, 0)),
            (_, Role::Opens) => {
                State::Opening(Handshake::opening(now + pause, now + HANDSHAKE_TIMEOUT))
            }
            (_, Role::Answers) => State::Opening(Handshake::waiting(now + OPENING_PATIENCE)),
        };
    }

    pub(crate) fn close(&mut self) {
        self.state = State::Down;
        self.outbox.clear();
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        if let State::Opening(handshake) = &self.state { handshake.deadline() } else { None }
    }

    #[inline]
    pub(crate) fn tick(&mut self, now: Instant) -> Result<(), LinkError> {
        match &mut self.state {
            State::Opening(handshake) => handshake.tick(now, &mut self.outbox),
            _ => Ok(()),
        }
    }

    /// Takes one packet. With [`LinkEvent::Message`], the message is in `message`.
    #[inline]
    pub(crate) fn receive(
        &mut self,
        packet: &Packet,
        now: Instant,
        message: &mut Vec<u8>,
    ) -> Result<Option<LinkEvent>, LinkError> {
        let mode = self.config.mode;
        match (&mut self.state, packet.content(mode)) {
            (State::Down, _) => Ok(None),
            _ if mode == Mode::Raw => {
                message.clear();
                message.extend_from_slice(packet.as_bytes());
                Ok(Some(LinkEvent::Message))
            }
            (State::Opening(handshake), _) => {
                let Some(transfer) = handshake.receive(packet, mode, &mut self.outbox)? else {
                    return Ok(None);
                };
                self.state = State::Up(transfer);
                Ok(Some(LinkEvent::Up))
            }
            (State::Up(_), Content::VersionOffer(_)) => {
                self.close();
                let mut handshake = match self.config.role {
                    Role::Opens => Handshake::opening(now, now + HANDSHAKE_TIMEOUT),
                    Role::Answers => Handshake::default(),
                };
                handshake.receive(packet, mode, &mut self.outbox)?;
                self.state = State::Opening(handshake);
                Ok(Some(LinkEvent::Restarted))
            }
            (State::Up(transfer), content) => {
                let complete = transfer.receive(
                    packet.seqid(),
                    content,
                    &self.config,
                    &mut self.outbox,
                    message,
                )?;
                Ok(complete.then_some(LinkEvent::Message))
            }
        }
    }

    #[inline]
    pub(crate) fn send(&mut self, parts: &[&[u8]]) {
        if let State::Up(transfer) = &mut self.state {
            transfer.send(parts, &self.config, &mut self.outbox);
        }
    }
}

#[cfg(test)]
mod tests;
