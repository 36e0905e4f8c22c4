//! Gives guests disks and takes them away, by writing both ends' nodes in xenstore.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use ldoms_vdisk::{Media, Options};

use super::address::Address;
use super::hypervisor::DomainId;
use super::nodes::{self, Kind, Source, flag};
use super::status::State;
use super::xenstore::Xenstore;

/// A store, and how a guest is to see it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Attachment {
    /// The name that the backend opens, in its own domain and from its own directory.
    pub store: String,
    /// How it opens that.
    pub options: Options,
    /// Whether a write may be answered before it is durable. Guests flush when they must.
    pub write_cache: bool,
    /// Whether a block device offers persistent grants, if the backend allows them.
    pub persistent_grants: bool,
}

impl Attachment {
    /// `store`, with a write cache and persistent grants.
    pub fn new(store: impl Into<String>, options: Options) -> Self {
        Self { store: store.into(), options, write_cache: true, persistent_grants: true }
    }
}

/// The directories of one disk.
struct Paths {
    backend: String,
    frontend: String,
    /// Where its store is named: `backend` itself, or a unit's directory below that.
    disk: String,
    /// The frontend's directory for the unit.
    unit: Option<String>,
}

/// Attaches and detaches disks. It needs the rights of dom0.
#[derive(Debug)]
pub struct Toolstack {
    xenstore: Xenstore,
    backend: DomainId,
    patience: Duration,
}

impl Toolstack {
    /// Connects to xenstore. Each wait for the backend or a guest lasts `patience` at most.
    pub fn open(patience: Duration) -> io::Result<Self> {
        Ok(Self::on(Xenstore::open()?, patience))
    }

    pub(super) fn on(xenstore: Xenstore, patience: Duration) -> Self {
        Self { xenstore, backend: 0, patience }
    }

    /// Works with the backend in a driver domain, and not the one in dom0.
    pub fn set_backend(&mut self, domain: u16) {
        self.backend = domain;
    }

    /// The id of the domain that has this name or id.
    pub fn find_domain(&mut self, name: &str) -> io::Result<u16> {
        for id in self.xenstore.list("/local/domain")? {
            let named = self.xenstore.read(&format!("/local/domain/{id}/name"))?;
            let matches = if name.parse::<u16>().is_ok() {
                id == name
            } else {
                named.as_deref() == Some(name)
            };
            if let (true, Ok(id)) = (matches, id.parse()) {
                return Ok(id);
            }
        }
        Err(io::Error::new(ErrorKind::NotFound, format!("no domain is {name:?}; see `xl list`")))
    }

    /// Gives `guest` a disk, and waits until the backend has opened its store. The guest need not
    /// be running yet. After a failure, nothing is left attached.
    pub fn attach(&mut self, guest: u16, address: Address, disk: &Attachment) -> io::Result<()> {
        let (paths, backend) = (self.paths(guest, address), self.backend);
        let is_new_device = self.xenstore.transaction(|xenstore| {
            let is_new = create_device(xenstore, &paths, (backend, guest), address)?;
            create_disk(xenstore, &paths, address, disk).map(|()| is_new)
        })?;
        let opened = self.await_opening(&paths);
        if opened.is_err() {
            // A new host is given time to close, as its frontend may have connected already.
            let in_use = self.xenstore.read(&format!("{}/{}", paths.backend, nodes::IN_USE))?;
            let force = !is_new_device || in_use.is_none();
            self.detach(guest, address, force).or_else(|_| self.detach(guest, address, true))?;
        }
        opened
    }

    /// Asks `guest` to let go of a disk, and waits until the backend has closed its store. A SCSI
    /// host goes with its last unit. With `force` the disk is pulled out, and nothing is awaited.
    pub fn detach(&mut self, guest: u16, address: Address, force: bool) -> io::Result<()> {
        let paths = self.paths(guest, address);
        let directory =
            self.xenstore.transaction(|xenstore| request_closing(xenstore, &paths, address))?;
        if !force {
            let is_closed = |xenstore: &mut Xenstore| {
                let state = xenstore.read(&format!("{directory}/state"))?;
                Ok(state.is_none() || State::parse(state.as_deref()) == State::Closed)
            };
            let late = "the disk has not been closed; release it in the guest, check that the \
                backend runs, and detach it again, by force if need be";
            self.wait_until(directory, is_closed, late)?;
        }
        self.xenstore.transaction(|xenstore| match &paths.unit {
            Some(unit) if directory != paths.backend => {
                xenstore.remove(&paths.disk).and(xenstore.remove(unit))
            }
            _ => xenstore
                .remove(&paths.frontend)
                .and(nodes::remove_backend(xenstore, &paths.backend)),
        })
    }

    fn paths(&self, guest: DomainId, address: Address) -> Paths {
        let (kind, class) = match address.unit() {
            Some(_) => (Kind::Scsi, "vscsi"),
            None => (Kind::Block, "vbd"),
        };
        let (root, number) = (nodes::backend_root(self.backend), address.device_number());
        let backend = format!("{root}/{}/{guest}/{number}", kind.name());
        let frontend = format!("/local/domain/{guest}/device/{class}/{number}");
        let unit = address.unit().map(|(_, unit)| {
            format!("/{}/dev-{}", nodes::UNITS, u32::from(unit.target) << 8 | u32::from(unit.lun))
        });
        let disk = format!("{backend}{}", unit.as_deref().unwrap_or_default());
        Paths { backend, disk, unit: unit.map(|unit| format!("{frontend}{unit}")), frontend }
    }

