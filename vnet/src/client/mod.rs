//! The network client: frames in and out, by the best way there is.

mod config;
mod neighbour;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

pub use config::{ClientConfig, NeighbourConfig};
use ldoms_vio::reactor::{Activity, Context, Sleep};
use ldoms_vio::{ProtocolError, ResetCause};
use neighbour::Neighbour;

use crate::host::Tap;
use crate::link::{Event, Link};
use crate::offload::{Adapter, Limits};
use crate::share::{Borrower, Request};
use crate::sink::Sink;
use crate::wire::Multicast;
use crate::{Agreement, Counters, DropReason, Error, Frame, MacAddress, Mtu, ShareAccess};

/// How long the first handshake may take.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// A guest's network device. It nests in a [`Task`](ldoms_vio::reactor::Task): call
/// [`poll`](Self::poll) and [`arm`](Self::arm) from the task's own.
///
/// Once it has been connected, it reconnects by itself and joins its groups again.
#[derive(Debug)]
pub struct Client {
    config: ClientConfig,
    switch: Link,
    neighbours: Vec<Neighbour>,
    share: Borrower<Tap>,
    groups: BTreeSet<MacAddress>,
    is_connected: bool,
    physical_link_up: bool,
    /// Present until the first handshake ends.
    connect_by: Option<Instant>,
    adapter: Adapter,
}

/// One of a client's channels at one moment.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ChannelStatus {
    /// `None` while the channel is down.
    pub agreement: Option<Agreement>,
    /// Its frames since the client started.
    pub counters: Counters,
}

impl Client {
    /// Opens the channels. The handshakes happen as the client is polled.
    pub fn connect(config: ClientConfig) -> Result<Self, Error> {
        let switch = Link::connect(&config.channel, config.offer())?;
        let open = |neighbour| Neighbour::open(neighbour, config.offer(), &config.vlans);
        Ok(Self {
            neighbours: config.neighbours.iter().map(open).collect::<Result<_, _>>()?,
            config,
            switch,
            share: Borrower::new(),
            groups: BTreeSet::new(),
            is_connected: false,
            physical_link_up: false,
            connect_by: Some(Instant::now() + CONNECT_TIMEOUT),
            adapter: Adapter::default(),
        })
    }

    /// The client's address.
    pub fn address(&self) -> MacAddress {
        self.config.address
    }

    /// Takes another address, which needs a new handshake on every channel.
    pub fn set_address(&mut self, address: MacAddress) {
        if std::mem::replace(&mut self.config.address, address) != address {
            self.switch.set_address(address);
            self.neighbours.iter_mut().for_each(|neighbour| neighbour.link.set_address(address));
        }
    }

    /// What is agreed with the switch, while that channel is up.
    pub fn agreement(&self) -> Option<&Agreement> {
        self.switch.agreement()
    }

    /// Whether the channel to the switch is up, and so is the physical link if that is reported.
    pub fn has_carrier(&self) -> bool {
        self.agreement().is_some_and(|agreed| !agreed.physical_link || self.physical_link_up)
    }

    /// The channel to the switch, then the direct channels in their configured order.
    pub fn channels(&self) -> impl Iterator<Item = ChannelStatus> {
        let links = std::iter::once(&self.switch)
            .chain(self.neighbours.iter().map(|neighbour| &neighbour.link));
        links.map(|link| ChannelStatus {
            agreement: link.agreement().copied(),
            counters: link.counters(),
        })
    }

    /// What the client may do with a hybrid share that it holds.
    pub fn share(&self) -> Option<ShareAccess> {
        self.share.loan().map(|loan| loan.access)
    }

    /// Gives a hybrid share back to the switch.
    pub fn release_share(&mut self) {
        if let Some(request) = self.share.release() {
            self.switch.request_share(&request);
        }
    }

    /// Joins these multicast groups, and leaves all others.
    pub fn set_groups(&mut self, groups: impl IntoIterator<Item = MacAddress>) {
        let groups = groups.into_iter().filter(|group| group.is_group()).collect();
        let before = std::mem::replace(&mut self.groups, groups);
        subscribe(&mut self.switch, false, before.difference(&self.groups));
        subscribe(&mut self.switch, true, self.groups.difference(&before));
    }

    /// Whether the channel to the switch can take any frame now. If it is up and cannot, the
    /// task is woken when it can.
    pub fn has_room(&mut self) -> bool {
        self.switch.has_room()
    }

    /// Queues a frame. The peer is told at the next [`poll`](Self::poll).
    #[inline]
    pub fn send(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        let destination = frame.destination();
        if let Some(neighbour) =
            self.neighbours.iter_mut().find(|neighbour| neighbour.address() == destination)
        {
            return neighbour.send(frame).unwrap_or_else(|| self.switch.send(frame));
        }
        match self.share.loan_mut() {
            Some(loan) if loan.access.transmit && !destination.is_group() => {
                loan.resource.send(frame).or_else(|_| self.switch.send(frame))
            }
            _ => self.switch.send(frame),
        }
    }

