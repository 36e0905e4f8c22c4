//! One end of a network channel, in any version and mode. Switch and client both use it.

mod arena;
mod attributes;
mod buffers;
mod control;
mod in_band;
mod intake;
mod packets;
mod rx_dring_data;
mod session;
mod tx_dring;

use std::fmt::Display;
use std::path::Path;
use std::time::Instant;

pub use attributes::Agreement;
pub(crate) use attributes::{Offer, Role};
use intake::Intake;
use ldoms_hv::OpenError;
use ldoms_vio::reactor::{Activity, Context, Sleep};
use ldoms_vio::wire::{Body, DeviceClass, ProcessingState, RingData, Subtype, Version};
use ldoms_vio::{Config, Port, Refusal, ResetCause};
use session::{Negotiation, Session};

use crate::frame::{MAX_FRAME, scratch};
use crate::offload::{Adapter, Limits};
use crate::share::Request;
use crate::sink::{BATCH, Sink};
use crate::wire::{Buffer, Multicast};
use crate::{Counters, DropReason, Frame, MacAddress, Mode};

/// Export capacity for a ring, beside its buffers.
const RING_SIZE: usize = 128 << 10;
/// A tag and a sequence number come before the frame in PKT_DATA.
const PACKET_HEADER: usize = 16;

/// What the owner of a link must deal with.
#[derive(Debug)]
pub(crate) enum Event {
    Up(Agreement),
    /// The session is over, or could not begin.
    Down(ResetCause),
    Multicast(Multicast),
    PhysicalLink {
        up: bool,
    },
    ShareRequest(Request),
    ShareAnswer {
        id: u32,
        accepted: bool,
    },
}

#[derive(Debug)]
pub(crate) struct Link {
    port: Port,
    offer: Offer,
    session: Session,
    /// Present from the end of the handshake to the next reset.
    up: Option<(Agreement, Limits)>,
    message: Vec<u8>,
    /// For a frame that cannot be read where it lies.
    copy: Vec<u8>,
    adapter: Adapter,
    counters: Counters,
}

impl Link {
    pub(crate) fn listen(path: &Path, socket_mode: u32, offer: Offer) -> Result<Self, OpenError> {
        Ok(Self::new(Port::listen(path, socket_mode, config(&offer))?, offer))
    }

    /// Fails if nothing listens now. After that, it dials again whenever it has to.
    pub(crate) fn connect(path: &Path, offer: Offer) -> Result<Self, OpenError> {
        Ok(Self::new(Port::connect(path, config(&offer))?, offer))
    }

    /// Dials until something listens.
    pub(crate) fn dial(path: &Path, offer: Offer) -> Self {
        Self::new(Port::dial(path, &[], config(&offer)), offer)
    }

    fn new(port: Port, offer: Offer) -> Self {
        let (session, message, copy, adapter, counters) = Default::default();
        Self { port, offer, session, up: None, message, copy, adapter, counters }
    }

    #[inline]
    pub(crate) fn agreement(&self) -> Option<&Agreement> {
        self.up.as_ref().map(|(agreed, _)| agreed)
    }

    pub(crate) fn counters(&self) -> Counters {
        self.counters
    }

