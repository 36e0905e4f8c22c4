//! `--md`: keeps a daemon's ports in step with a machine description, as guests come and go.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use ldoms_hv::md::{Description, Device, DeviceKind, Port};

use super::{MachineFile, RUNNING};

/// Linux signals no update of the description, so it is read again and again.
const PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args, Clone)]
#[group(id = "machine")]
pub(crate) struct Options {
    /// Serve the ports in a machine description, and follow its changes [default: /dev/mdesc]
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = RUNNING)]
    md: Option<PathBuf>,
    /// With --md: only the service that has this number (its cfg-handle)
    #[arg(long, value_name = "N", requires = "md")]
    md_instance: Option<u64>,
    /// With --md: where the ports are; outside /dev/ldc, they are made as sockets
    #[arg(long, value_name = "FOLDER", requires = "md", default_value = ldoms_hv::device::FOLDER)]
    md_ports: PathBuf,
}

impl Options {
    /// `None` without `--md`. It fails unless the description has a service of this `kind`.
    pub(crate) fn open(self, kind: DeviceKind) -> anyhow::Result<Option<Machine>> {
        let Some(path) = self.md else { return Ok(None) };
        let (file, instance, folder) = (MachineFile::read(&path)?, self.md_instance, self.md_ports);
        let machine = Machine { file, kind, instance, folder };
        if machine.services(machine.file.parse()?).next().is_none() {
            let number = instance.map(|number| format!(" {number}")).unwrap_or_default();
            bail!("{} has no {kind}{number}; add one with ldm add-{kind}", path.display());
        }
        Ok(Some(machine))
    }
}

/// A running daemon, seen from another thread.
pub(crate) trait Daemon: Send + 'static {
    /// All that the description says of a port. The port is opened anew when it changes.
    type Settings: PartialEq + Send;

    fn settings(port: &Port<'_>, channel: &Path) -> anyhow::Result<Self::Settings>;
    fn add(&self, settings: &Self::Settings) -> anyhow::Result<()>;
    fn remove(&self, channel: &Path);
}

/// The services of one kind in a description.
pub(crate) struct Machine {
    file: MachineFile,
    kind: DeviceKind,
    instance: Option<u64>,
    folder: PathBuf,
}

impl Machine {
    /// The service, for a daemon that can be only one. Any that are added later are left alone.
    pub(crate) fn only_service(&mut self) -> anyhow::Result<Device<'_>> {
        let services: Vec<_> = self.services(self.file.parse()?).collect();
        let [service] = services[..] else {
            let names = services.iter().map(|service| {
                let name = service.node.string("svc-name").unwrap_or(b"no name");
                format!("{} ({})", service.instance, String::from_utf8_lossy(name))
            });
            let (kind, names) = (self.kind, names.collect::<Vec<_>>().join(", "));
            bail!("the domain has more than one {kind}; choose with --md-instance: {names}");
        };
        self.instance = Some(service.instance);
        Ok(service)
    }

    /// Gives `daemon` its ports from a thread of its own, for as long as the process lives.
    pub(crate) fn follow<D: Daemon>(self, daemon: D) -> anyhow::Result<()> {
        let mut follower =
            Follower { machine: self, daemon, served: BTreeMap::new(), faults: BTreeSet::new() };
        let follow = move || {
            follower.update();
            tracing::info!("ready; ports: {}", follower.served.len());
            loop {
                std::thread::sleep(PERIOD);
                follower.update();
            }
        };
        std::thread::Builder::new().name("md".into()).spawn(follow)?;
        Ok(())
    }

    fn services<'a>(&self, description: Description<'a>) -> impl Iterator<Item = Device<'a>> {
        description.devices().filter(|device| {
            device.kind == self.kind && self.instance.is_none_or(|only| only == device.instance)
        })
    }

    fn ports<D: Daemon>(&self) -> anyhow::Result<BTreeMap<PathBuf, anyhow::Result<D::Settings>>> {
        let file = MachineFile::read(&self.file.path)?;
        let ports = self.services(file.parse()?).flat_map(Device::ports).map(|port| {
            let channel = self.folder.join(port.name().to_string());
            let settings = D::settings(&port, &channel);
            (channel, settings)
        });
        Ok(ports.collect())
    }
}

struct Follower<D: Daemon> {
    machine: Machine,
    daemon: D,
    served: BTreeMap<PathBuf, D::Settings>,
    /// What went wrong last time. It is tried again, but not logged again.
    faults: BTreeSet<String>,
}

impl<D: Daemon> Follower<D> {
    /// One bad port keeps no other from being served, and a damaged description takes none away.
    fn update(&mut self) {
        let faults: BTreeSet<String> = match self.machine.ports::<D>() {
            Ok(wanted) => {
                self.remove_stale(&wanted);
                let results = wanted.into_iter().map(|(channel, settings)| {
                    self.add(&channel, settings).with_context(|| channel.display().to_string())
                });
                results.filter_map(Result::err).map(|error| without_stutter(&error)).collect()
            }
            Err(error) => [format!("{error:#}; the ports stay as they are")].into(),
        };
        faults.difference(&self.faults).for_each(|fault| tracing::warn!("{fault}"));
        self.faults = faults;
    }

    /// It comes before any addition, since a disk or an address may have moved to another port.
    fn remove_stale(&mut self, wanted: &BTreeMap<PathBuf, anyhow::Result<D::Settings>>) {
        self.served.retain(|channel, old| {
            // A port whose new settings are bad may lead to a new guest, so it loses the old ones.
            let stays = matches!(wanted.get(channel), Some(Ok(new)) if new == old);
            if !stays {
                self.daemon.remove(channel);
                tracing::info!("{}: removed", channel.display());
            }
            stays
        });
    }

    fn add(&mut self, channel: &Path, settings: anyhow::Result<D::Settings>) -> anyhow::Result<()> {
        let settings = settings?;
        if !self.served.contains_key(channel) {
            self.daemon.add(&settings)?;
            tracing::info!("{}: added", channel.display());
            self.served.insert(channel.into(), settings);
        }
        Ok(())
    }
}

/// The error and its causes. Some of those begin with the channel themselves.
fn without_stutter(error: &anyhow::Error) -> String {
    format!("{error:#}").replacen(&format!("{error}: {error}: "), &format!("{error}: "), 1)
}