    /// Gives `receive` a batch of frames, each within the MTU and with its checksums.
    ///
    /// It fails only if the first handshake with the switch does.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        mut receive: impl FnMut(&Frame<'_>),
    ) -> Result<Activity, Error> {
        let (mut adapter, limits) =
            (std::mem::take(&mut self.adapter), Limits::plain(self.config.mtu.max_frame()));
        let outcome = self.poll_unfinished(cx, &mut |frame: &Frame<'_>| {
            adapter.adapt(frame, &limits, |frame| {
                receive(frame);
                Ok(())
            })
        });
        self.adapter = adapter;
        outcome
    }

    /// [`poll`](Self::poll) for a receiver that does what senders left undone.
    pub(crate) fn poll_unfinished(
        &mut self,
        cx: &mut Context,
        sink: &mut impl Sink,
    ) -> Result<Activity, Error> {
        let (mut activity, event) = self.switch.poll(cx, sink);
        if let Some(event) = event {
            self.handle(event, cx.now())?;
        }
        if self.connect_by.is_some_and(|deadline| cx.now() >= deadline) {
            return Err(
                self.cannot_connect("the handshake is not answered; is this a switch's channel?")
            );
        }
        for neighbour in &mut self.neighbours {
            activity |= neighbour.poll(cx, sink);
        }
        Ok(activity | self.poll_share(cx, sink))
    }

    /// Asks for wake-ups, and says how long the task may sleep.
    pub fn arm(&mut self, cx: &mut Context) -> Sleep {
        let sleep = self.switch.arm(cx, true).min(self.connect_by.into());
        self.neighbours
            .iter_mut()
            .fold(sleep, |sleep, neighbour| sleep.min(neighbour.link.arm(cx, true)))
    }

    fn handle(&mut self, event: Event, now: Instant) -> Result<(), Error> {
        match event {
            Event::Up(_) => {
                (self.connect_by, self.is_connected) = (None, true);
                subscribe(&mut self.switch, true, self.groups.iter());
                // Without a word, our switch would take this client for Linux.
                if self.groups.is_empty() && self.config.mtu == Mtu::MAX {
                    self.switch.request_multicast(&Multicast::new(true, &[]));
                }
            }
            Event::Down(cause) if self.connect_by.is_some() => {
                return self.first_handshake_failed(&cause);
            }
            Event::Down(cause) => {
                if std::mem::take(&mut self.is_connected) || cause.is_fault() {
                    self.switch.warn(now, format_args!("{cause}; reconnecting"));
                }
                (self.physical_link_up, self.share) = (false, Borrower::new());
            }
            Event::PhysicalLink { up } => self.physical_link_up = up,
            Event::ShareRequest(request) => self.answer_share(&request),
            Event::Multicast(request) => self.switch.answer_multicast(&request, false),
            Event::ShareAnswer { .. } => {}
        }
        Ok(())
    }

    fn first_handshake_failed(&self, cause: &ResetCause) -> Result<(), Error> {
        match cause {
            ResetCause::Restart | ResetCause::Link(_) if !cause.is_fault() => Ok(()),
            ResetCause::Protocol(ProtocolError::Refused("attributes")) => {
                Err(self.cannot_connect(format!(
                    "{cause}; is {} another port's address? The switch's log has the reason",
                    self.config.address
                )))
            }
            _ => Err(self.cannot_connect(cause.to_string())),
        }
    }

    fn answer_share(&mut self, request: &Request) {
        let wanted = self.config.hybrid && request.address == self.config.address;
        let claim = || Tap::adopt(self.switch.claim(request.cookie).filter(|_| wanted)?).ok();
        let accepted = self.share.requested(request, claim);
        self.switch.answer_share(request, accepted);
    }

    fn poll_share(&mut self, cx: &mut Context, sink: &mut impl Sink) -> Activity {
        let Some(loan) = self.share.loan_mut() else { return Activity::Idle };
        let wanted = loan.access.receive.then_some(self.config.address);
        // Broadcasts and multicasts come over the channel too.
        let mut own_frames = |frame: &Frame<'_>| match wanted {
            Some(address) if frame.destination() == address => sink.take(frame),
            _ => Err(DropReason::NoDestination),
        };
        loan.resource.receive(cx, &mut own_frames).unwrap_or_else(|_| {
            self.release_share();
            Activity::Busy
        })
    }

    fn cannot_connect(&self, reason: impl Into<String>) -> Error {
        Error::Connect { channel: self.config.channel.clone(), reason: reason.into() }
    }
}

/// No answer is awaited: the switches of Linux and OpenBSD give none.
fn subscribe<'a>(switch: &mut Link, join: bool, groups: impl Iterator<Item = &'a MacAddress>) {
    for groups in groups.copied().collect::<Vec<_>>().chunks(Multicast::CAPACITY) {
        switch.request_multicast(&Multicast::new(join, groups));
    }
}
