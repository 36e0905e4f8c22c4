//! One port of the switch: a channel, and what the switch knows of its client.

use std::path::PathBuf;
use std::time::Instant;

use ldoms_vio::reactor::{Activity, Context, Sleep};

use super::forward::{Fabric, Forwarder, Policy};
use super::groups::Groups;
use super::hybrid::Hybrid;
use super::rate::RateLimit;
use super::{PortConfig, SwitchConfig};
use crate::link::{Event, Link, Offer, Role};
use crate::vlan::Membership;
use crate::wire::Multicast;
use crate::{Agreement, Counters, DropReason, Error, Frame, MacAddress, Mode, ShareAccess, VlanId};

/// A port at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PortStatus {
    /// Where its client connects.
    pub channel: PathBuf,
    /// `None` while no client has finished its handshake.
    pub agreement: Option<Agreement>,
    /// The multicast groups that the client has joined.
    pub groups: Vec<MacAddress>,
    /// What the client may do with a hybrid share that it holds.
    pub share: Option<ShareAccess>,
    /// Its frames since the port was added.
    pub counters: Counters,
}

#[derive(Debug)]
pub(super) struct Port {
    index: usize,
    pub(super) config: PortConfig,
    link: Link,
    policy: Policy,
    outgoing_rate: Option<RateLimit>,
    /// An address that is the port's only while its client is connected.
    announced: Option<MacAddress>,
    groups: Groups,
    /// The physical link's state as the client last heard it.
    reported_carrier: Option<bool>,
    pub(super) hybrid: Option<Hybrid>,
    /// Whether it is on the fabric's list of ports to flush.
    pub(super) touched: bool,
}

impl Port {
    pub(super) fn open(
        index: usize,
        config: PortConfig,
        switch: &SwitchConfig,
        switch_address: MacAddress,
    ) -> Result<Self, Error> {
        let mtu = config.mtu.unwrap_or(switch.mtu);
        let offer = Offer {
            role: Role::Switch,
            protocol: switch.protocol,
            address: switch_address,
            mtu,
            mode: Mode::RxDringData,
            large_send: true,
            physical_link: config.physical_link != Some(false) && switch.physical_link.is_some(),
            priority_ethertypes: config.priority_ethertypes.clone(),
        };
        Ok(Self {
            index,
            link: Link::listen(&config.channel, switch.socket_mode, offer)?,
            policy: Policy {
                anti_spoofing: config.anti_spoofing,
                rate: config.bandwidth.map(RateLimit::new),
                ..Policy::open(Membership::new(&config.vlans, switch.default_vlan))
            },
            outgoing_rate: config.bandwidth.map(RateLimit::new),
            announced: None,
            groups: Groups::default(),
            reported_carrier: None,
            hybrid: config.hybrid.as_ref().map(|name| Hybrid::new(name, mtu)).transpose()?,
            touched: false,
            config,
        })
    }

    pub(super) fn poll(
        &mut self,
        cx: &mut Context,
        fabric: &mut Fabric,
        carrier: bool,
    ) -> Activity {
        let now = cx.now();
        let mut forwarder = Forwarder { fabric, from: self.index, policy: &mut self.policy, now };
        let (activity, event) = self.link.poll(cx, &mut forwarder);
        if let Some(event) = event {
            self.handle(event, fabric, now);
        }
        if self.link.agreement().is_some_and(|agreed| agreed.physical_link)
            && self.reported_carrier.replace(carrier) != Some(carrier)
        {
            self.link.report_physical_link(carrier);
        }
        if let Some(Err(withheld)) =
            self.hybrid.as_mut().map(|hybrid| hybrid.advance(&mut self.link, now))
        {
            self.link.reset(withheld);
        }
        activity
    }

    pub(super) fn arm(&mut self, cx: &mut Context) -> Sleep {
        let blocked_until = self.policy.blocked_until(cx.now());
        let share_deadline =
            self.hybrid.as_ref().and_then(|hybrid| hybrid.lender.as_ref()?.deadline());
        self.link
            .arm(cx, blocked_until.is_none())
            .min(blocked_until.into())
            .min(share_deadline.into())
    }