    fn await_opening(&mut self, paths: &Paths) -> io::Result<()> {
        let is_open = |xenstore: &mut Xenstore| {
            let mut read = |node| xenstore.read(&format!("{}/{node}", paths.disk));
            // The state comes first: an error is written together with it.
            let state = State::parse(read("state")?.as_deref());
            if let Some(why) = read(nodes::ERROR)? {
                return Err(io::Error::other(why));
            }
            // A unit stays `Initialising` until a frontend is there to scan it.
            let begun = paths.unit.is_some() || state != State::Initialising;
            Ok(begun && read(nodes::IDENTITY)?.is_some())
        };
        let late = "no backend has opened the store; check that `vio-bridge xen serve` runs";
        self.wait_until(&paths.disk, is_open, late)
    }

    fn wait_until(
        &mut self,
        directory: &str,
        mut is_done: impl FnMut(&mut Xenstore) -> io::Result<bool>,
        late: &str,
    ) -> io::Result<()> {
        const TOKEN: &str = "wait";
        let deadline = Instant::now() + self.patience;
        self.xenstore.watch(directory, TOKEN)?;
        let result = loop {
            self.xenstore.take_events()?;
            let left = deadline.saturating_duration_since(Instant::now());
            match is_done(&mut self.xenstore) {
                Ok(false) if left.is_zero() => {
                    break Err(io::Error::new(ErrorKind::TimedOut, late));
                }
                Ok(false) => _ = self.xenstore.has_events(left),
                done => break done.map(drop),
            }
        };
        self.xenstore.unwatch(directory, TOKEN).and(result)
    }
}

fn write_all(xenstore: &mut Xenstore, directory: &str, nodes: &[(&str, String)]) -> io::Result<()> {
    nodes.iter().try_for_each(|(node, value)| xenstore.write(&format!("{directory}/{node}"), value))
}

/// Makes both directories of a XenBus device, unless it is a SCSI host of ours that has them.
fn create_device(
    xenstore: &mut Xenstore,
    paths: &Paths,
    (backend, guest): (DomainId, DomainId),
    address: Address,
) -> io::Result<bool> {
    let is_ours = xenstore.read(&format!("{}/online", paths.backend))?.as_deref() == Some("1");
    let exists = xenstore.read(&paths.frontend)?.or(xenstore.read(&paths.backend)?).is_some();
    if xenstore.read(&paths.disk)?.is_some() || exists && !is_ours {
        let why = format!("domain {guest} has {address} already; detach it, or choose another");
        return Err(io::Error::new(ErrorKind::AlreadyExists, why));
    }
    if !exists {
        let state = ("state", State::Initialising.value());
        xenstore.make_directory(&paths.frontend, guest, backend)?;
        let ours = [
            ("backend", paths.backend.clone()),
            ("backend-id", backend.to_string()),
            state.clone(),
        ];
        write_all(xenstore, &paths.frontend, &ours)?;
        xenstore.make_directory(&paths.backend, backend, guest)?;
        let theirs = [("frontend", paths.frontend.clone()), ("frontend-id", guest.to_string())];
        write_all(xenstore, &paths.backend, &theirs)?;
        write_all(xenstore, &paths.backend, &[("online", flag(true)), state])?;
    }
    Ok(!exists)
}

fn create_disk(
    xenstore: &mut Xenstore,
    paths: &Paths,
    address: Address,
    disk: &Attachment,
) -> io::Result<()> {
    let mut nodes = Source { store: disk.store.clone(), options: disk.options.clone() }.nodes();
    nodes.push((nodes::WRITE_CACHE, flag(disk.write_cache)));
    if paths.unit.is_some() {
        nodes.extend([("v-dev", address.to_string()), ("state", State::Initialising.value())]);
        xenstore.write(&format!("{}/feature-host", paths.backend), "0")?;
    } else {
        nodes.extend([
            ("dev", address.to_string()),
            (nodes::PERSISTENT, flag(disk.persistent_grants)),
        ]);
        let is_disc = disk.options.media.is_some_and(|media| media != Media::Fixed);
        let kind = ("device-type", if is_disc { "cdrom" } else { "disk" }.to_owned());
        let number = ("virtual-device", address.device_number().to_string());
        write_all(xenstore, &paths.frontend, &[kind, number])?;
    }
    write_all(xenstore, &paths.disk, &nodes)
}

/// Starts closing a unit, or the whole device if it has no other. Gives the directory concerned.
fn request_closing<'a>(
    xenstore: &mut Xenstore,
    paths: &'a Paths,
    address: Address,
) -> io::Result<&'a str> {
    if xenstore.read(&paths.disk)?.is_none() {
        let why = format!("{address} is not attached here; a disk from xl needs `xl block-detach`");
        return Err(io::Error::new(ErrorKind::NotFound, why));
    }
    let has_company = xenstore.list(&format!("{}/{}", paths.backend, nodes::UNITS))?.len() > 1;
    let directory = if has_company { &paths.disk } else { &paths.backend };
    if !has_company {
        xenstore.write(&format!("{directory}/online"), "0")?;
    }
    // A closed device still has its store open, so it is made to say `Closed` once more.
    xenstore.write(&format!("{directory}/state"), &State::Closing.value())?;
    Ok(directory)
}
