//! VERS, RTS, RTR and RDX.
//!
//! An end can ask and answer at once, which is what Solaris and Linux do when both open.

use std::collections::VecDeque;
use std::time::Instant;

use super::LinkError;
use super::transfer::Transfer;
use crate::Mode;
use crate::packet::{Content, Packet, Version};

/// The only version there is.
const VERSION: Version = (1, 0);

/// The opening that we lead.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Asking {
    #[default]
    No,
    At(Instant),
    SentVersion,
    SentRts,
}

/// The opening that the peer leads.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Answering {
    #[default]
    No,
    AckedVersion,
    SentRtr,
}

#[derive(Debug, Default)]
pub(super) struct Handshake {
    asking: Asking,
    answering: Answering,
    give_up: Option<Instant>,
}

impl Handshake {
    pub(super) fn opening(at: Instant, give_up: Instant) -> Self {
        Self { asking: Asking::At(at), answering: Answering::No, give_up: Some(give_up) }
    }

    /// Opens at `until` if the peer has not, and never gives up.
    pub(super) fn waiting(until: Instant) -> Self {
        Self { asking: Asking::At(until), ..Self::default() }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if let Asking::At(time) = self.asking { Some(time) } else { self.give_up }
    }

    pub(super) fn tick(
        &mut self,
        now: Instant,
        outbox: &mut VecDeque<Packet>,
    ) -> Result<(), LinkError> {
        match self.asking {
            Asking::At(time) if time <= now => {
                outbox.push_back(Packet::version_offer(VERSION));
                self.asking = Asking::SentVersion;
                Ok(())
            }
            _ if self.give_up.is_some_and(|time| time <= now) => Err(LinkError::Timeout),
            _ => Ok(()),
        }
    }

    /// Takes one packet, and gives the state of the link if that brought it up.
    pub(super) fn receive(
        &mut self,
        packet: &Packet,
        mode: Mode,
        outbox: &mut VecDeque<Packet>,
    ) -> Result<Option<Transfer>, LinkError> {
        let check_mode =
            |theirs| if theirs == mode as u8 { Ok(()) } else { Err(LinkError::Mode(theirs)) };
        match (packet.content(mode), self.asking, self.answering) {
            (Content::VersionOffer(version), ..) => outbox.push_back(self.answer_version(version)),
            (Content::VersionAck((1, _)), Asking::SentVersion, _) => {
                outbox.push_back(Packet::rts(mode));
                self.asking = Asking::SentRts;
            }
            // Only a link that is up numbers its packets.
            (Content::VersionNack(_), Asking::SentVersion, _) if packet.seqid() != 0 => {
                return Err(LinkError::MissedReset);
            }
            (Content::VersionAck(_) | Content::VersionNack(_), Asking::SentVersion, _) => {
                return Err(LinkError::Version);
            }
            (Content::Rts(theirs), _, Answering::AckedVersion) => {
                check_mode(theirs)?;
                outbox.push_back(Packet::rtr(mode));
                self.answering = Answering::SentRtr;
            }
            (Content::Rtr(theirs), Asking::SentRts, _) => {
                check_mode(theirs)?;
                outbox.push_back(Packet::rdx().numbered(1));
                return Ok(Some(Transfer::new(1, packet.seqid())));
            }
            (Content::Rdx, _, Answering::SentRtr) => {
                return Ok(Some(Transfer::new(0, packet.seqid())));
            }
            (Content::ControlNack, Asking::SentRts, _)
            | (Content::ControlNack, _, Answering::SentRtr) => return Err(LinkError::Refused),
            // Anything else may predate a reset.
            _ => {}
        }
        Ok(None)
    }

    fn answer_version(&mut self, (major, _): Version) -> Packet {
        if let Asking::At(_) = self.asking {
            self.asking = Asking::No;
        }
        self.answering = if major == VERSION.0 { Answering::AckedVersion } else { Answering::No };
        match major {
            0 => Packet::version_nack((0, 0)),
            1 => Packet::version_ack(VERSION),
            _ => Packet::version_nack(VERSION),
        }
    }
}
