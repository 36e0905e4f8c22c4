//! The configuration file of `vds`.

use std::path::Path;

use ldoms_vdisk::ExportOptions;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::{Cache, DiskConfig};
use crate::cli::config::ConfigFile;
use crate::cli::store::{self, Format, IoEngine, Medium, StoreOptions};
use crate::cli::values;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    disk: Vec<Disk>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Disk {
    #[serde(alias = "listen")]
    channel: Spanned<String>,
    store: Spanned<String>,
    #[serde(default, alias = "read_only")]
    read_only: bool,
    exclusive: Option<Spanned<bool>>,
    #[serde(default)]
    shared: bool,
    #[serde(default)]
    direct: bool,
    #[serde(default)]
    slice: bool,
    #[serde(default)]
    cache: Cache,
    #[serde(default)]
    format: Format,
    media: Option<Medium>,
    engine: Option<IoEngine>,
    #[serde(alias = "block_size")]
    block_size: Option<Spanned<Value>>,
    protocol: Option<Spanned<Value>>,
    #[serde(alias = "socket_mode")]
    socket_mode: Option<Spanned<String>>,
}

/// The disks that the file lists. Those that name no engine get `engine`.
pub(super) fn read(path: &Path, engine: IoEngine) -> anyhow::Result<Vec<DiskConfig>> {
    let file = ConfigFile::read(path)?;
    let mut disks: Vec<DiskConfig> = Vec::new();
    for disk in file.parse::<File>()?.disk {
        let config = disk.check(&file, engine)?;
        if disks.iter().any(|earlier| earlier.channel == config.channel) {
            return Err(file.error(disk.channel.span(), "an earlier disk has this channel"));
        }
        disks.push(config);
    }
    anyhow::ensure!(
        !disks.is_empty(),
        "{}: there is no [[disk]] table; add one with a channel and a store",
        path.display()
    );
    Ok(disks)
}

impl Disk {
    fn check(&self, file: &ConfigFile, engine: IoEngine) -> anyhow::Result<DiskConfig> {
        if let Some(empty) =
            [&self.channel, &self.store].into_iter().find(|name| name.get_ref().is_empty())
        {
            return Err(file.error(empty.span(), "this cannot be empty"));
        }
        let exclusive = self.exclusive.as_ref().filter(|exclusive| *exclusive.get_ref());
        if let Some(exclusive) = exclusive.filter(|_| self.shared) {
            return Err(file.error(exclusive.span(), "a disk cannot be both exclusive and shared"));
        }
        let store_options = StoreOptions {
            read_only: self.read_only,
            exclusive: exclusive.is_some(),
            shared: self.shared,
            direct: self.direct,
            format: self.format,
            block_size: parse(file, &self.block_size, store::block_size)?,
            media: self.media,
            engine: self.engine.unwrap_or(engine),
        };
        let mut export = ExportOptions::default();
        (export.slice, export.write_cache) = (self.slice, self.cache == Cache::Writeback);
        export.protocol = parse(file, &self.protocol, store::protocol)?.unwrap_or(export.protocol);
        if let Some(mode) = &self.socket_mode {
            export.socket_mode =
                values::socket_mode(mode.get_ref()).map_err(|why| file.error(mode.span(), why))?;
        }
        let (channel, store) = (
            file.resolve(self.channel.get_ref()),
            store::resolve(file.folder(), self.store.get_ref())
                .map_err(|why| file.error(self.store.span(), why))?,
        );
        let (channel_origin, store_origin) = (file.origin(&self.channel), file.origin(&self.store));
        Ok(DiskConfig { channel, store, store_options, export, channel_origin, store_origin })
    }
}

/// Reads a value as the command line would, with or without quotes.
fn parse<T>(
    file: &ConfigFile,
    value: &Option<Spanned<Value>>,
    parse: fn(&str) -> Result<T, String>,
) -> anyhow::Result<Option<T>> {
    let parse = |value: &Spanned<Value>| {
        let text = value.get_ref().as_str().map_or_else(|| value.get_ref().to_string(), Into::into);
        parse(&text).map_err(|why| file.error(value.span(), why))
    };
    value.as_ref().map(parse).transpose()
}
