//! The commands that address blocks (SBC-3).

use std::ops::Range;

use super::command::{Command, Fault, Outcome, Step, be32, number, require};
use super::work::Work;
use super::{LogicalUnit, Sense};
use crate::{Disk, Media, Properties, Request};

/// The most bytes that one command reads, writes or verifies.
pub(super) const MAX_TRANSFER: u64 = 32 << 20;
/// The most bytes that one command unmaps or fills.
pub(super) const MAX_EXTENT: u64 = 1 << 30;
pub(super) const MAX_UNMAP_RANGES: usize = 256;

/// Bits of the CDB's second byte.
const PROTECT: u8 = 0xe0;
const FUA: u8 = 0x08;

/// The size of a SCSI block. A disc's is 2048 bytes, even if other front ends show smaller ones.
pub(super) fn block_size(properties: &Properties) -> u64 {
    let least = if properties.media == Media::Fixed { 0 } else { 2048 };
    properties.block_size.max(least).into()
}

pub(super) fn blocks(properties: &Properties) -> u64 {
    properties.size / block_size(properties)
}

/// The bytes of `count` blocks from `first`, which must be on the disk.
fn byte_range(properties: &Properties, first: u64, count: u64) -> Result<Range<u64>, Fault> {
    let end = first.checked_add(count).filter(|&end| end <= blocks(properties));
    let end = end.ok_or(Sense::OUT_OF_RANGE)?;
    Ok(first * block_size(properties)..end * block_size(properties))
}

/// The bytes that a command addresses, of which there may be `limit` at most.
fn addressed(disk: &Disk, command: &Command, limit: u64) -> Result<Range<u64>, Fault> {
    let (first, count) = match (command.cdb_len, command.length()) {
        (6, count) => (command.field(1, 3) & 0x1f_ffff, if count == 0 { 256 } else { count }),
        (16, count) => (command.field(2, 8), count),
        (_, count) => (command.field(2, 4), count),
    };
    require(command.cdb_len == 6 || !command.flag(1, PROTECT), Sense::INVALID_FIELD)?;
    let range = byte_range(disk.properties(), first, count)?;
    require(range.end - range.start <= limit, Sense::INVALID_FIELD)?;
    Ok(range)
}

fn require_writable(disk: &Disk) -> Result<(), Fault> {
    require(!disk.properties().read_only, Sense::WRITE_PROTECTED)
}

/// READ CAPACITY (10) and (16) measure the store first, so that growth shows.
pub(super) fn read_capacity(_: &mut LogicalUnit, _: &Disk, command: Command) -> Outcome {
    require(command.cdb_len == 10 || command.cdb[1] & 0x1f == 0x10, Sense::INVALID_FIELD)?;
    Ok(Step::Request(Request::measure(0), 0, Work::Measuring(Box::new(command))))
}

pub(super) fn capacity(command: &Command, properties: &Properties) -> Result<usize, Fault> {
    let last = blocks(properties).checked_sub(1).ok_or(Sense::INTERNAL_FAILURE)?;
    let size = block_size(properties);
    if command.cdb_len == 10 {
        return Ok(command.send([be32(last), be32(size)].as_flattened(), 8));
    }
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&last.to_be_bytes());
    bytes[8..12].copy_from_slice(&be32(size));
    bytes[13] = (u64::from(properties.physical_block_size) / size).clamp(1, 1 << 15).ilog2() as u8;
    bytes[14] = if properties.discard { 0x80 } else { 0 };
    Ok(command.send(&bytes, command.length()))
}

pub(super) fn read(_: &mut LogicalUnit, disk: &Disk, mut command: Command) -> Outcome {
    let range = addressed(disk, &command, MAX_TRANSFER)?;
    let data = command.take_in(range.end - range.start)?;
    let len = data.len();
    Ok(Step::Request(Request::read(0, range.start, data), len, Work::Reading))
}

pub(super) fn write(unit: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    let durable = !unit.write_cache || (command.cdb_len > 6 && command.flag(1, FUA));
    store(disk, command, durable)
}

/// The store vouches for what it has made durable, so there is nothing to read back.
pub(super) fn write_and_verify(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    store(disk, command, true)
}

