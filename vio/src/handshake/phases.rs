//! The phases after the version: attributes, rings and RDX.

use ldoms_ldc::Memory;

use super::{Asked, Handshake};
use crate::ring::RingError;
use crate::wire::{Attributes, Body, Message, RingRegistration, Subtype};
use crate::{Device, ProtocolError};

/// Real peers register one.
const MAX_RINGS: usize = 16;

/// All that a session has settled. Dropping it leaves nothing stale.
#[derive(Debug, Default)]
pub(super) struct Agreed {
    attributes_asked: Asked,
    attributes_answered: bool,
    /// How many rings we exported, once that phase has begun.
    rings_exported: Option<usize>,
    pub(super) rings_unacked: usize,
    /// Rings of the peer's that came before their phase.
    early_rings: Vec<RingRegistration>,
    imported: Vec<u64>,
    last_ident: u64,
    rdx_asked: Asked,
    rdx_received: bool,
    rdx_answered: bool,
    pub(super) complete: bool,
}

/// A handshake whose version is settled, with all that its steps need.
struct Phases<'a> {
    handshake: &'a mut Handshake,
    agreed: &'a mut Agreed,
    device: &'a mut dyn Device,
    memory: &'a mut Memory,
}

impl Handshake {
    pub(super) fn receive_later_phase(
        &mut self,
        message: Message<'_>,
        device: &mut dyn Device,
        memory: &mut Memory,
    ) -> Result<(), ProtocolError> {
        self.in_phases(device, memory, |phases| phases.receive(message))
    }

    /// Sends whatever has become due.
    pub(super) fn advance(
        &mut self,
        device: &mut dyn Device,
        memory: &mut Memory,
    ) -> Result<(), ProtocolError> {
        self.in_phases(device, memory, |phases| phases.advance())
    }

    fn in_phases(
        &mut self,
        device: &mut dyn Device,
        memory: &mut Memory,
        step: impl FnOnce(&mut Phases<'_>) -> Result<(), ProtocolError>,
    ) -> Result<(), ProtocolError> {
        let Some(mut agreed) = self.agreed.take() else { return Ok(()) };
        let result = step(&mut Phases { handshake: self, agreed: &mut agreed, device, memory });
        self.agreed = Some(agreed);
        result
    }
}

impl Phases<'_> {
    fn receive(&mut self, message: Message<'_>) -> Result<(), ProtocolError> {
        let agreed = &mut *self.agreed;
        match (message.subtype, message.body) {
            (Subtype::Info, Body::Attributes(theirs)) => return self.answer_attributes(theirs),
            (Subtype::Info, Body::Register(_, ring)) => return self.receive_ring(*ring),
            (Subtype::Info, Body::Unregister(ident)) => self.unregister(ident),
            (Subtype::Info, Body::Rdx) => return self.receive_rdx(),
            (Subtype::Ack, Body::Attributes(ack)) if agreed.attributes_asked == Asked::Waiting => {
                agreed.attributes_asked = Asked::Acked;
                self.device.attributes_acked(self.handshake.version, &ack)?;
            }
            (Subtype::Ack, Body::Register(ident, _)) if agreed.rings_unacked > 0 => {
                agreed.rings_unacked -= 1;
                self.device.ring_registered(ident);
            }
            (Subtype::Ack, Body::Rdx) if agreed.rdx_asked == Asked::Waiting => {
                agreed.rdx_asked = Asked::Acked
            }
            (Subtype::Nack, Body::Attributes(_)) => {
                return Err(ProtocolError::Refused("attributes"));
            }
            (Subtype::Nack, Body::Register(..)) => return Err(ProtocolError::Refused("ring")),
            (Subtype::Nack, Body::Rdx) => return Err(ProtocolError::Refused("RDX")),
            _ => {}
        }
        Ok(())
    }

    fn advance(&mut self) -> Result<(), ProtocolError> {
        let (asks, answers) = (self.handshake.asks(), self.handshake.answers());
        if self.handshake.version_asked == Asked::Acked {
            self.ask_attributes();
        }
        if (asks && self.agreed.attributes_asked != Asked::Acked)
            || (answers && !self.agreed.attributes_answered)
        {
            return Ok(());
        }
        let exported = self.begin_rings()?;
        let awaits_ring = answers && exported > 0 && self.agreed.last_ident == 0;
        if self.agreed.rdx_asked == Asked::No && asks {
            if self.agreed.rings_unacked > 0 || awaits_ring {
                return Ok(());
            }
            self.agreed.rdx_asked = Asked::Waiting;
            self.handshake.send(Subtype::Info, Body::Rdx);
        }
        if std::mem::take(&mut self.agreed.rdx_received) {
            self.agreed.rdx_answered = true;
            self.handshake.send(Subtype::Ack, Body::Rdx);
        }
        self.agreed.complete = (!asks || self.agreed.rdx_asked == Asked::Acked)
            && (!answers || self.agreed.rdx_answered);
        Ok(())
    }

