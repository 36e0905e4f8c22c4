//! A [`Client`] as smoltcp's network device.

use std::collections::VecDeque;

use ldoms_vio::reactor::{Activity, Context};
use smoltcp::phy::{Device, DeviceCapabilities, RxToken, TxToken};
use smoltcp::time::Instant;

use crate::frame::{HEADER_LEN, ethertype, scratch};
use crate::{Client, Error, Frame, Mtu};

/// Holds a batch of large sends once they have been cut.
const MAX_QUEUED: usize = 4096;

#[derive(Debug)]
pub(super) struct Nic {
    pub(super) client: Client,
    /// smoltcp reads it once, so it is the MTU of the first handshake.
    mtu: Mtu,
    is_ipv6: bool,
    received: VecDeque<Vec<u8>>,
    spare: Vec<Vec<u8>>,
    outgoing: Vec<u8>,
}

impl Nic {
    pub(super) fn new(client: Client, is_ipv6: bool) -> Self {
        let (received, spare, outgoing) = Default::default();
        Self { client, mtu: Mtu::STANDARD, is_ipv6, received, spare, outgoing }
    }

    pub(super) fn adopt_agreed_mtu(&mut self) {
        self.mtu = self.client.agreement().map_or(self.mtu, |agreed| agreed.mtu());
    }

    pub(super) fn poll(&mut self, cx: &mut Context) -> Result<Activity, Error> {
        self.client.poll(cx, |frame| {
            let is_our_family = (frame.ethertype() == ethertype::IPV6) == self.is_ipv6;
            if is_our_family && self.received.len() < MAX_QUEUED {
                let mut bytes = self.spare.pop().unwrap_or_default();
                frame.copy_to(&mut bytes);
                self.received.push_back(bytes);
            }
        })
    }
}

impl Device for Nic {
    type RxToken<'a> = Received<'a>;
    type TxToken<'a> = Sender<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Received<'_>, Sender<'_>)> {
        self.spare.push(self.received.pop_front()?);
        Some((Received(self.spare.last()?), Sender(&mut self.client, &mut self.outgoing)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Sender<'_>> {
        self.client.has_room().then_some(Sender(&mut self.client, &mut self.outgoing))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.max_transmission_unit = usize::from(self.mtu.get()) + HEADER_LEN;
        capabilities
    }
}

pub(super) struct Received<'a>(&'a [u8]);

impl RxToken for Received<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

pub(super) struct Sender<'a>(&'a mut Client, &'a mut Vec<u8>);

impl TxToken for Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let bytes = scratch(self.1, len);
        let result = write(bytes);
        // The client counts a frame that it drops, and the protocols above recover.
        let _ = Frame::new(bytes).and_then(|frame| self.0.send(&frame));
        result
    }
}
