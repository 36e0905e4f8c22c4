//! MODE SENSE and MODE SELECT. The write cache is the one thing that can be changed.

use super::block::{block_size, blocks};
use super::command::{Command, Fault, Outcome, Step, be32, number, require, with_length};
use super::{LogicalUnit, Sense};
use crate::{Disk, Media, Properties};

const ERROR_RECOVERY: u8 = 0x01;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const CAPABILITIES: u8 = 0x2a;
const ALL_PAGES: u8 = 0x3f;
/// In byte 2 of the caching page.
const WRITE_CACHE: u8 = 0x04;

#[derive(Clone, Copy, PartialEq)]
enum Values {
    Current,
    Changeable,
    Default,
}

fn page_codes(media: Media) -> [u8; 3] {
    match media {
        Media::Fixed => [ERROR_RECOVERY, CACHING, CONTROL],
        _ => [ERROR_RECOVERY, CONTROL, CAPABILITIES],
    }
}

fn page(unit: &LogicalUnit, code: u8, values: Values) -> Vec<u8> {
    let (len, start): (u8, &[u8]) = match (code, values) {
        (CACHING, Values::Current) if !unit.write_cache => (18, &[]),
        (CACHING, Values::Default) if !unit.default_write_cache => (18, &[]),
        (CACHING, _) => (18, &[WRITE_CACHE]),
        // No log is saved, and commands may be reordered freely.
        (CONTROL, Values::Current | Values::Default) => (10, &[0x02, 0x10]),
        (CAPABILITIES, Values::Changeable) => (30, &[]),
        // Reads DVD-ROM; has a tray that can be ejected and locked.
        (CAPABILITIES, _) if unit.tray.is_locked() => (30, &[0x08, 0, 0, 0, 0x2b]),
        (CAPABILITIES, _) => (30, &[0x08, 0, 0, 0, 0x29]),
        _ => (10, &[]),
    };
    let mut page = [&[code, len], start].concat();
    page.resize(2 + usize::from(len), 0);
    page
}

fn block_descriptor(properties: &Properties, long: bool) -> Vec<u8> {
    let (count, size) = (blocks(properties), be32(block_size(properties)));
    if long {
        [&count.to_be_bytes()[..], &[0; 4], &size].concat()
    } else {
        [be32(count), size].concat()
    }
}

pub(super) fn sense(unit: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    const NO_DESCRIPTOR: u8 = 0x08;
    const LONG_ACCEPTED: u8 = 0x10;
    let properties = disk.properties();
    let values = [Values::Current, Values::Changeable, Values::Default];
    let values = *values.get(usize::from(command.cdb[2] >> 6)).ok_or(Sense::SAVING_UNSUPPORTED)?;
    let wanted = |code: &u8| [*code, ALL_PAGES].contains(&(command.cdb[2] & 0x3f));
    let codes = page_codes(properties.media).into_iter().filter(wanted);
    let pages: Vec<u8> = codes.flat_map(|code| page(unit, code, values)).collect();
    require(!pages.is_empty() && matches!(command.cdb[3], 0 | 0xff), Sense::INVALID_FIELD)?;

    let is_disk = properties.media == Media::Fixed;
    let described = is_disk && !command.flag(1, NO_DESCRIPTOR);
    let long = described && command.cdb_len == 10 && command.flag(1, LONG_ACCEPTED);
    let descriptor = if described { block_descriptor(properties, long) } else { Vec::new() };
    // Write protection, and support for FUA.
    let flags = if is_disk { u8::from(properties.read_only) << 7 | 0x10 } else { 0 };
    let descriptor_len = descriptor.len() as u8;
    let body = [descriptor, pages].concat();
    command.reply(&match command.cdb_len {
        6 => [&[3 + body.len() as u8, 0, flags, descriptor_len], &body[..]].concat(),
        _ => with_length(&[&[0, flags, long.into(), 0, 0, descriptor_len], &body[..]].concat()),
    })
}

/// The whole list is checked before anything changes.
pub(super) fn select(unit: &mut LogicalUnit, disk: &Disk, mut command: Command) -> Outcome {
    const PAGE_FORMAT: u8 = 0x10;
    const SAVE: u8 = 0x01;
    require(!command.flag(1, SAVE), Sense::INVALID_FIELD)?;
    let list = command.parameters()?;
    if list.is_empty() {
        return Ok(Step::Done(0));
    }
    let mut pages = skip_header(&list, command.cdb_len, disk.properties())?;
    require(pages.is_empty() || command.flag(1, PAGE_FORMAT), Sense::INVALID_FIELD)?;
    let mut write_cache = unit.write_cache;
    while !pages.is_empty() {
        let split = pages.get(1).and_then(|&len| pages.split_at_checked(2 + usize::from(len)));
        let (given, rest) = split.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        let code = given[0] & 0x7f;
        let known = page_codes(disk.properties().media).contains(&code);
        require(known && changes_only_what_it_may(unit, code, given), Sense::INVALID_PARAMETER)?;
        if code == CACHING {
            write_cache = given[2] & WRITE_CACHE != 0;
        }
        pages = rest;
    }
    if std::mem::replace(&mut unit.write_cache, write_cache) && !write_cache {
        return LogicalUnit::after_flush(list.len());
    }
    Ok(Step::Done(list.len()))
}

/// Gives the pages of a parameter list, whose block descriptor must keep the block size.
fn skip_header<'a>(
    list: &'a [u8],
    cdb_len: usize,
    properties: &Properties,
) -> Result<&'a [u8], Fault> {
    let (header_len, length_at) = if cdb_len == 6 { (4, 3) } else { (8, 6) };
    let (header, rest) = list.split_at_checked(header_len).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let split = rest.split_at_checked(number(&header[length_at..]) as usize);
    let (descriptor, pages) = split.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let keeps_size = match descriptor.len() {
        0 => true,
        len @ (8 | 16) => number(&descriptor[len - 3..]) == block_size(properties),
        _ => false,
    };
    require(keeps_size, Sense::INVALID_PARAMETER)?;
    Ok(pages)
}

fn changes_only_what_it_may(unit: &LogicalUnit, code: u8, given: &[u8]) -> bool {
    let (current, mask) = (page(unit, code, Values::Current), page(unit, code, Values::Changeable));
    given.len() == current.len()
        && (2..given.len()).all(|at| (given[at] ^ current[at]) & !mask[at] == 0)
}
