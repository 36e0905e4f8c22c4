//! The server, as its control socket and a reload see it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, anyhow};
use ldoms_vdisk::{Server, Service, ServiceStatus};

use super::{DiskConfig, DiskOptions, file};
use crate::cli::store::{self, IoEngine};
use crate::cli::values;
use crate::daemon::status::Unit;
use crate::daemon::{Host, check_folder, same};

/// What `vioctl add-disk` takes, and sends.
#[derive(clap::Args, serde::Serialize, serde::Deserialize)]
pub(crate) struct NewDisk {
    /// The channel to serve: a socket to make, or a channel's device
    channel: PathBuf,
    /// An image, a block device, mem:SIZE, ldc:CHANNEL or an NBD URI
    store: String,
    #[command(flatten)]
    options: DiskOptions,
}

/// Clones share one server.
#[derive(Clone)]
pub(super) struct Disks {
    served: Arc<Mutex<Served>>,
    /// For the disks that name none.
    engine: IoEngine,
}

struct Served {
    server: Server,
    /// By channel.
    stores: HashMap<PathBuf, PathBuf>,
    /// A disk that another thread started after this would never be synced.
    is_shut_down: bool,
}

impl Disks {
    pub(super) fn new(server: Server, engine: IoEngine) -> Self {
        let served = Served { server, stores: HashMap::new(), is_shut_down: false };
        Self { served: Arc::new(Mutex::new(served)), engine }
    }

    /// Starts the `service` that was opened from `disk`.
    pub(super) fn start(&self, disk: &DiskConfig, service: Service) -> anyhow::Result<()> {
        let mut served = self.served();
        anyhow::ensure!(!served.is_shut_down, "the server has stopped");
        served.server.add(service)?;
        served.stores.insert(disk.channel.clone(), disk.store.clone());
        Ok(())
    }

    pub(super) fn shut_down(&self) -> anyhow::Result<()> {
        let mut served = self.served();
        served.is_shut_down = true;
        Ok(served.server.shut_down()?)
    }

    fn served(&self) -> MutexGuard<'_, Served> {
        self.served.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Checks what can be known without opening anything.
pub(super) fn check(disks: &[DiskConfig]) -> anyhow::Result<()> {
    for (index, disk) in disks.iter().enumerate() {
        let is_taken = disks[..index].iter().any(|earlier| same(&earlier.channel, &disk.channel));
        let taken = is_taken.then(|| anyhow!("an earlier disk has this channel"));
        disk.channel_origin.blame(taken.map_or_else(|| check_folder(&disk.channel), Err))?;
        let name = disk.store.to_string_lossy();
        let found = match name.strip_prefix("mem:") {
            Some(size) => values::size(size).map(drop).map_err(|why| anyhow!(why)),
            None if store::is_path(&name) => disk.store.metadata().map(drop).map_err(Into::into),
            None => Ok(()),
        };
        disk.store_origin.blame(found.with_context(|| format!("cannot open {name}")))?;
    }
    Ok(())
}

impl Host for Disks {
    type Settings = DiskConfig;
    const KIND: &str = "disk";

    fn channel(disk: &DiskConfig) -> &Path {
        &disk.channel
    }

    fn parse(&self, settings: serde_json::Value, folder: &Path) -> anyhow::Result<DiskConfig> {
        let NewDisk { channel, store, mut options } = serde_json::from_value(settings)?;
        if options.store_options.engine == IoEngine::Auto {
            options.store_options.engine = self.engine;
        }
        Ok(options.config(folder.join(channel), store::resolve(folder, &store)?))
    }

    fn read(&self, path: &Path) -> anyhow::Result<Vec<DiskConfig>> {
        let disks = file::read(path, self.engine)?;
        check(&disks).map(|()| disks)
    }

    fn must_wait(&self, new: &DiskConfig, old: &[&DiskConfig]) -> anyhow::Result<bool> {
        // Two stores in memory are two, whatever their names.
        let is_private = new.store.to_string_lossy().starts_with("mem:");
        if !is_private && old.iter().any(|old| same(&old.store, &new.store)) {
            return Ok(true);
        }
        let needs_channel = old.iter().any(|old| same(&old.channel, &new.channel));
        if needs_channel {
            new.store_options.open(&new.store)?;
        }
        Ok(needs_channel)
    }

    fn open(&self, disk: &DiskConfig) -> anyhow::Result<()> {
        self.start(disk, disk.open()?)
    }

    fn close(&self, channel: &Path) -> anyhow::Result<()> {
        let mut served = self.served();
        served.stores.remove(channel);
        Ok(served.server.remove(channel)?)
    }

    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        let served = self.served();
        let store = |status: &ServiceStatus| {
            served.stores.get(&status.channel).cloned().unwrap_or_default()
        };
        Ok(served.server.status().iter().map(|status| unit(status, &store(status))).collect())
    }
}

fn unit(status: &ServiceStatus, store: &Path) -> Unit {
    let mut unit = Unit::disk(status.channel.display(), store, &status.properties);
    if let Some((protocol, mode)) = status.session {
        unit.connect(protocol, mode);
    }
    unit.detail("write_cache", status.write_cache);
    unit.detail("in_flight", status.in_flight);
    let counters = status.counters;
    unit.count_requests(
        counters.requests,
        counters.errors,
        counters.bytes_read,
        counters.bytes_written,
    );
    unit.count("sessions", counters.sessions);
    unit.count("faults", counters.faults);
    unit
}
