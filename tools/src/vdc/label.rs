//! Labels as JSON, in both directions.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use ldoms_vdisk::label::{Geometry, Gpt, GptPartition, Guid, Label, SunPartition, Vtoc};
use ldoms_vdisk::{BlockingDisk, Client, Identity};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Report;

const MAX_FILE_LEN: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(remote = "Geometry", deny_unknown_fields)]
struct GeometryFields {
    ncyl: u16,
    #[serde(default)]
    acyl: u16,
    #[serde(default)]
    bcyl: u16,
    nhead: u16,
    nsect: u16,
    #[serde(default)]
    intrlv: u16,
    #[serde(default)]
    apc: u16,
    #[serde(default)]
    rpm: u16,
    pcyl: u16,
    #[serde(default)]
    write_reinstruct: u16,
    #[serde(default)]
    read_reinstruct: u16,
}

#[derive(Serialize, Deserialize)]
struct JsonGeometry(#[serde(with = "GeometryFields")] Geometry);

#[derive(Deserialize)]
struct JsonSun {
    #[serde(default)]
    volume: String,
    #[serde(default)]
    text: String,
    geometry: Option<JsonGeometry>,
    partitions: Vec<JsonSlice>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonSlice {
    index: usize,
    start: u64,
    blocks: u64,
    #[serde(default)]
    tag: u16,
    #[serde(default)]
    flags: u16,
}

#[derive(Deserialize)]
struct JsonGpt {
    guid: Option<String>,
    partitions: Vec<JsonPartition>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonPartition {
    index: u32,
    start: u64,
    blocks: u64,
    r#type: String,
    guid: Option<String>,
    #[serde(default)]
    attributes: u64,
    #[serde(default)]
    name: String,
}

/// The label that is on the disk, not the one that a server makes up for an unlabelled disk.
pub(super) fn read(mut disk: BlockingDisk) -> Report {
    let properties = disk.disk().properties().clone();
    let block_size = properties.block_size;
    let label = Label::read(properties.blocks(), block_size, |start, len| {
        disk.read(start * u64::from(block_size), len.next_multiple_of(block_size as usize))
    });
    Ok(match label.context("cannot read the label")? {
        Some(Label::Sun(label)) => {
            let vtoc = label.vtoc();
            json!({
                "kind": "sun",
                "volume": vtoc.volume(),
                "text": vtoc.text(),
                "geometry": JsonGeometry(label.geometry()),
                "partitions": slices(&vtoc),
            })
        }
        Some(Label::Gpt(gpt)) => show_gpt(gpt),
        _ => json!({ "kind": "none", "partitions": [] }),
    })
}

pub(super) fn show_geometry(geometry: Geometry) -> Report {
    Ok(serde_json::to_value(JsonGeometry(geometry))?)
}

pub(super) fn show_vtoc(vtoc: &Vtoc) -> Value {
    json!({ "volume": vtoc.volume(), "text": vtoc.text(), "partitions": slices(vtoc) })
}

fn slices(vtoc: &Vtoc) -> Vec<JsonSlice> {
    let used = vtoc.partitions.into_iter().enumerate().filter(|(_, slice)| slice.blocks > 0);
    used.map(|(index, SunPartition { tag, flags, start, blocks })| JsonSlice {
        index,
        start,
        blocks,
        tag,
        flags,
    })
    .collect()
}

fn show_gpt(gpt: Gpt) -> Value {
    let shown = |GptPartition { index, kind, guid, start, blocks, attributes, name }| {
        let (r#type, guid) = (kind.to_string(), Some(guid.to_string()));
        JsonPartition { index, start, blocks, r#type, guid, attributes, name }
    };
    json!({
        "kind": "gpt",
        "guid": gpt.disk.to_string(),
        "first_usable": gpt.first_usable,
        "last_usable": gpt.last_usable,
        "partitions": gpt.partitions.into_iter().map(shown).collect::<Vec<_>>(),
    })
}

#[derive(clap::Args)]
pub(super) struct Source {
    /// The JSON file [default: stdin]
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
}

impl Source {
    fn parse<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        let (mut bytes, (file, name)) =
            (Vec::new(), super::files::open_input(self.input.as_deref())?);
        file.take(MAX_FILE_LEN)
            .read_to_end(&mut bytes)
            .with_context(|| format!("cannot read {name}"))?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(text)
            .with_context(|| format!("{name} is not the JSON that was expected"))
    }
}

pub(super) fn set_vtoc(mut client: Client, source: Source) -> Report {
    let given: JsonSun = source.parse()?;
    let (volume, text) = (padded("volume", &given.volume)?, padded("text", &given.text)?);
    let mut vtoc = Vtoc { volume, text, partitions: Default::default() };
    for JsonSlice { index, start, blocks, tag, flags } in given.partitions {
        let place = vtoc.partitions.get_mut(index).filter(|slice| slice.blocks == 0);
        *place.with_context(|| format!("slice {index} is repeated or above 7"))? =
            SunPartition { tag, flags, start, blocks };
    }
    let geometry = match given.geometry {
        Some(JsonGeometry(geometry)) => geometry,
        None => client.geometry().context("add a \"geometry\" to replace a GPT")?,
    };
    store_sun_label(client, &geometry, &vtoc)
}

pub(super) fn set_geometry(mut client: Client, source: Source) -> Report {
    let (JsonGeometry(geometry), vtoc) = (source.parse()?, client.vtoc()?);
    store_sun_label(client, &geometry, &vtoc)?;
    show_geometry(geometry)
}

fn store_sun_label(mut client: Client, geometry: &Geometry, vtoc: &Vtoc) -> Report {
    let (cylinder, disk_blocks) = (geometry.cylinder_blocks(), client.info().blocks);
    ensure!(cylinder > 0, "the geometry needs at least one head and one sector");
    for JsonSlice { index, start, blocks, .. } in slices(vtoc) {
        // A server would round the start down, into the slice before.
        ensure!(
            start % cylinder == 0,
            "slice {index} must start at a cylinder: a multiple of {cylinder} blocks"
        );
        ensure!(
            start.saturating_add(blocks) <= disk_blocks,
            "slice {index} reaches past the disk's {disk_blocks} blocks"
        );
    }
    client.set_label(Some(geometry), vtoc)?;
    Ok(show_vtoc(&client.vtoc()?))
}

fn padded<const N: usize>(field: &str, text: &str) -> anyhow::Result<[u8; N]> {
    ensure!(text.is_ascii() && text.len() <= N, "\"{field}\" takes at most {N} ASCII characters");
    Ok(std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0)))
}

pub(super) fn set_gpt(mut client: Client, source: Source) -> Report {
    let given: JsonGpt = source.parse()?;
    let or_new = |text: Option<String>| {
        text.map_or_else(|| Ok(Identity::random().into()), |text| guid(&text))
    };
    let (blocks, block_size) = (client.info().blocks, client.info().block_size);
    let mut gpt = Gpt::new(or_new(given.guid)?, blocks);
    for JsonPartition { index, start, blocks, r#type, guid: own, attributes, name } in
        given.partitions
    {
        let (kind, guid) = (guid(&r#type)?, or_new(own)?);
        gpt.partitions.push(GptPartition { index, kind, guid, start, blocks, attributes, name });
    }
    // The backup goes first: until the primary is replaced, the old label is whole.
    for (block, bytes) in gpt.to_runs(blocks, block_size)?.iter().rev() {
        client.set_efi(*block, bytes)?;
    }
    Ok(show_gpt(gpt))
}

fn guid(text: &str) -> anyhow::Result<Guid> {
    let digits = text.replace('-', "");
    match u128::from_str_radix(&digits, 16) {
        Ok(number @ 1..) if digits.len() == 32 && !digits.starts_with('+') => Ok(Guid(number)),
        _ => bail!("{text:?} is not a GUID such as {}", Guid::SOLARIS_USR),
    }
}
