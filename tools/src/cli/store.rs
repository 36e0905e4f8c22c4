//! STORE and its options, as every program that serves a disk takes them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use ldoms_vdisk::{Disk, Engine, Media, Options};
use serde::{Deserialize, Serialize};

use super::values;

/// How to open a store.
#[derive(clap::Args, Serialize, Deserialize, Debug, Clone, Default, PartialEq, Eq)]
#[group(skip)]
pub(crate) struct StoreOptions {
    /// Refuse all changes
    #[arg(long)]
    pub(crate) read_only: bool,
    /// Shut out every other user of the store, readers too
    #[arg(long, conflicts_with = "shared")]
    pub(crate) exclusive: bool,
    /// Let other servers that also say --shared write to the image
    #[arg(long)]
    pub(crate) shared: bool,
    /// Bypass the page cache (O_DIRECT)
    #[arg(long)]
    pub(crate) direct: bool,
    /// With "raw", serve the bytes as they are, even if they look like qcow2 or the like
    #[arg(long, value_enum, default_value_t)]
    pub(crate) format: Format,
    /// The block size, in place of the store's
    #[arg(long, value_name = "SIZE", value_parser = block_size)]
    pub(crate) block_size: Option<u32>,
    /// The kind of medium, in place of the one detected
    #[arg(long, value_enum)]
    pub(crate) media: Option<Medium>,
    /// How file I/O is done
    #[arg(long, value_enum, default_value_t, env = "LDOMS_IO_ENGINE")]
    pub(crate) engine: IoEngine,
}

#[derive(clap::ValueEnum, Serialize, Deserialize, Debug, Clone, Copy, Default, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    #[default]
    Auto,
    Raw,
}

#[derive(clap::ValueEnum, Serialize, Deserialize, Debug, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Medium {
    Fixed,
    Cd,
    Dvd,
}

#[derive(clap::ValueEnum, Serialize, Deserialize, Debug, Clone, Copy, Default, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum IoEngine {
    /// io_uring, or the pool where that is missing or forbidden
    #[default]
    Auto,
    /// io_uring, or fail
    #[value(alias = "io_uring")]
    #[serde(alias = "io_uring")]
    IoUring,
    /// pread and pwrite on a pool of threads
    Pool,
}

impl StoreOptions {
    /// Opens a path, `mem:SIZE`, `ldc:CHANNEL` or an NBD URI.
    pub(crate) fn open(&self, store: &Path) -> anyhow::Result<Disk> {
        open(store, &self.options())
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = Options::default();
        (options.read_only, options.exclusive) = (self.read_only, self.exclusive);
        (options.shared, options.direct) = (self.shared, self.direct);
        (options.raw, options.block_size) = (self.format == Format::Raw, self.block_size);
        options.media = self.media.map(|medium| match medium {
            Medium::Fixed => Media::Fixed,
            Medium::Cd => Media::Cd,
            Medium::Dvd => Media::Dvd,
        });
        options.engine = match self.engine {
            IoEngine::Auto => Engine::Auto,
            IoEngine::IoUring => Engine::IoUring,
            IoEngine::Pool => Engine::Pool,
        };
        options
    }
}

/// [`StoreOptions::open`], for options that did not come from the command line.
pub(crate) fn open(store: &Path, options: &Options) -> anyhow::Result<Disk> {
    let Some(size) = store.to_str().and_then(|name| name.strip_prefix("mem:")) else {
        return Ok(Disk::open(store, options)?);
    };
    let size = values::size(size).map_err(|why| anyhow!(why));
    size.and_then(|size| Ok(Disk::memory(size, options)?))
        .with_context(|| format!("cannot open {store:?}"))
}

/// Whether a store is an image or a device.
pub(crate) fn is_path(name: &str) -> bool {
    !(name.starts_with("mem:") || name.starts_with("ldc:") || name.contains("://"))
}

/// Makes the paths in a store's name start from `folder`.
pub(crate) fn resolve(folder: &Path, name: &str) -> anyhow::Result<PathBuf> {
    let Some(list) = name.strip_prefix("ldc:") else {
        return Ok(if is_path(name) { folder.join(name) } else { name.into() });
    };
    let item = |item: &str| {
        if item.is_empty() || item == "wait" || item.starts_with("timeout=") {
            return Ok(item.into());
        }
        let channel = folder.join(item).into_os_string();
        anyhow::ensure!(
            !channel.as_encoded_bytes().contains(&b','),
            "{channel:?} has a comma; use another path"
        );
        Ok(channel)
    };
    let items = list.split(',').map(item).collect::<anyhow::Result<Vec<_>>>()?;
    Ok(OsString::from_iter(["ldc:".into(), items.join(",".as_ref())]).into())
}

/// A block size: a power of two from 512 to 64k.
pub(crate) fn block_size(text: &str) -> Result<u32, String> {
    match values::size(text)? {
        size @ 512..=65536 if size.is_power_of_two() => Ok(size as u32),
        _ => Err("expected a power of two from 512 to 64k".into()),
    }
}

/// A version of the vDisk protocol.
pub(crate) fn protocol(text: &str) -> Result<ldoms_vio::wire::Version, String> {
    use ldoms_vdisk::wire::{V1_0, V1_2};
    let version = text.parse().ok().filter(|version| (V1_0..=V1_2).contains(version));
    version.ok_or_else(|| "expected 1.0, 1.1 or 1.2".into())
}

/// The name of a kind of medium, in results.
pub(crate) fn media_name(media: Media) -> &'static str {
    match media {
        Media::Cd => "cd",
        Media::Dvd => "dvd",
        _ => "fixed",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_paths_in_a_store_are_resolved() {
        for (typed, resolved) in [
            ("a.img", "/srv/a.img"),
            ("ldc:a,/b,timeout=5,wait", "ldc:/srv/a,/b,timeout=5,wait"),
            ("mem:1G", "mem:1G"),
            ("nbd://localhost/a", "nbd://localhost/a"),
        ] {
            assert_eq!(resolve(Path::new("/srv"), typed).unwrap().as_os_str(), resolved);
        }
        assert!(resolve(Path::new("/a,b"), "ldc:c").is_err());
    }
}
