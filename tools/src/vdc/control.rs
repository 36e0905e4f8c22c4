//! The commands that are one operation each.

use std::io::Read;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use ldoms_vdisk::{Claim, Client, DiskInfo, Request};
use serde_json::{Value, json};

use super::report::{self, hex};
use super::{Nothing, Report, open_disk};
use crate::cli::{store, values};

pub(super) fn info(info: &DiskInfo) -> Value {
    json!({
        "size_bytes": info.size(),
        "blocks": info.blocks,
        "block_size": info.block_size,
        "physical_block_size": info.physical_block_size,
        "read_only": info.is_read_only(),
        "media": store::media_name(info.media),
        "type": if info.is_slice { "slice" } else { "disk" },
        "protocol": info.protocol.to_string(),
        "mode": info.mode.to_string(),
        "max_transfer_bytes": info.max_transfer,
        "write_cache": info.write_cache,
        "discard": info.discard,
        "operations": info.operations.iter().map(|op| op.to_string()).collect::<Vec<_>>(),
    })
}

#[derive(clap::Args)]
pub(super) struct DiscardArguments {
    /// Where to start: whole blocks, in bytes
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    offset: u64,
    /// How much: whole blocks, in bytes
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    length: u64,
}

pub(super) fn discard(client: Client, range: DiscardArguments) -> Report {
    let request = Request::discard(0, range.offset, range.length).durable(true);
    open_disk(client)?.run(request).context("cannot discard")?;
    Ok(json!({ "discarded_bytes": range.length }))
}

pub(super) fn flush(mut client: Client, _: Nothing) -> Report {
    client.flush()?;
    Ok(json!({ "flushed": true }))
}

#[derive(clap::Args)]
pub(super) struct CacheArguments {
    /// The new setting. Our own server forgets it when this command ends
    #[arg(value_parser = ["on", "off"])]
    setting: Option<String>,
}

pub(super) fn cache(mut client: Client, arguments: CacheArguments) -> Report {
    if let Some(setting) = arguments.setting {
        client.set_write_cache(setting == "on")?;
    }
    Ok(json!({ "write_cache": client.write_cache()? }))
}

#[derive(clap::Args)]
pub(super) struct EfiArguments {
    /// The block to start at
    #[arg(long, default_value_t = 1)]
    lba: u64,
    /// How many bytes [default: one block]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    length: Option<u64>,
}

pub(super) fn efi(mut client: Client, EfiArguments { lba, length }: EfiArguments) -> Report {
    let length = length.unwrap_or(client.info().block_size.into());
    Ok(json!({ "lba": lba, "data": hex(&client.efi(lba, length.try_into()?)?) }))
}

pub(super) fn device_id(mut client: Client, _: Nothing) -> Report {
    let id = client.device_id()?;
    Ok(json!({ "type": id.kind, "id": hex(&id.bytes) }))
}

pub(super) fn capacity(mut client: Client, _: Nothing) -> Report {
    let capacity = client.capacity()?;
    let size = capacity.blocks.checked_mul(capacity.block_size.into());
    Ok(json!({ "size_bytes": size, "blocks": capacity.blocks, "block_size": capacity.block_size }))
}

pub(super) fn reset(mut client: Client, _: Nothing) -> Report {
    client.reset()?;
    Ok(json!({ "reset": true }))
}

pub(super) fn access(client: &mut Client) -> Report {
    Ok(json!({ "allowed": client.has_access()? }))
}

#[derive(clap::Args)]
pub(super) struct AccessArguments {
    /// Take exclusive access, or give it up
    #[arg(value_parser = ["exclusive", "clear"])]
    access: String,
    /// Take it from whoever has it
    #[arg(long)]
    preempt: bool,
    /// Keep it when another client resets the disk
    #[arg(long)]
    preserve: bool,
    /// Stay connected for this long: access ends with the connection
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = values::seconds)]
    hold: Duration,
}

pub(super) fn set_access(
    mut client: Client,
    arguments: &AccessArguments,
    json: bool,
) -> anyhow::Result<()> {
    let mut claim = Claim::empty();
    claim.set(Claim::PREEMPT, arguments.preempt);
    claim.set(Claim::PRESERVE, arguments.preserve);
    client.set_access(Some(claim).filter(|_| arguments.access == "exclusive"))?;
    report::print(&access(&mut client)?, json)?;
    Ok(client.idle_until(Instant::now() + arguments.hold)?)
}

#[derive(clap::Args)]
pub(super) struct ScsiArguments {
    /// The command's bytes in hexadecimal, such as 12 00 00 00 24 00
    #[arg(required = true)]
    cdb: Vec<String>,
    /// Room for data from the disk
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = values::size)]
    data_in: u64,
    /// A file with the data for the disk
    #[arg(long, value_name = "FILE", conflicts_with = "data_in")]
    data_out: Option<PathBuf>,
}

pub(super) fn scsi(
    mut client: Client,
    arguments: &ScsiArguments,
    json: bool,
) -> anyhow::Result<()> {
    let cdb = parse_hex(&arguments.cdb.join(" "))
        .context("the command must be pairs of hexadecimal digits")?;
    let mut data_out = Vec::new();
    if let Some(path) = &arguments.data_out {
        let enough = client.info().max_transfer as u64 + 1;
        let read =
            std::fs::File::open(path).and_then(|file| file.take(enough).read_to_end(&mut data_out));
        read.with_context(|| format!("cannot read {}", path.display()))?;
    }
    let reply = client.scsi(&cdb, &data_out, arguments.data_in.try_into()?)?;
    report::print(
        &json!({ "status": reply.status, "sense": hex(&reply.sense), "data": hex(&reply.data) }),
        json,
    )?;
    ensure!(reply.status == 0, "the command ended with SCSI status {:#04x}", reply.status);
    Ok(())
}

fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let words = text.split([' ', ',', ':']).map(|word| word.strip_prefix("0x").unwrap_or(word));
    let byte = |pair: &[u8]| {
        let [high, low] =
            <[u8; 2]>::try_from(pair).ok()?.map(|digit| char::from(digit).to_digit(16));
        Some((high? << 4 | low?) as u8)
    };
    words.flat_map(|word| word.as_bytes().chunks(2)).map(byte).collect()
}
