//! What one handshake sets up, and the frames that then cross. A reset drops all of it.

use ldoms_ldc::Memory;
use ldoms_vio::reactor::{Activity, Context};
use ldoms_vio::ring::RingError;
use ldoms_vio::wire::{self, ProcessingState, RingData, RingRegistration, Subtype, Version};
use ldoms_vio::{Device, Port, Refusal};
use zerocopy::transmute;

use super::attributes::Mismatch;
use super::intake::Intake;
use super::{Offer, in_band, packets, rx_dring_data, tx_dring};
use crate::offload::Offload;
use crate::sink::Sink;
use crate::wire::Attributes;
use crate::{Agreement, DropReason, Frame, Mode, Protocol};

#[derive(Debug, Default)]
pub(super) struct Session {
    pub(super) has_announced: bool,
    pub(super) agreed: Option<Agreement>,
    ack: Option<Attributes>,
    /// What the peer calls our ring. Our requests bear it in both ring modes.
    our_ident: u64,
    /// What we call the peer's.
    their_ident: Option<u64>,
    reader: Option<Reader>,
    writer: Option<Writer>,
    packets: Option<packets::Queue>,
}

#[derive(Debug)]
enum Reader {
    TxDring(tx_dring::Reader),
    RxDringData(rx_dring_data::Reader),
}

#[derive(Debug)]
enum Writer {
    TxDring(tx_dring::Writer),
    RxDringData(rx_dring_data::Writer),
    InBand(in_band::Writer),
}

impl Session {
    #[inline]
    pub(super) fn send(
        &mut self,
        port: &mut Port,
        frame: &Frame<'_>,
        priority: &[u16],
    ) -> Result<(), DropReason> {
        let is_urgent = || frame.tag.is_none() && priority.contains(&frame.ethertype());
        match (&mut self.writer, &mut self.packets) {
            (None, Some(packets)) => packets.send(frame),
            (_, Some(packets)) if is_urgent() && frame.offload == Offload::NONE => {
                packets.send(frame)
            }
            (Some(Writer::TxDring(writer)), _) => writer.send(frame),
            (Some(Writer::InBand(writer)), _) => writer.send(port, frame),
            (Some(Writer::RxDringData(writer)), _) => {
                return writer.send(port.memory().ok_or(DropReason::LinkDown)?, frame);
            }
            (None, None) => return Err(DropReason::LinkDown),
        }
        .ok_or(DropReason::Congested)
    }

    #[inline]
    pub(super) fn has_room(&mut self, port: &Port) -> bool {
        match &mut self.writer {
            Some(Writer::TxDring(writer)) => writer.has_room(),
            Some(Writer::RxDringData(writer)) => {
                port.memory().is_some_and(|memory| writer.has_room(memory))
            }
            Some(Writer::InBand(writer)) => writer.has_room(),
            None => self.packets.as_ref().is_some_and(packets::Queue::has_room),
        }
    }

    /// Tells the peer of the frames that it does not know of.
    #[inline]
    pub(super) fn flush(&mut self, port: &mut Port, cx: &Context) -> Activity {
        let activity =
            self.packets.as_mut().map_or(Activity::Idle, |packets| packets.flush(port, cx));
        let start = match &mut self.writer {
            Some(Writer::TxDring(writer)) => writer.trigger(),
            Some(Writer::RxDringData(writer)) => {
                port.memory().and_then(|memory| writer.trigger(memory))
            }
            _ => None,
        };
        if let Some(start) = start {
            port.send_ring(self.our_ident, start, None);
        }
        activity
    }

    /// Takes a DRING_DATA message.
    pub(super) fn ring_message(&mut self, port: &mut Port, subtype: Subtype, data: RingData) {
        match (subtype, &mut self.reader, &mut self.writer) {
            (Subtype::Info, _, _) if Some(data.ident) != self.their_ident => {
                super::refuse_request(port, data)
            }
            (Subtype::Info, Some(Reader::RxDringData(reader)), _) => reader.begin(data),
            (Subtype::Info, Some(Reader::TxDring(reader)), _) => reader.begin(port, data),
            (Subtype::Info, None, _) => {}
            (Subtype::Ack, _, _) if data.state == ProcessingState::ACTIVE => {}
            // OpenBSD says with a NACK that it found nothing, and has stopped.
            (_, _, Some(Writer::TxDring(writer))) => writer.peer_stopped(),
            (_, _, Some(Writer::RxDringData(writer))) => writer.peer_stopped(data.end),
            _ => {}
        }
    }

    pub(super) fn in_band_answered(&mut self, handle: u64) {
        if let Some(Writer::InBand(writer)) = &mut self.writer {
            writer.answered(handle);
        }
    }