    fn handle(&mut self, event: Event, fabric: &mut Fabric, now: Instant) {
        let lender = self.hybrid.as_mut().and_then(|hybrid| hybrid.lender.as_mut());
        match event {
            Event::Up(agreed) => self.connected(&agreed, fabric, now),
            Event::Down(_) => self.disconnected(fabric),
            Event::Multicast(request) => self.subscribe(&request, now),
            Event::ShareRequest(request) => {
                let accepted = lender.is_some_and(|lender| lender.requested(&request));
                self.link.answer_share(&request, accepted);
            }
            Event::ShareAnswer { id, accepted } => {
                if let Some(Err(withheld)) = lender.map(|lender| lender.answered(id, accepted)) {
                    self.link.reset(withheld);
                }
            }
            Event::PhysicalLink { .. } => {}
        }
    }

    fn connected(&mut self, agreed: &Agreement, fabric: &mut Fabric, now: Instant) {
        let address = agreed.peer;
        match (fabric.owners.get(&address), self.config.address) {
            (Some(&owner), _) if owner != self.index => {
                return self.link.reset(format_args!("another port has just taken {address}"));
            }
            (Some(_), _) => self.policy.usual_source = Some(address),
            (None, Some(own)) if self.config.anti_spoofing => {
                self.link
                    .warn(now, format_args!("the client is {address}, but may send only as {own}"));
            }
            (None, _) => {
                fabric.owners.insert(address, self.index);
                (self.announced, self.policy.usual_source) = (Some(address), Some(address));
            }
        }
        if let Some(hybrid) = &mut self.hybrid {
            hybrid.begin(agreed, self.link.can_lend());
        }
    }

    fn disconnected(&mut self, fabric: &mut Fabric) {
        if let Some(address) = self.announced.take() {
            fabric.owners.remove(&address);
        }
        self.policy.usual_source = None;
        self.groups = Groups::default();
        self.reported_carrier = None;
        if let Some(hybrid) = &mut self.hybrid {
            hybrid.lender = None;
        }
    }

    fn subscribe(&mut self, request: &Multicast, now: Instant) {
        let outcome = self.groups.apply(request);
        if let Err(refusal) = outcome {
            self.link.warn(now, format_args!("a multicast request is refused: {refusal}"));
        }
        self.link.answer_multicast(request, outcome.is_ok());
    }

    /// Whether the client gets a broadcast or multicast frame of `vlan`.
    pub(super) fn listens_to(&self, group: MacAddress, vlan: VlanId) -> bool {
        let Some(agreed) = self.link.agreement() else { return false };
        // Linux does not send its groups again after a reset, and would lose IPv6.
        let takes_all =
            self.config.all_multicast || agreed.peer_may_be_linux && !self.groups.has_spoken();
        self.policy.vlans.contains(vlan)
            && (group == MacAddress::BROADCAST || takes_all || self.groups.contains(group))
    }

    #[inline]
    pub(super) fn send(&mut self, frame: &Frame<'_>, vlan: VlanId, now: Instant) {
        match self.policy.vlans.emit(frame, vlan) {
            Err(reason) => self.link.count_unsent(reason),
            Ok(frame)
                if self
                    .outgoing_rate
                    .as_mut()
                    .is_some_and(|rate| !rate.admit(frame.len(), now)) =>
            {
                self.link.count_unsent(DropReason::RateLimit);
            }
            Ok(frame) => _ = self.link.send(&frame),
        }
    }

    /// Whether the client may be sending through a hybrid share.
    pub(super) fn is_borrowing(&self) -> bool {
        self.hybrid
            .as_ref()
            .and_then(|hybrid| hybrid.lender.as_ref())
            .is_some_and(|lender| lender.is_active())
    }

    pub(super) fn status(&self) -> PortStatus {
        PortStatus {
            channel: self.config.channel.clone(),
            agreement: self.link.agreement().copied(),
            groups: self.groups.to_vec(),
            share: self.hybrid.as_ref().and_then(|hybrid| hybrid.lender.as_ref()?.lent()),
            counters: self.link.counters(),
        }
    }
}
