//! Control messages after the handshake: multicast, the physical link's state, and DDS.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use ldoms_vio::wire::{Body, Dds, Subtype};
use zerocopy::{FromBytes, FromZeros, IntoBytes, transmute};

use super::{Event, Link, Role};
use crate::share::{Operation, Request};
use crate::wire::{LinkState, MCAST_INFO, Multicast, PHYSLINK_INFO, Share, dds};
use crate::{MacAddress, ShareAccess};

/// A TAP has one queue in each direction, which is bit 0 of a resource map.
const QUEUE: u64 = 1;

fn reply(accepted: bool) -> Subtype {
    if accepted { Subtype::Ack } else { Subtype::Nack }
}

fn subclass(operation: Operation) -> u8 {
    match operation {
        Operation::Add => dds::ADD_SHARE,
        Operation::Delete => dds::DEL_SHARE,
        Operation::Release => dds::REL_SHARE,
        Operation::Modify(_) => dds::MOD_SHARE,
    }
}

impl Link {
    pub(crate) fn request_multicast(&mut self, request: &Multicast) {
        self.send_control(Subtype::Info, MCAST_INFO, request.as_bytes());
    }

    pub(crate) fn answer_multicast(&mut self, request: &Multicast, accepted: bool) {
        self.send_control(reply(accepted), MCAST_INFO, request.cleaned().as_bytes());
    }

    pub(crate) fn report_physical_link(&mut self, up: bool) {
        self.send_control(Subtype::Info, PHYSLINK_INFO, LinkState::new(up).as_bytes());
    }

    pub(crate) fn request_share(&mut self, request: &Request) {
        let mut share = Share::new_zeroed();
        share.address.set(request.address.word());
        share.cookie.set(request.cookie);
        if let Operation::Modify(access) = request.operation {
            share.receive_map.set(QUEUE * u64::from(access.receive));
            share.transmit_map.set(QUEUE * u64::from(access.transmit));
        }
        let (subclass, payload) = (subclass(request.operation), transmute!(share));
        self.port.send(
            Subtype::Info,
            Body::Dds(Dds { class: dds::NIU, subclass, request_id: request.id, payload }),
        );
    }

    pub(crate) fn answer_share(&mut self, request: &Request, accepted: bool) {
        let subclass = subclass(request.operation);
        self.answer_dds(
            Dds { class: dds::NIU, subclass, request_id: request.id, payload: [0; _] },
            accepted,
        );
    }

    pub(crate) fn can_lend(&self) -> bool {
        self.port.memory().is_some_and(|memory| memory.endpoint().can_lend())
    }

    pub(crate) fn lend(&mut self, cookie: u64, resource: BorrowedFd<'_>) -> io::Result<()> {
        self.port
            .memory_mut()
            .ok_or(io::ErrorKind::NotConnected)?
            .endpoint_mut()
            .lend(cookie, resource)
    }

    pub(crate) fn claim(&mut self, cookie: u64) -> Option<OwnedFd> {
        self.port.memory_mut()?.endpoint_mut().claim(cookie)
    }

    /// Unknown messages, and answers that nobody waits for, are ignored.
    pub(super) fn control_message(
        &mut self,
        subtype: Subtype,
        envelope: u16,
        payload: &[u8],
    ) -> Option<Event> {
        match (subtype, envelope) {
            (Subtype::Info, MCAST_INFO) => {
                Some(Event::Multicast(Multicast::read_from_prefix(payload).ok()?.0))
            }
            (Subtype::Info, PHYSLINK_INFO)
                if self.offer.role == Role::Client && self.agreement()?.physical_link =>
            {
                let (state, _) = LinkState::read_from_prefix(payload).ok()?;
                self.send_control(Subtype::Ack, PHYSLINK_INFO, state.cleaned().as_bytes());
                Some(Event::PhysicalLink { up: state.is_up() == Some(true) })
            }
            _ => None,
        }
    }

    pub(super) fn dds_message(&mut self, subtype: Subtype, message: Dds) -> Option<Event> {
        let (id, share): (_, Share) = (message.request_id, transmute!(message.payload));
        if subtype != Subtype::Info {
            let accepted = subtype == Subtype::Ack && share.address.get() == dds::SUCCESS;
            return (message.class == dds::NIU).then_some(Event::ShareAnswer { id, accepted });
        }
        let operation = match (message.class, message.subclass) {
            (dds::NIU, dds::ADD_SHARE) => Operation::Add,
            (dds::NIU, dds::DEL_SHARE) => Operation::Delete,
            (dds::NIU, dds::REL_SHARE) => Operation::Release,
            (dds::NIU, dds::MOD_SHARE) => Operation::Modify(ShareAccess {
                transmit: share.transmit_map.get() & QUEUE != 0,
                receive: share.receive_map.get() & QUEUE != 0,
            }),
            _ => {
                self.answer_dds(message, false);
                return None;
            }
        };
        let address = MacAddress::from_word(share.address.get());
        Some(Event::ShareRequest(Request { id, operation, address, cookie: share.cookie.get() }))
    }

    fn answer_dds(&mut self, request: Dds, accepted: bool) {
        let mut status = Share::new_zeroed();
        status.address.set(if accepted { dds::SUCCESS } else { dds::FAILURE });
        self.port.send(reply(accepted), Body::Dds(Dds { payload: transmute!(status), ..request }));
    }

    fn send_control(&mut self, subtype: Subtype, envelope: u16, payload: &[u8]) {
        self.port.send(subtype, Body::Control { envelope, payload });
    }
}