fn store(disk: &Disk, mut command: Command, durable: bool) -> Outcome {
    require_writable(disk)?;
    let range = addressed(disk, &command, MAX_TRANSFER)?;
    let data = command.take_out(range.end - range.start)?;
    let len = data.len();
    Ok(Step::Request(Request::write(0, range.start, data).durable(durable), len, Work::Writing))
}

pub(super) fn verify(_: &mut LogicalUnit, disk: &Disk, mut command: Command) -> Outcome {
    let range = addressed(disk, &command, MAX_TRANSFER)?;
    let expected = match command.cdb[1] >> 1 & 0x03 {
        0 => command.take_out(0)?,
        1 => command.take_out(range.end - range.start)?,
        _ => return Err(Sense::INVALID_FIELD.into()),
    };
    let len = expected.len();
    Work::verify(range, expected)?.begin(len)
}

/// The whole cache is flushed, and before the status even if IMMED is set.
pub(super) fn synchronize_cache(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    addressed(disk, &command, u64::MAX)?;
    LogicalUnit::after_flush(0)
}

/// There is no motor: a stop flushes the cache, and the unit stays ready.
pub(super) fn start_stop(_: &mut LogicalUnit, _: &Disk, command: Command) -> Outcome {
    const START_OR_NO_FLUSH: u8 = 0x05;
    const POWER_CONDITION: u8 = 0xf0;
    const LOAD_EJECT: u8 = 0x02;
    require(
        command.flag(4, POWER_CONDITION) || !command.flag(4, LOAD_EJECT),
        Sense::INVALID_FIELD,
    )?;
    if command.flag(4, START_OR_NO_FLUSH) { Ok(Step::Done(0)) } else { LogicalUnit::after_flush(0) }
}

pub(super) fn write_same(unit: &mut LogicalUnit, disk: &Disk, mut command: Command) -> Outcome {
    const ANCHOR_OR_OBSOLETE: u8 = 0x16;
    const UNMAP: u8 = 0x08;
    const NO_DATA: u8 = 0x01;
    require_writable(disk)?;
    let Range { start, end } = addressed(disk, &command, MAX_EXTENT)?;
    let has_data = !command.flag(1, NO_DATA);
    let valid = !command.flag(1, ANCHOR_OR_OBSOLETE) && (has_data || command.cdb_len == 16);
    require(valid && start < end, Sense::INVALID_FIELD)?;

    let block =
        command.take_out(if has_data { block_size(disk.properties()) } else { 0 })?.to_vec();
    let durable = !unit.write_cache;
    if block.iter().any(|&byte| byte != 0) {
        return Work::fill(start..end, &block, durable)?.begin(block.len());
    }
    let request = Request::write_zeroes(0, start, end - start, command.flag(1, UNMAP));
    Ok(Step::Request(request.durable(durable), block.len(), Work::Writing))
}

/// Every range is checked before the first is unmapped.
pub(super) fn unmap(unit: &mut LogicalUnit, disk: &Disk, mut command: Command) -> Outcome {
    const ANCHOR: u8 = 0x01;
    require_writable(disk)?;
    require(disk.properties().discard, Sense::INVALID_OPCODE)?;
    require(!command.flag(1, ANCHOR), Sense::INVALID_FIELD)?;
    let list = command.parameters()?;
    if list.is_empty() {
        return Ok(Step::Done(0));
    }
    let descriptors = list.get(2..4).and_then(|len| list.get(8..8 + number(len) as usize));
    let (descriptors, _) = descriptors.ok_or(Sense::PARAMETER_LIST_LENGTH)?.as_chunks::<16>();
    require(descriptors.len() <= MAX_UNMAP_RANGES, Sense::INVALID_PARAMETER)?;
    let range = |it: &[u8; 16]| byte_range(disk.properties(), number(&it[..8]), number(&it[8..12]));
    let ranges = descriptors.iter().map(range).collect::<Result<Vec<_>, _>>()?;
    let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    require(total <= MAX_EXTENT, Sense::INVALID_PARAMETER)?;
    Work::Unmapping { ranges, durable: !unit.write_cache }.begin(list.len())
}
