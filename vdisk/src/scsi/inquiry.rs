//! INQUIRY: the standard data, and the pages of vital product data.

use super::block::{MAX_EXTENT, MAX_TRANSFER, MAX_UNMAP_RANGES};
use super::command::{Command, Outcome, Step, be32, with_length};
use super::{LogicalUnit, Sense};
use crate::{Disk, Media, Properties};

const VENDOR: &[u8; 8] = b"LDOMS   ";
const DIRECT_ACCESS: u8 = 0x00;
const CD_OR_DVD: u8 = 0x05;
const NO_UNIT: u8 = 0x7f;

pub(super) fn inquiry(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    let properties = disk.properties();
    let device = if properties.media == Media::Fixed { DIRECT_ACCESS } else { CD_OR_DVD };
    let bytes = match (command.cdb[1] & 0x03, command.cdb[2]) {
        (0, 0) => standard(device),
        (1, page) => {
            let body = vital_page(page, properties).ok_or(Sense::INVALID_FIELD)?;
            [&[device, page], &with_length(&body)[..]].concat()
        }
        _ => return Err(Sense::INVALID_FIELD.into()),
    };
    Ok(Step::Done(command.send(&bytes, command.field(3, 2))))
}

pub(super) fn absent(command: &Command) -> usize {
    command.send(&standard(NO_UNIT), command.field(3, 2))
}

fn standard(device: u8) -> Vec<u8> {
    const LEN: usize = 96;
    let (removable, product, command_set) = match device {
        CD_OR_DVD => (0x80, b"VIRTUAL CD-ROM  ", 0x02a0u16), // MMC-3
        _ => (0x00, b"VIRTUAL DISK    ", 0x04c0),            // SBC-3
    };
    // SPC-4; hierarchical LUNs and response format 2; command queueing.
    let header = [device, removable, 0x06, 0x12, LEN as u8 - 5, 0, 0, 0x02];
    let mut bytes = [&header[..], VENDOR, product, b"1.0 "].concat();
    bytes.resize(58, 0);
    // The version descriptors: SAM-5, SPC-4 and the command set.
    bytes.extend([0x00a0, 0x0460, command_set].into_iter().flat_map(u16::to_be_bytes));
    bytes.resize(LEN, 0);
    bytes
}

/// A page without its four-byte header.
fn vital_page(page: u8, properties: &Properties) -> Option<Vec<u8>> {
    let is_disk = properties.media == Media::Fixed;
    Some(match page {
        0x00 if is_disk => vec![0x00, 0x80, 0x83, 0xb0, 0xb1, 0xb2],
        0x00 => vec![0x00, 0x80, 0x83],
        0x80 => properties.identity.to_string().into(),
        0x83 => identification(properties),
        0xb0 if is_disk => block_limits(properties),
        // Neither the rotation rate nor the form factor is known.
        0xb1 if is_disk => vec![0; 60],
        // Thin provisioning, by UNMAP and both sizes of WRITE SAME.
        0xb2 if is_disk && properties.discard => vec![0, 0xe0, 0x02, 0],
        0xb2 if is_disk => vec![0; 4],
        _ => return None,
    })
}

/// A locally assigned NAA name, and a T10 vendor name with the whole identity.
fn identification(properties: &Properties) -> Vec<u8> {
    let (identity, serial) = (properties.identity.0, properties.identity.to_string());
    let naa = [0x01, 0x03, 0, 8, 0x30 | identity[8] & 0x0f];
    let t10 = [0x02, 0x01, 0, (VENDOR.len() + serial.len()) as u8];
    [&naa[..], &identity[9..], &t10, VENDOR, serial.as_bytes()].concat()
}

fn block_limits(properties: &Properties) -> Vec<u8> {
    let blocks = |bytes: u64| bytes / u64::from(properties.block_size);
    let granularity = blocks(properties.physical_block_size.into());
    let mut page = [0; 64];
    page[4] = 0x01; // WRITE SAME needs a length.
    page[6..8].copy_from_slice(&(granularity as u16).to_be_bytes());
    page[8..12].copy_from_slice(&be32(blocks(MAX_TRANSFER)));
    if properties.discard {
        page[20..24].copy_from_slice(&be32(blocks(MAX_EXTENT)));
        page[24..28].copy_from_slice(&be32(MAX_UNMAP_RANGES as u64));
        page[28..32].copy_from_slice(&be32(granularity));
    }
    page[36..44].copy_from_slice(&blocks(MAX_EXTENT).to_be_bytes());
    page[4..].to_vec()
}