    fn ask_attributes(&mut self) {
        if self.handshake.asks() && self.agreed.attributes_asked == Asked::No {
            self.agreed.attributes_asked = Asked::Waiting;
            let ours = self.device.attributes(self.handshake.version, self.memory);
            self.handshake.send(Subtype::Info, Body::Attributes(ours));
        }
    }

    fn answer_attributes(&mut self, theirs: Attributes) -> Result<(), ProtocolError> {
        if !self.handshake.answers() || self.agreed.attributes_answered {
            return self.refuse(Body::Attributes(theirs), ProtocolError::OutOfTurn("ATTR_INFO"));
        }
        // OpenBoot sends its attributes before it has acknowledged our version.
        self.ask_attributes();
        match self.device.answer_attributes(self.handshake.version, &theirs, self.memory) {
            Ok(answer) => self.handshake.send(Subtype::Ack, Body::Attributes(answer)),
            Err(refusal) => return self.refuse(Body::Attributes(theirs), refusal.into()),
        }
        self.agreed.attributes_answered = true;
        Ok(())
    }

    /// Registers our rings and takes those that waited, once. Gives the number of ours.
    fn begin_rings(&mut self) -> Result<usize, ProtocolError> {
        if let Some(exported) = self.agreed.rings_exported {
            return Ok(exported);
        }
        let rings = self.device.export_rings(self.memory)?;
        let exported = rings.len();
        (self.agreed.rings_exported, self.agreed.rings_unacked) = (Some(exported), exported);
        for ring in rings {
            self.handshake.send(Subtype::Info, Body::Register(0, Box::new(ring)));
        }
        for ring in std::mem::take(&mut self.agreed.early_rings) {
            self.receive_ring(ring)?;
        }
        Ok(exported)
    }

    fn receive_ring(&mut self, ring: RingRegistration) -> Result<(), ProtocolError> {
        let ident = self.agreed.last_ident + 1;
        let accepted = if self.agreed.imported.len() + self.agreed.early_rings.len() == MAX_RINGS {
            Err(RingError::TooMany(MAX_RINGS).into())
        } else if self.agreed.rings_exported.is_some() {
            self.device.import_ring(ident, &ring, self.memory).map_err(ProtocolError::from)
        } else if self.handshake.is_symmetric() {
            // Linux registers as soon as one direction's attributes have passed.
            self.agreed.early_rings.push(ring);
            return Ok(());
        } else {
            Err(ProtocolError::OutOfTurn("DRING_REG"))
        };
        if let Err(error) = accepted {
            return self.refuse(Body::Register(0, Box::new(ring)), error);
        }
        self.agreed.last_ident = ident;
        self.agreed.imported.push(ident);
        self.handshake.send(Subtype::Ack, Body::Register(ident, Box::new(ring)));
        Ok(())
    }

    fn unregister(&mut self, ident: u64) {
        let position = self.agreed.imported.iter().position(|known| *known == ident);
        if let Some(position) = position {
            self.agreed.imported.swap_remove(position);
            self.device.ring_unregistered(ident);
        }
        self.handshake.send(
            if position.is_some() { Subtype::Ack } else { Subtype::Nack },
            Body::Unregister(ident),
        );
    }

    fn receive_rdx(&mut self) -> Result<(), ProtocolError> {
        if self.handshake.answers() && !self.agreed.attributes_answered {
            return Err(ProtocolError::OutOfTurn("RDX"));
        }
        // OpenBoot's network client goes on to RDX without acknowledging our attributes.
        if self.handshake.is_symmetric() {
            self.agreed.attributes_asked = Asked::Acked;
        }
        self.agreed.rdx_received = true;
        Ok(())
    }

    fn refuse(
        &mut self,
        request: Body<'static>,
        error: ProtocolError,
    ) -> Result<(), ProtocolError> {
        self.handshake.send(Subtype::Nack, request);
        Err(error)
    }
}