    /// Gives `sink` a batch of frames, and tells the peer of those that were sent since last time.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context,
        sink: &mut impl Sink,
    ) -> (Activity, Option<Event>) {
        let (mut activity, event) = self.read_messages(cx, sink);
        if let (Some((agreed, _)), None) = (&self.up, &event) {
            let mut intake = Intake::new(sink, &mut self.counters.received, agreed, cx.now());
            match self.session.read_ring(&mut self.port, &mut intake) {
                Ok(worked) => activity |= Activity::busy_if(worked),
                Err(error) => self.reset(error),
            }
        }
        (activity | self.flush(cx), event)
    }

    /// Without `wants_frames`, those in the ring stay there, and the caller keeps a timer for them.
    pub(crate) fn arm(&mut self, cx: &Context, wants_frames: bool) -> Sleep {
        let has_more = wants_frames && self.session.stop_reading(&mut self.port);
        self.flush(cx);
        if has_more { Sleep::No } else { self.port.arm(cx) }
    }

    /// Queues a frame, cut and summed as far as the peer needs that.
    #[inline]
    pub(crate) fn send(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        let outcome = match &self.up {
            None => Err(DropReason::LinkDown),
            Some((agreed, _)) if frame.tag.is_some() && !agreed.has_tags() => Err(DropReason::Vlan),
            Some((_, limits)) => self.adapter.adapt(frame, limits, |frame| {
                self.session.send(&mut self.port, frame, &self.offer.priority_ethertypes)
            }),
        };
        self.counters.sent.record(outcome.map(|()| frame.len()));
        outcome
    }

    /// Counts a frame that was dropped on its way to this link.
    pub(crate) fn count_unsent(&mut self, reason: DropReason) {
        self.counters.sent.record(Err(reason));
    }

    /// Whether the link is up, and could take any frame or a batch of small ones.
    #[inline]
    pub(crate) fn has_room(&mut self) -> bool {
        self.up.is_some() && self.session.has_room(&self.port)
    }

    pub(crate) fn set_address(&mut self, address: MacAddress) {
        self.offer.address = address;
        if self.session.has_announced {
            self.reset(format_args!("the MAC address has become {address}"));
        }
    }

    /// Ends the session. [`Event::Down`] follows.
    pub(crate) fn reset(&mut self, reason: impl Display) {
        self.port.fail(Instant::now(), Refusal::new(reason));
        (self.session, self.up) = Default::default();
    }

    pub(crate) fn warn(&mut self, now: Instant, what: impl Display) {
        self.port.warn(now, what);
    }

    #[inline]
    fn flush(&mut self, cx: &Context) -> Activity {
        let queued =
            if self.up.is_some() { self.session.flush(&mut self.port, cx) } else { Activity::Idle };
        queued | self.port.flush(cx)
    }

    /// Reads a batch of messages, up to the first that the owner must deal with.
    #[inline]
    fn read_messages(
        &mut self,
        cx: &mut Context,
        sink: &mut impl Sink,
    ) -> (Activity, Option<Event>) {
        let (mut message, mut activity, mut event) =
            (std::mem::take(&mut self.message), Activity::Idle, None);
        for _ in 0..BATCH {
            let mut device = Negotiation { session: &mut self.session, offer: &self.offer, sink };
            let Some(next) = self.port.next(cx, &mut device, &mut message) else { break };
            (activity, event) = (Activity::Busy, self.handle(next, cx.now(), sink));
            if event.is_some() {
                break;
            }
        }
        self.message = message;
        (activity, event)
    }

    fn handle(
        &mut self,
        event: ldoms_vio::Event<'_>,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Option<Event> {
        match event {
            ldoms_vio::Event::Ready => {
                let agreed = self.session.agreed?;
                self.up = Some((agreed, agreed.limits()));
                Some(Event::Up(agreed))
            }
            ldoms_vio::Event::Reset(cause) => {
                (self.session, self.up) = Default::default();
                Some(Event::Down(cause))
            }
            ldoms_vio::Event::Message(subtype, Body::Control { envelope, payload }) => {
                self.control_message(subtype, envelope, payload)
            }
            ldoms_vio::Event::Message(subtype, Body::Dds(message)) => {
                self.dds_message(subtype, message)
            }
            ldoms_vio::Event::Message(subtype, body) => {
                self.data_message(subtype, body, now, sink).and(None)
            }
            _ => None,
        }
    }

    fn data_message(
        &mut self,
        subtype: Subtype,
        body: Body<'_>,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Option<()> {
        let (agreed, _) = self.up.as_ref()?;
        let mut intake = Intake::new(sink, &mut self.counters.received, agreed, now);
        match (subtype, body) {
            (_, Body::Ring(data)) => self.session.ring_message(&mut self.port, subtype, data),
            (Subtype::Info, Body::InBand { sequence, handle, descriptor })
                if agreed.mode == Mode::Desc =>
            {
                in_band::receive(self.port.memory()?, descriptor, &mut self.copy, &mut intake);
                let descriptor = descriptor.get(..size_of::<Buffer>()).unwrap_or(descriptor);
                self.port.send(Subtype::Ack, Body::InBand { sequence, handle, descriptor });
            }
            (Subtype::Info, Body::Packet { data, .. }) if agreed.has_packets() => {
                let copy = scratch(&mut self.copy, data.len());
                copy.copy_from_slice(data);
                intake.take(intake.check(data.len()).and_then(|()| Frame::new(copy)));
            }
            (Subtype::Info, Body::InBand { .. } | Body::Packet { .. }) => {
                intake.take(Err(DropReason::Malformed))
            }
            (_, Body::InBand { handle, .. }) => self.session.in_band_answered(handle),
            _ => {}
        }
        Some(())
    }
}

fn config(offer: &Offer) -> Config {
    let class =
        if offer.role == Role::Switch { DeviceClass::NETWORK_SWITCH } else { DeviceClass::NETWORK };
    let mut config =
        Config::new(class, Version::new(1, 0)..=Version::new(1, offer.protocol.minor()));
    // A packet over the MTU is then counted, and does not reset the link.
    config.link.max_message = PACKET_HEADER + MAX_FRAME;
    config.link.export_capacity =
        RING_SIZE + buffers::SIZE.max(rx_dring_data::max_area_size(offer.mtu.max_frame()));
    config
}

fn refuse_request(port: &mut Port, request: RingData) {
    port.send(Subtype::Nack, Body::Ring(RingData { state: ProcessingState::STOPPED, ..request }));
}
