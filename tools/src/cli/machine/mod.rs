//! Reads the machine description of this domain, or one in a file.

mod follow;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ldoms_hv::md::{Description, Port};

pub(crate) use follow::{Daemon, Options};

/// Where Linux offers the running domain's description.
pub(crate) const RUNNING: &str = "/dev/mdesc";

/// Stops a disk image, given by mistake, from being read whole.
const MAX_SIZE: u64 = 64 << 20;

/// The bytes of a machine description.
pub(crate) struct MachineFile {
    path: PathBuf,
    bytes: Vec<u8>,
}

impl MachineFile {
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        match File::open(path).and_then(|file| file.take(MAX_SIZE).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound && path == Path::new(RUNNING) => {
                bail!("there is no {RUNNING}, so this is not a sun4v domain; name a file instead")
            }
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        Ok(Self { path: path.into(), bytes })
    }

    pub(crate) fn parse(&self) -> anyhow::Result<Description<'_>> {
        Description::parse(&self.bytes)
            .with_context(|| format!("{} is not a binary machine description", self.path.display()))
    }
}

/// The device that the `ldcdev` module makes for `port`.
pub(crate) fn device_of(port: &Port<'_>) -> PathBuf {
    Path::new(ldoms_hv::device::FOLDER).join(port.name().to_string())
}
