//! The backend as a whole: it finds devices in xenstore, and runs their state machines.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use ldoms_vdisk::{Disk, Options};
use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Remote, Sleep, Stop, Task};

use super::bus::Site;
use super::device::{Class, Device, Next};
use super::engine::{Engine, Protocol};
use super::hypervisor::Hypervisor;
use super::linux::Linux;
use super::nodes::{self, Kind};
use super::status::DeviceStatus;
use super::threads::{Bells, Worker};
use super::xenstore::{BY_PATH, Xenstore};
use super::{blkif, vscsi};

/// The name of our hotplug script, by which we know our disks from tapdisk's.
const SCRIPT: &str = "block-vio";
const DOMAIN_RELEASED: &str = "@releaseDomain";

/// What a [`Backend`] offers each guest. Start from `Config::default()` and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The most rings of a block device; at least one is offered.
    pub max_queues: u8,
    /// The most pages of such a ring, as a power of two; at most 4 is offered.
    pub max_ring_order: u8,
    /// The most data pages that stay mapped for a block device. With 0, all data is copied.
    pub persistent_grants: u16,
    /// The most threads that serve rings. One is started for each device, up to this number.
    pub workers: NonZeroUsize,
    /// How often each store is asked for its size.
    pub measure_interval: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_queues: 4,
            max_ring_order: 4,
            // What Linux can have in flight on one ring of one page.
            persistent_grants: 1056,
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            measure_interval: Duration::from_secs(5),
        }
    }
}

type Opener = dyn Fn(&str, &Options) -> io::Result<Disk> + Send + Sync;

/// What all devices share.
pub(super) struct Host {
    pub(super) config: Config,
    pub(super) hypervisor: Box<dyn Hypervisor>,
    pub(super) open: Arc<Opener>,
}

/// Serves every block device and SCSI host that xenstore assigns to us in this domain.
///
/// Only one may run in a domain at a time.
pub struct Backend {
    reactor: Reactor,
    inbox: Inbox<Control>,
    control: Control,
}

impl Backend {
    /// Connects to Xen. `open` turns the name of a store into a disk, and may block.
    pub fn new(
        config: Config,
        open: impl Fn(&str, &Options) -> io::Result<Disk> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let xenstore = Xenstore::open()?;
        Self::on(
            xenstore,
            Host { config, hypervisor: Box::new(Linux::open()?), open: Arc::new(open) },
        )
    }

    pub(super) fn on(mut xenstore: Xenstore, host: Host) -> io::Result<Self> {
        // Through the daemon's socket a relative path may mean nothing, but that is in dom0.
        let own_id = xenstore.read("domid").ok().flatten().and_then(|id| id.parse().ok());
        let root = nodes::backend_root(own_id.unwrap_or(0));
        xenstore.watch(&root, BY_PATH)?;
        // A driver domain may not be allowed to. It still sees a dead guest's nodes go.
        let _ = xenstore.watch(DOMAIN_RELEASED, DOMAIN_RELEASED);

        let (mut reactor, bells) = (Reactor::new()?, Bells::new()?);
        reactor.step(|cx| cx.watch(xenstore.as_fd()).and(cx.watch(bells.as_fd())))??;
        let (devices, due, workers) = Default::default();
        let control = Control {
            xenstore,
            host,
            root,
            bells,
            devices,
            due,
            workers,
            stopping: false,
            error: None,
        };
        Ok(Self { inbox: Inbox::new(&mut reactor)?, reactor, control })
    }

    /// A handle with which other threads can look at the devices.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.inbox.remote())
    }

    /// Serves until `stop`, then answers the requests in flight, and flushes and closes the stores.
    ///
    /// Guests are told nothing. Their next requests wait on the rings for the next backend.
    pub fn run(mut self, stop: &Stop) -> io::Result<()> {
        self.reactor.wake_on(stop)?;
        while !(self.control.stopping && self.control.devices.is_empty()) {
            self.reactor.turn(std::slice::from_mut(&mut self.control), None)?;
            while let Some(call) = self.inbox.take() {
                call(&mut self.control);
            }
            if !self.control.stopping && (stop.is_requested() || self.control.error.is_some()) {
                self.control.stopping = true;
                self.control.visit_all();
                self.reactor.wake(0);
            }
        }
        self.control.error.take().map_or(Ok(()), Err)
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Backend").field("root", &self.control.root).finish_non_exhaustive()
    }
}

/// Looks at a running [`Backend`] from another thread.
#[derive(Debug, Clone)]
pub struct Monitor(Remote<Control>);

impl Monitor {
    /// The devices, by name; none once the backend has ended.
    pub fn devices(&self) -> Vec<DeviceStatus> {
        let devices = self.0.call(|control| control.devices.values().map(Device::status).collect());
        devices.unwrap_or_default()
    }
}

struct Control {
    xenstore: Xenstore,
    host: Host,
    root: String,
    bells: Bells,
    /// By name. They come before `workers`, which must outlive them.
    devices: BTreeMap<String, Device>,
    /// When each name is to be looked at. However many events a device has, it has one entry.
    due: BTreeMap<String, Instant>,
    workers: Vec<Worker>,
    stopping: bool,
    error: Option<io::Error>,
}

