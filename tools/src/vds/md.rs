//! The disks, as a machine description has them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ldoms_hv::md::Port;

use super::{DiskOptions, Disks};
use crate::cli::machine::Daemon;
use crate::daemon::Host;

/// The server, with the settings that flags gave for every disk.
pub(super) struct Described {
    pub(super) disks: Disks,
    pub(super) common: DiskOptions,
}

/// What the description says of one port.
#[derive(Default, PartialEq)]
pub(super) struct Volume {
    channel: PathBuf,
    store: PathBuf,
    read_only: bool,
    slice: bool,
    exclusive: bool,
}

impl Daemon for Described {
    type Settings = Volume;

    fn settings(port: &Port<'_>, channel: &Path) -> anyhow::Result<Volume> {
        let store = port.node.string("vds-block-device").map(OsStr::from_bytes);
        let store = store.context("it has no vds-block-device; give it one with ldm add-vdsdev")?;
        let mut volume =
            Volume { channel: channel.into(), store: store.into(), ..Volume::default() };
        for option in port.node.strings("vds-block-device-opts").map(String::from_utf8_lossy) {
            match &*option {
                "ro" => volume.read_only = true,
                "slice" => volume.slice = true,
                "excl" => volume.exclusive = true,
                _ => bail!("vds-block-device-opts: {option:?} is unknown; use ro, slice or excl"),
            }
        }
        Ok(volume)
    }

    fn add(&self, volume: &Volume) -> anyhow::Result<()> {
        let mut disk = self.common.config(volume.channel.clone(), volume.store.clone());
        disk.export.slice |= volume.slice;
        disk.store_options.read_only |= volume.read_only;
        disk.store_options.exclusive |= volume.exclusive;
        disk.store_options.shared &= !volume.exclusive;
        self.disks.open(&disk)
    }

    fn remove(&self, channel: &Path) {
        if let Err(error) = self.disks.close(channel) {
            tracing::error!("{error:#}");
        }
    }
}
