//! A client whose frames are those of a kernel interface.

use std::io;
use std::time::{Duration, Instant};

use ldoms_vio::reactor::{Activity, Context, Sleep, Stop};

use crate::driver::{Driver, Face};
use crate::host::{Tap, where_allowed};
use crate::sink::Sink;
use crate::{Agreement, Client, ClientConfig, DropReason, Error, Frame, InterfaceName, MacAddress};

/// The kernel gives no notice when an interface joins a group, so its list is read this often,
const REFRESH: Duration = Duration::from_secs(1);
/// and this soon after the last reading when a frame hints at a change.
const REFRESH_ON_HINT: Duration = Duration::from_millis(20);

/// A TAP interface that is connected to a switch.
///
/// The interface's carrier, MTU and offloads follow the channel. The channel follows the
/// interface's address and multicast groups, even into another network namespace.
#[derive(Debug)]
pub struct TapInterface(Driver<Bridge>);

impl TapInterface {
    /// Makes the interface, or attaches to a persistent one, and waits for the handshake.
    pub fn connect(config: ClientConfig, name: &InterfaceName, stop: &Stop) -> Result<Self, Error> {
        let (address, mtu, offload) = (config.address, config.mtu, config.offload);
        let client = Client::connect(config)?;
        let tap = Tap::open(name, mtu, Some(address), false)?;
        let now = Instant::now();
        let name = name.clone();
        let bridge = Bridge {
            client,
            tap,
            name,
            offload,
            applied: None,
            carrier: false,
            refreshed: now,
            refresh_at: now,
        };
        let mut driver = Driver::new(bridge, stop)?;
        driver.run_until(None, |bridge| bridge.applied.is_some())?;
        Ok(Self(driver))
    }

    /// The client behind the interface.
    pub fn client(&self) -> &Client {
        &self.0.face().client
    }

    /// Carries frames until the stop is requested.
    pub fn run(&mut self) -> Result<(), Error> {
        self.0.run_until_stopped()
    }

    /// Carries frames for a while.
    pub fn run_for(&mut self, time: Duration) -> Result<(), Error> {
        self.0.run_until(Some(Instant::now() + time), |_| false).map(drop)
    }
}

#[derive(Debug)]
struct Bridge {
    client: Client,
    tap: Tap,
    name: InterfaceName,
    offload: bool,
    /// The agreement that the interface was last set up for.
    applied: Option<Agreement>,
    carrier: bool,
    refreshed: Instant,
    refresh_at: Instant,
}

impl Face for Bridge {
    fn poll(&mut self, cx: &mut Context) -> Result<Activity, Error> {
        let sent = self.transmit(cx).map_err(|cause| Error::tap(&self.name, cause))?;
        let received =
            self.client.poll_unfinished(cx, &mut |frame: &Frame<'_>| self.tap.send(frame))?;
        self.follow_channel().map_err(|cause| Error::tap(&self.name, cause))?;
        Ok(sent | received)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let sleep = self.client.arm(cx).min(Sleep::Until(self.refresh_at));
        if self.tap.has_input(cx) && can_take(&mut self.client) { Sleep::No } else { sleep }
    }
}

impl Bridge {
    fn transmit(&mut self, cx: &mut Context) -> io::Result<Activity> {
        let mut outgoing = Outgoing { client: &mut self.client, hint: false };
        let activity = self.tap.receive(cx, &mut outgoing)?;
        if outgoing.hint {
            self.refresh_at = self.refreshed + REFRESH_ON_HINT;
        }
        if cx.now() >= self.refresh_at {
            (self.refreshed, self.refresh_at) = (cx.now(), cx.now() + REFRESH);
            self.client.set_address(self.tap.address()?);
            match self.tap.groups() {
                Ok(groups) => self.client.set_groups(groups),
                Err(cause) => {
                    tracing::debug!("{}: cannot read the multicast groups: {cause}", self.name)
                }
            }
        }
        Ok(activity)
    }

    fn follow_channel(&mut self) -> io::Result<()> {
        if let Some(agreed) =
            self.client.agreement().filter(|&agreed| Some(agreed) != self.applied.as_ref())
        {
            // The kernel cuts and sums as well as we do, and with one copy less.
            let large_send = agreed.large_send.is_some();
            self.tap.set_offloads(self.offload && agreed.checksum_offload(), large_send)?;
            if self.applied.is_none_or(|before| before.mtu() != agreed.mtu()) {
                where_allowed(self.tap.set_mtu(agreed.mtu().get()))?;
            }
            self.applied = Some(*agreed);
        }
        if self.carrier != self.client.has_carrier() {
            self.carrier = !self.carrier;
            self.tap.set_carrier(self.carrier)?;
        }
        Ok(())
    }
}

/// Frames wait in the kernel while the ring is full, but not while the channel is down.
fn can_take(client: &mut Client) -> bool {
    client.has_room() || client.agreement().is_none()
}

struct Outgoing<'a> {
    client: &'a mut Client,
    /// Joining a group makes the kernel send a multicast report, and a new address shows in frames.
    hint: bool,
}

impl Sink for Outgoing<'_> {
    fn has_room(&mut self) -> bool {
        can_take(self.client)
    }

    fn take(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        let destination = frame.destination();
        self.hint |= destination.is_group() && destination != MacAddress::BROADCAST;
        self.hint |= frame.source() != self.client.address();
        self.client.send(frame)
    }
}
