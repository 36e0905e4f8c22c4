//! A direct channel to another client, which carries unicast between the two while it is up.

use ldoms_vio::reactor::{Activity, Context};

use super::NeighbourConfig;
use crate::link::{Event, Link, Offer};
use crate::sink::Sink;
use crate::vlan::Membership;
use crate::{DropReason, Error, Frame, MacAddress, VlanId, Vlans};

#[derive(Debug)]
pub(super) struct Neighbour {
    pub(super) link: Link,
    /// A port that listens logs its own faults.
    dials: bool,
    rules: Rules,
}

/// What the switch would have checked.
#[derive(Debug)]
struct Rules {
    address: MacAddress,
    ours: Membership,
    theirs: Membership,
}

impl Neighbour {
    pub(super) fn open(
        config: &NeighbourConfig,
        offer: Offer,
        ours: &Vlans,
    ) -> Result<Self, Error> {
        let offer = Offer { physical_link: false, ..offer };
        let link = match config.listen {
            Some(socket_mode) => Link::listen(&config.channel, socket_mode, offer)?,
            None => Link::dial(&config.channel, offer),
        };
        let [ours, theirs] =
            [ours, &config.vlans].map(|vlans| Membership::new(vlans, VlanId::DEFAULT));
        Ok(Self {
            link,
            dials: config.listen.is_none(),
            rules: Rules { address: config.address, ours, theirs },
        })
    }

    pub(super) fn address(&self) -> MacAddress {
        self.rules.address
    }

    /// `None` if the frame has to go through the switch.
    #[inline]
    pub(super) fn send(&mut self, frame: &Frame<'_>) -> Option<Result<(), DropReason>> {
        let agreed = self.link.agreement()?;
        let frame = self.rules.theirs.emit(frame, self.rules.ours.admit(frame).ok()?).ok()?;
        let fits = frame.len() <= agreed.max_frame || frame.offload.mss.is_some();
        (fits && (frame.tag.is_none() || agreed.has_tags())).then(|| self.link.send(&frame))
    }

    pub(super) fn poll(&mut self, cx: &mut Context, sink: &mut impl Sink) -> Activity {
        let (activity, event) = self.link.poll(cx, &mut Checked { rules: &self.rules, sink });
        match event {
            Some(Event::Multicast(request)) => self.link.answer_multicast(&request, false),
            Some(Event::ShareRequest(request)) => self.link.answer_share(&request, false),
            Some(Event::Down(cause)) if cause.is_fault() && self.dials => {
                self.link.warn(cx.now(), cause)
            }
            _ => {}
        }
        activity
    }
}

struct Checked<'a, S> {
    rules: &'a Rules,
    sink: &'a mut S,
}

impl<S: Sink> Sink for Checked<'_, S> {
    fn admits(&self, address: MacAddress) -> bool {
        address == self.rules.address
    }

    #[inline]
    fn take(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        let Rules { address, ours, theirs } = self.rules;
        let vlan = ours.admit(frame)?;
        if frame.source() != *address {
            Err(DropReason::Spoofed)
        } else if !theirs.contains(vlan) {
            Err(DropReason::Vlan)
        } else {
            self.sink.take(&ours.emit(frame, vlan)?)
        }
    }
}