    /// Takes a batch of frames from the ring, and says whether anything happened.
    #[inline]
    pub(super) fn read_ring<S: Sink>(
        &mut self,
        port: &mut Port,
        intake: &mut Intake<'_, S>,
    ) -> Result<bool, RingError> {
        match &mut self.reader {
            Some(Reader::TxDring(reader)) => reader.poll(port, intake),
            Some(Reader::RxDringData(reader)) => Ok(reader.poll(port, intake)),
            None => Ok(false),
        }
    }

    /// Stops watching the ring, and says whether there is more to do all the same.
    pub(super) fn stop_reading(&mut self, port: &mut Port) -> bool {
        match &mut self.reader {
            Some(Reader::TxDring(reader)) => return reader.stop(port),
            Some(Reader::RxDringData(reader)) => reader.stop(port),
            None => {}
        }
        false
    }
}

/// A session in its handshake.
pub(super) struct Negotiation<'a, S> {
    pub(super) session: &'a mut Session,
    pub(super) offer: &'a Offer,
    pub(super) sink: &'a S,
}

/// The port speaks no version beyond our offer.
fn protocol(version: Version) -> Protocol {
    Protocol::new(version.minor).unwrap_or_default()
}

fn unsettled() -> Refusal {
    Refusal::new("the attributes are not settled")
}

impl<S: Sink> Device for Negotiation<'_, S> {
    fn attributes(&mut self, version: Version, memory: &Memory) -> wire::Attributes {
        self.session.has_announced = true;
        transmute!(self.offer.attributes(protocol(version), memory.endpoint().can_map()))
    }

    fn answer_attributes(
        &mut self,
        version: Version,
        theirs: &wire::Attributes,
        memory: &Memory,
    ) -> Result<wire::Attributes, Refusal> {
        let theirs: Attributes = transmute!(*theirs);
        let agreed = self
            .offer
            .agree(protocol(version), memory.endpoint().can_map(), &theirs)
            .map_err(Refusal::new)?;
        if !self.sink.admits(agreed.peer) {
            return Err(Refusal::new(Mismatch::AddressTaken(agreed.peer)));
        }
        self.session.agreed = Some(agreed);
        Ok(transmute!(self.offer.acknowledge(&theirs, &agreed)))
    }

    fn attributes_acked(&mut self, _: Version, ack: &wire::Attributes) -> Result<(), Refusal> {
        self.session.ack = Some(transmute!(*ack));
        Ok(())
    }

    fn export_rings(&mut self, memory: &mut Memory) -> Result<Vec<RingRegistration>, Refusal> {
        let session = &mut *self.session;
        let agreed = session.agreed.as_mut().ok_or_else(unsettled)?;
        if let Some(ack) = &session.ack {
            self.offer.confirm(agreed, ack);
        }
        session.packets = agreed.has_packets().then(packets::Queue::new);
        match agreed.mode {
            Mode::Dring => tx_dring::Writer::new(memory, agreed.protocol).map(|(writer, ring)| {
                session.writer = Some(Writer::TxDring(writer));
                vec![ring]
            }),
            Mode::RxDringData => {
                rx_dring_data::Reader::new(memory, agreed.max_frame).map(|(reader, ring)| {
                    session.reader = Some(Reader::RxDringData(reader));
                    vec![ring]
                })
            }
            Mode::Desc => in_band::Writer::new(memory, self.offer.role).map(|writer| {
                session.writer = Some(Writer::InBand(writer));
                Vec::new()
            }),
            Mode::Pkt => Ok(Vec::new()),
        }
        .map_err(Refusal::new)
    }

    fn ring_registered(&mut self, ident: u64) {
        self.session.our_ident = ident;
    }

    /// The ring's own options are not read: Solaris sets them wrongly before protocol 1.6.
    fn import_ring(
        &mut self,
        ident: u64,
        ring: &RingRegistration,
        memory: &Memory,
    ) -> Result<(), Refusal> {
        let session = &mut *self.session;
        let agreed = session.agreed.as_ref().ok_or_else(unsettled)?;
        match agreed.mode {
            _ if session.their_ident.is_some() => {
                return Err(Refusal::new("a network has one ring each way"));
            }
            Mode::Dring => {
                let reader =
                    tx_dring::Reader::new(ring, agreed.protocol, memory).map_err(Refusal::new)?;
                session.reader = Some(Reader::TxDring(reader));
            }
            Mode::RxDringData => {
                session.writer =
                    Some(Writer::RxDringData(rx_dring_data::Writer::new(ring, memory)?))
            }
            mode => {
                return Err(Refusal::new(format_args!(
                    "the peer registered a ring in {mode} mode"
                )));
            }
        }
        session.their_ident = Some(ident);
        Ok(())
    }

    fn ring_unregistered(&mut self, _: u64) {
        self.session.their_ident = None;
        self.session.reader.take_if(|reader| matches!(reader, Reader::TxDring(_)));
        self.session.writer.take_if(|writer| matches!(writer, Writer::RxDringData(_)));
    }
}
