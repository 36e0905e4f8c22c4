//! The virtual switch.

mod config;
mod forward;
mod groups;
mod hybrid;
mod port;
mod rate;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Instant;

pub use config::{PortConfig, SwitchConfig};
use forward::{Fabric, Forwarder, Policy, UPLINK, Uplink};
use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Remote, Sleep, Stop, TaskSet};
use port::Port;
pub use port::PortStatus;

use crate::host::{LinkMonitor, Tap};
use crate::vlan::Membership;
use crate::{Counters, Error, InterfaceName, MacAddress, ShareAccess};

/// The task that follows the host's interfaces. The ports' tasks come after it.
const MONITOR: usize = UPLINK + 1;

/// A switch with any number of ports, each of any version and mode, on one thread.
///
/// Dropping it removes the ports' sockets.
#[derive(Debug)]
pub struct Switch {
    reactor: Reactor,
    inbox: Inbox<Self>,
    tasks: Tasks,
    address: MacAddress,
}

#[derive(Debug)]
struct Tasks {
    config: SwitchConfig,
    fabric: Fabric,
    monitor: Option<LinkMonitor>,
    /// The physical link's state.
    carrier: bool,
}

impl Switch {
    /// A switch with its uplink, and no ports yet.
    pub fn new(config: SwitchConfig) -> Result<Self, Error> {
        let uplink = config.uplink.as_ref().map(|name| open_uplink(name, &config)).transpose()?;
        let tap_address = uplink.as_ref().and_then(|uplink| uplink.tap.address().ok());
        let address = config.address.or(tap_address).unwrap_or_else(MacAddress::random);
        let needs_monitor = config.uplink.is_some() || config.physical_link.is_some();
        let monitor = needs_monitor.then(LinkMonitor::new).transpose()?;
        let carrier = match (&monitor, &config.physical_link) {
            (Some(monitor), Some(name)) => {
                monitor.has_carrier(name).map_err(|_| Error::NoInterface(name.clone()))?
            }
            _ => true,
        };

        let mut fabric = Fabric { uplink, ..Fabric::default() };
        fabric.ports.resize_with(MONITOR + 1, || None);
        fabric.owners.insert(address, UPLINK);
        let mut reactor = Reactor::new()?;
        reactor.wake(UPLINK);
        reactor.wake(MONITOR);
        let inbox = Inbox::new(&mut reactor)?;
        Ok(Self { reactor, inbox, tasks: Tasks { config, fabric, monitor, carrier }, address })
    }

    /// Starts listening on a port's channel. The other ports are not disturbed.
    pub fn add_port(&mut self, config: PortConfig) -> Result<(), Error> {
        config.check(&self.tasks.config)?;
        let Fabric { ports, owners, .. } = &mut self.tasks.fabric;
        if ports.iter().flatten().any(|port| port.config.channel == config.channel) {
            let problem = "two ports have this channel; give each its own";
            return Err(Error::Settings { channel: config.channel, problem });
        }
        let addresses: BTreeSet<_> = config.addresses().collect();
        if let Some(&address) = addresses.iter().find(|address| owners.contains_key(address)) {
            return Err(Error::AddressTaken { channel: config.channel, address });
        }
        let index =
            (MONITOR + 1..ports.len()).find(|&index| ports[index].is_none()).unwrap_or(ports.len());
        let port = Port::open(index, config, &self.tasks.config, self.address)?;
        ports.resize_with(ports.len().max(index + 1), || None);
        ports[index] = Some(Box::new(port));
        owners.extend(addresses.into_iter().map(|address| (address, index)));
        self.reactor.wake(index);
        Ok(())
    }

    /// Closes a port and removes its socket. False if there is none on that channel.
    pub fn remove_port(&mut self, channel: &Path) -> bool {
        let Some(index) = self.index_of(channel) else { return false };
        self.tasks.fabric.ports[index] = None;
        self.tasks.fabric.owners.retain(|_, owner| *owner != index);
        true
    }

    /// Limits a hybrid port's share, or withdraws it with `None`. False if there is no such port.
    pub fn set_share(&mut self, channel: &Path, access: Option<ShareAccess>) -> bool {
        let Some(index) = self.index_of(channel) else { return false };
        let hybrid = self.tasks.fabric.ports[index].as_mut().and_then(|port| port.hybrid.as_mut());
        self.reactor.wake(index);
        hybrid.map(|hybrid| hybrid.allowed = access).is_some()
    }

    /// The state of every port.
    pub fn ports(&self) -> impl Iterator<Item = PortStatus> {
        self.tasks.fabric.ports.iter().flatten().map(|port| port.status())
    }

    /// The frames of the uplink, if there is one.
    pub fn uplink_counters(&self) -> Option<Counters> {
        self.tasks.fabric.uplink.as_ref().map(|uplink| uplink.tap.counters)
    }

