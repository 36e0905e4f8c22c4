//! A link that is up: sequence ids, fragments, and the reliable mode's acknowledgements.

use std::collections::VecDeque;

use super::LinkError;
use crate::packet::{Content, Packet};
use crate::{Config, Mode};

#[derive(Debug)]
pub(super) struct Transfer {
    last_sent: u32,
    last_received: u32,
    /// The fragments so far, while `joining`.
    partial: Vec<u8>,
    joining: bool,
    /// Reliable mode: data beyond the window, not yet numbered.
    held: VecDeque<Packet>,
    /// Reliable mode: the ids of the data inside it.
    unacknowledged: VecDeque<u32>,
}

impl Transfer {
    pub(super) fn new(last_sent: u32, last_received: u32) -> Self {
        let (partial, held, unacknowledged) = Default::default();
        Self { last_sent, last_received, partial, joining: false, held, unacknowledged }
    }

    #[inline]
    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    /// Takes one packet, and says whether it completed `message`.
    #[inline]
    pub(super) fn receive(
        &mut self,
        seqid: u32,
        content: Content<'_>,
        config: &Config,
        outbox: &mut VecDeque<Packet>,
        message: &mut Vec<u8>,
    ) -> Result<bool, LinkError> {
        let expected = self.last_received.wrapping_add(1);
        match content {
            Content::Fragment { .. } if seqid != expected => {
                Err(LinkError::Sequence { expected, got: seqid })
            }
            Content::Fragment { first, last, data } => {
                self.last_received = seqid;
                if last && config.mode == Mode::Reliable {
                    outbox.push_back(self.number(Packet::data_ack(seqid)));
                }
                self.join(first, last, data, config.max_message, message)
            }
            Content::Overlong(len) => Err(LinkError::PacketLength(len)),
            Content::DataNack => Err(LinkError::Refused),
            // An RDX comes here when both ends opened.
            Content::DataAck(_) | Content::Rdx => {
                if seqid == expected {
                    self.last_received = seqid;
                }
                if let (Content::DataAck(ackid), Mode::Reliable) = (content, config.mode) {
                    self.acknowledge(ackid)?;
                    self.release(config, outbox);
                }
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    #[inline]
    fn join(
        &mut self,
        first: bool,
        last: bool,
        data: &[u8],
        limit: usize,
        message: &mut Vec<u8>,
    ) -> Result<bool, LinkError> {
        if first {
            self.partial.clear();
        } else if !self.joining {
            return Ok(false);
        }
        if self.partial.len() + data.len() > limit {
            return Err(LinkError::MessageLength(limit));
        }
        self.partial.extend_from_slice(data);
        self.joining = !last;
        if last {
            std::mem::swap(&mut self.partial, message);
        }
        Ok(last)
    }

    #[inline]
    pub(super) fn send(&mut self, parts: &[&[u8]], config: &Config, outbox: &mut VecDeque<Packet>) {
        let mut source = Gather { current: &[], rest: parts };
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        match config.mode {
            Mode::Raw => source.cut(left, Mode::Raw, |packet| outbox.push_back(packet)),
            Mode::Unreliable => {
                source.cut(left, Mode::Unreliable, |packet| outbox.push_back(self.number(packet)))
            }
            Mode::Reliable => {
                // A message must fit in the window, for the peer may acknowledge only whole ones.
                let longest =
                    config.max_message.clamp(1, window(config) * Mode::Reliable.capacity());
                while left > 0 {
                    source.cut(left.min(longest), Mode::Reliable, |packet| {
                        self.held.push_back(packet)
                    });
                    left = left.saturating_sub(longest);
                }
                self.release(config, outbox);
            }
        }
    }

    #[inline]
    fn number(&mut self, packet: Packet) -> Packet {
        self.last_sent = self.last_sent.wrapping_add(1);
        packet.numbered(self.last_sent)
    }

    fn acknowledge(&mut self, ackid: u32) -> Result<(), LinkError> {
        let is_after = |id: u32, other: u32| id.wrapping_sub(other).cast_signed() > 0;
        if is_after(ackid, self.last_sent) {
            return Err(LinkError::Acknowledgement(ackid));
        }
        let covered = self.unacknowledged.partition_point(|id| !is_after(*id, ackid));
        self.unacknowledged.drain(..covered);
        Ok(())
    }

    /// Sends the held messages that fit in the window, each one whole.
    fn release(&mut self, config: &Config, outbox: &mut VecDeque<Packet>) {
        while let Some(last) = self.held.iter().position(|packet| !packet.continues())
            && self.unacknowledged.len() + last < window(config)
        {
            for index in 0..=last {
                outbox.push_back(self.number(self.held[index]));
                self.unacknowledged.push_back(self.last_sent);
            }
            self.held.drain(..=last);
        }
    }
}

/// Other implementations keep unacknowledged packets in their transmit queue, so that is the window.
fn window(config: &Config) -> usize {
    config.queue_entries - 1
}

/// Reads several slices as one.
struct Gather<'a> {
    current: &'a [u8],
    rest: &'a [&'a [u8]],
}

impl Gather<'_> {
    /// Makes the next `len` bytes into the packets of one message.
    #[inline]
    fn cut(&mut self, len: usize, mode: Mode, mut emit: impl FnMut(Packet)) {
        for start in (0..len).step_by(mode.capacity()) {
            let size = mode.capacity().min(len - start);
            emit(Packet::fragment(mode, start == 0, start + size == len, size, |data| {
                self.fill(data)
            }));
        }
    }

    #[inline]
    fn fill(&mut self, mut data: &mut [u8]) {
        while !data.is_empty() {
            if self.current.is_empty() {
                (self.current, self.rest) = (self.rest[0], &self.rest[1..]);
            }
            let len = data.len().min(self.current.len());
            data[..len].copy_from_slice(&self.current[..len]);
            (data, self.current) = (&mut data[len..], &self.current[len..]);
        }
    }
}
