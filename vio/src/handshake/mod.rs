//! The handshake as a state machine (VIO specification, 1.1.2): messages in, messages out.
//!
//! It has four phases: version, attributes, rings and RDX. In each, an end may *ask* (send INFO
//! and await the ACK) and may *answer*. A disk client only asks, a disk server only answers, and
//! network devices do both. An end that does both sends its own INFO before it answers the
//! peer's, and begins a phase when both ACKs of the last have passed: Linux needs that order.

mod phases;
mod version;

use std::ops::RangeInclusive;

use ldoms_ldc::Memory;
use phases::Agreed;

use crate::wire::{Body, DeviceClass, Message, RingRegistration, Subtype, Version};
use crate::{Config, Device, ProtocolError};

/// What a message did to the handshake.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Continues,
    Completed,
    /// All that was agreed is void, and a new handshake has begun.
    Restarted,
}

/// How far one INFO of ours has come.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Asked {
    #[default]
    No,
    Waiting,
    Acked,
}

#[derive(Debug)]
pub(crate) struct Handshake {
    class: DeviceClass,
    versions: RangeInclusive<Version>,
    /// What our messages carry.
    sid: u32,
    /// What the peer's VER_INFO carried.
    peer_sid: Option<u32>,
    version_asked: Asked,
    /// The lowest version that either end has named.
    version: Version,
    /// Present once the version is settled.
    agreed: Option<Agreed>,
    /// The peer may still hold our ring of an earlier session. This outlasts resets.
    peer_is_stale: bool,
    pub(crate) outbox: Vec<(Subtype, u32, Body<'static>)>,
}

impl Handshake {
    pub(crate) fn new(config: &Config, sid: u32) -> Self {
        Self {
            class: config.class,
            versions: config.versions.clone(),
            sid,
            peer_sid: None,
            version_asked: Asked::No,
            version: *config.versions.end(),
            agreed: None,
            peer_is_stale: false,
            outbox: Vec::new(),
        }
    }

    fn asks(&self) -> bool {
        self.class != DeviceClass::DISK_SERVER
    }

    fn answers(&self) -> bool {
        self.class != DeviceClass::DISK
    }

    /// Whether we send the first message. OpenBoot gives up on a switch that does.
    pub(crate) fn leads(&self) -> bool {
        self.asks() && self.class != DeviceClass::NETWORK_SWITCH
    }

    /// Whether both ends ask and answer.
    pub(crate) fn is_symmetric(&self) -> bool {
        self.asks() && self.answers()
    }

    #[inline]
    pub(crate) fn sid(&self) -> u32 {
        self.sid
    }

    /// Whether a message belongs to this session. Disk peers share one id; network peers each
    /// use their own, though the specification would have their replies bear ours.
    #[inline]
    pub(crate) fn owns(&self, message: &Message<'_>) -> bool {
        Some(message.sid) == self.peer_sid
            || (message.sid == self.sid && (message.subtype != Subtype::Info || !self.answers()))
    }

    /// The agreed version, once data may flow.
    #[inline]
    pub(crate) fn completed(&self) -> Option<Version> {
        self.agreed.as_ref().is_some_and(|agreed| agreed.complete).then_some(self.version)
    }

    /// Whether a version has been settled.
    pub(crate) fn has_begun(&self) -> bool {
        self.agreed.is_some()
    }

    pub(crate) fn forget(&mut self) {
        (self.peer_sid, self.version_asked, self.agreed) = (None, Asked::No, None);
        self.version = *self.versions.end();
    }

    /// The peer took a dead link for a live one.
    pub(crate) fn peer_missed_reset(&mut self) {
        self.peer_is_stale = self.is_symmetric();
    }

    /// The link has come up.
    pub(crate) fn start(&mut self) {
        self.forget();
        self.sid = self.sid.wrapping_add(1);
        if self.peer_is_stale {
            self.fail_on_purpose();
        }
        if self.leads() {
            self.offer_version();
        }
    }

    /// Takes a handshake message. After an error, the outbox may hold a NACK.
    pub(crate) fn receive(
        &mut self,
        message: Message<'_>,
        device: &mut dyn Device,
        memory: &mut Memory,
    ) -> Result<Progress, ProtocolError> {
        let was_complete = self.completed().is_some();
        match (message.subtype, &message.body) {
            (Subtype::Info, &Body::Version(version, class)) => {
                let restarted = self.version_offered(message.sid, version, class)?;
                if restarted {
                    return Ok(Progress::Restarted);
                }
            }
            // A disk server's reply with another id belongs to an earlier offer.
            (subtype, &Body::Version(version, class))
                if self.is_symmetric() || self.owns(&message) =>
            {
                self.version_answered(subtype, version, class)?;
            }
            _ if self.owns(&message) => self.receive_later_phase(message, device, memory)?,
            _ => {}
        }
        self.advance(device, memory)?;
        Ok(if !was_complete && self.completed().is_some() {
            Progress::Completed
        } else {
            Progress::Continues
        })
    }

    /// Registers one more ring, on a session that is complete.
    pub(crate) fn register(&mut self, ring: RingRegistration) {
        if let Some(agreed) = &mut self.agreed {
            agreed.rings_unacked += 1;
            self.send(Subtype::Info, Body::Register(0, Box::new(ring)));
        }
    }

    fn send(&mut self, subtype: Subtype, body: Body<'static>) {
        self.outbox.push((subtype, self.sid, body));
    }
}