    /// A handle by which other threads change or read the switch while it runs.
    ///
    /// ```
    /// # use ldoms_vnet::{PortConfig, Switch, SwitchConfig};
    /// # let (folder, stop) = (tempfile::tempdir()?, ldoms_vio::reactor::Stop::new()?);
    /// let mut switch = Switch::new(SwitchConfig::default())?;
    /// let (remote, until) = (switch.remote(), stop.clone());
    /// let thread = std::thread::spawn(move || switch.run(&until));
    ///
    /// let port = PortConfig::new(folder.path().join("a"));
    /// remote.call(|switch| switch.add_port(port)).expect("the switch runs")?;
    /// assert_eq!(remote.call(|switch| switch.ports().count()), Some(1));
    ///
    /// stop.request();
    /// thread.join().unwrap()?;
    /// assert_eq!(remote.call(|switch| switch.ports().count()), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remote(&self) -> Remote<Self> {
        self.inbox.remote()
    }

    /// Forwards frames until `stop` is requested.
    pub fn run(&mut self, stop: &Stop) -> Result<(), Error> {
        self.reactor.wake_on(stop)?;
        while !stop.is_requested() {
            self.turn(None)?;
        }
        Ok(())
    }

    /// Serves each busy port once. If there is none, first sleeps until there is, or until `limit`.
    pub fn turn(&mut self, limit: Option<Instant>) -> Result<(), Error> {
        self.reactor.turn(&mut self.tasks, limit)?;
        while let Some(call) = self.inbox.take() {
            call(self);
        }
        Ok(())
    }

    fn index_of(&self, channel: &Path) -> Option<usize> {
        let mut ports = self.tasks.fabric.ports.iter();
        ports.position(|port| port.as_ref().is_some_and(|port| port.config.channel == channel))
    }
}

fn open_uplink(name: &InterfaceName, config: &SwitchConfig) -> Result<Box<Uplink>, Error> {
    let tap = Tap::open(name, config.mtu, config.address, true)?;
    let vlans = match &config.uplink_vlans {
        Some(vlans) => Membership::new(vlans, config.default_vlan),
        None => Membership::trunk(config.default_vlan),
    };
    Ok(Box::new(Uplink { name: name.clone(), tap, policy: Policy::open(vlans) }))
}

impl Tasks {
    fn poll_port(&mut self, index: usize, cx: &mut Context) -> Activity {
        let Some(mut port) = self.fabric.ports.get_mut(index).and_then(Option::take) else {
            return Activity::Idle;
        };
        let activity = port.poll(cx, &mut self.fabric, self.carrier);
        self.fabric.ports[index] = Some(port);
        activity
    }

    fn poll_uplink(&mut self, cx: &mut Context) -> Activity {
        let Some(mut uplink) = self.fabric.uplink.take() else { return Activity::Idle };
        let Uplink { name, tap, policy } = &mut *uplink;
        let mut forwarder =
            Forwarder { fabric: &mut self.fabric, from: UPLINK, policy, now: cx.now() };
        match tap.receive(cx, &mut forwarder) {
            Ok(activity) => {
                self.fabric.uplink = Some(uplink);
                activity
            }
            Err(cause) => {
                tracing::error!(
                    "{}; the switch goes on without an uplink",
                    Error::tap(name, cause)
                );
                Activity::Idle
            }
        }
    }

    fn poll_monitor(&mut self, cx: &mut Context) -> Activity {
        let Some(monitor) = &mut self.monitor else { return Activity::Idle };
        match monitor.has_news(cx) {
            Ok(true) => {}
            Ok(false) => return Activity::Idle,
            Err(cause) => tracing::error!("cannot follow the state of interfaces: {cause}"),
        }
        let physical_link = self.config.physical_link.as_ref();
        let carrier = physical_link.is_none_or(|name| monitor.has_carrier(name).unwrap_or(false));
        let changed = std::mem::replace(&mut self.carrier, carrier) != carrier;
        for (index, port) in self.fabric.ports.iter_mut().enumerate() {
            let hybrid = port.as_mut().and_then(|port| port.hybrid.as_mut());
            if hybrid.is_some_and(|hybrid| hybrid.refresh()) || changed {
                cx.wake(index);
            }
        }
        Activity::Busy
    }
}

impl TaskSet for Tasks {
    fn poll_task(&mut self, index: usize, cx: &mut Context) -> Activity {
        let activity = match index {
            UPLINK => self.poll_uplink(cx),
            MONITOR => self.poll_monitor(cx),
            _ => self.poll_port(index, cx),
        };
        // Each port tells its own client of the batch when it is polled.
        for index in self.fabric.touched.drain(..) {
            if let Some(port) = &mut self.fabric.ports[index] {
                port.touched = false;
            }
            cx.wake(index);
        }
        activity
    }

    fn arm_task(&mut self, index: usize, cx: &mut Context) -> Sleep {
        match self.fabric.ports.get_mut(index) {
            Some(Some(port)) => port.arm(cx),
            _ => Sleep::Forever,
        }
    }
}