impl Control {
    fn visit(&mut self, name: String) {
        self.due.insert(name, Instant::now());
    }

    fn visit_all(&mut self) {
        self.due.extend(self.devices.keys().map(|name| (name.clone(), Instant::now())));
    }

    fn read_events(&mut self) -> io::Result<()> {
        for event in self.xenstore.take_events()? {
            if self.devices.contains_key(&event) {
                self.visit(event);
                continue;
            }
            let below = event.strip_prefix(&self.root).unwrap_or_default();
            let parts: Vec<&str> = below.split('/').skip(1).take(3).collect();
            match parts[..] {
                [kind, ..] if Kind::ALL.iter().all(|ours| ours.name() != kind) => {}
                [_, _, _] => self.visit(parts.join("/")),
                // A domain has died, or a whole branch has come or gone.
                _ => self.scan()?,
            }
        }
        Ok(())
    }

    fn scan(&mut self) -> io::Result<()> {
        self.visit_all();
        for kind in Kind::ALL.map(Kind::name) {
            for guest in self.xenstore.list(&format!("{}/{kind}", self.root))? {
                for number in self.xenstore.list(&format!("{}/{kind}/{guest}", self.root))? {
                    self.visit(format!("{kind}/{guest}/{number}"));
                }
            }
        }
        Ok(())
    }

    /// Takes on the device `name`, if its directory is complete and meant for us.
    fn discover(&mut self, name: &str) -> io::Result<()> {
        let backend = format!("{}/{name}", self.root);
        let mut read = |node| self.xenstore.read(&format!("{backend}/{node}"));
        let kind = Kind::ALL.into_iter().find(|kind| name.split('/').next() == Some(kind.name()));
        let guest = read("frontend-id")?.and_then(|id| id.parse().ok());
        let (Some(kind), Some(guest), Some(frontend), Some(_)) =
            (kind, guest, read("frontend")?, read("state")?)
        else {
            return Ok(());
        };
        if kind == Kind::Tap
            && read("script")?.unwrap_or_default().rsplit('/').next() != Some(SCRIPT)
        {
            return Ok(());
        }
        let bell = self.bells.bell(name);
        let (class, protocol): (Box<dyn Class>, Box<dyn Protocol>) = match kind {
            Kind::Scsi => {
                (Box::new(vscsi::Adapter::default()), Box::new(vscsi::Server::new(&bell)))
            }
            _ => (Box::new(blkif::Vbd::new()), Box::new(blkif::Server::new(&bell))),
        };
        let engine = self.idlest_worker()?.adopt(Engine::new(protocol, bell.clone()));
        self.xenstore.watch(&format!("{frontend}/state"), name)?;
        let site = Site { kind, name: name.to_owned(), guest, backend, frontend, engine, bell };
        self.devices.insert(name.to_owned(), Device::new(site, class));
        Ok(())
    }

    fn idlest_worker(&mut self) -> io::Result<&Worker> {
        if self.workers.len() < self.host.config.workers.get().min(self.devices.len() + 1) {
            self.workers.push(Worker::start()?);
        }
        Ok(self.workers.iter().min_by_key(|worker| worker.load()).expect("one has been started"))
    }

    fn run_pass(&mut self, name: &str) -> io::Result<()> {
        if !self.devices.contains_key(name) && !self.stopping {
            self.discover(name)?;
        }
        let Some(device) = self.devices.get_mut(name) else { return Ok(()) };
        match device.pass(&mut self.xenstore, &self.host, self.stopping) {
            Next::Wait(time) => self.due.extend(time.map(|time| (name.to_owned(), time))),
            Next::Forget => {
                let watched = format!("{}/state", device.site.frontend);
                self.devices.remove(name);
                // Another device may have taken its place.
                self.visit(name.to_owned());
                self.xenstore.unwatch(&watched, name)?;
            }
        }
        Ok(())
    }

    /// Losing xenstore ends the backend. Any other error is one device's at most.
    fn report(&mut self, subject: &str, result: io::Result<()>) {
        match result {
            Err(error) if self.xenstore.is_lost() => _ = self.error.get_or_insert(error),
            Err(error) => tracing::warn!("{subject}: {error}"),
            Ok(()) => {}
        }
    }
}

impl Task for Control {
    fn poll(&mut self, _: &mut Context) -> Activity {
        if !self.stopping {
            let result = self.read_events();
            self.report("xenstore", result);
        }
        self.bells.take().into_iter().for_each(|name| self.visit(name));
        let now = Instant::now();
        for (name, time) in std::mem::take(&mut self.due) {
            if time > now {
                self.due.insert(name, time);
                continue;
            }
            let result = self.run_pass(&name);
            self.report(&name, result);
        }
        // Spinning would gain nothing here.
        Activity::Idle
    }

    fn arm(&mut self, _: &mut Context) -> Sleep {
        if !self.stopping && self.xenstore.has_events(Duration::ZERO) {
            return Sleep::No;
        }
        self.due.values().min().copied().into()
    }
}
