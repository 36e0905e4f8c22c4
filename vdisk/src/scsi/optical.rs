//! The multimedia commands (MMC) of a drive with a pressed disc: one session, one data track.

use super::block::blocks;
use super::command::{Command, Outcome, Step, be32, require, with_length};
use super::{LogicalUnit, Sense};
use crate::disk::medium::Attention;
use crate::{Disk, Media};

const PROFILE_CD: u8 = 0x08;
const PROFILE_DVD: u8 = 0x10;
/// The subchannel gives the position, and the track holds data.
const DATA_TRACK: u8 = 0x14;
const LEAD_OUT: u8 = 0xaa;

const EVENT_NEW_MEDIA: u8 = 2;
const EVENT_REMOVAL: u8 = 3;

/// The drive as one initiator sees it. Closing the tray brings the same disc back.
#[derive(Debug, Default)]
pub(super) struct Tray {
    open: bool,
    locked: bool,
    /// The media event that has yet to be reported, or 0.
    event: u8,
}

impl Tray {
    pub(super) fn is_open(&self) -> bool {
        self.open
    }

    pub(super) fn is_locked(&self) -> bool {
        self.locked
    }

    pub(super) fn unlock(&mut self) {
        self.locked = false;
    }
}

pub(super) fn prevent_removal(unit: &mut LogicalUnit, _: &Disk, command: Command) -> Outcome {
    unit.tray.locked = command.flag(4, 0x01);
    Ok(Step::Done(0))
}

/// START STOP UNIT.
pub(super) fn load_or_eject(unit: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    let moves_tray = command.cdb[4] & 0xf2 == 0x02;
    let (tray, open) = (&mut unit.tray, !command.flag(4, 0x01));
    if moves_tray && open != tray.open {
        require(!(open && tray.locked), Sense::REMOVAL_PREVENTED)?;
        (tray.open, tray.event) = (open, if open { EVENT_REMOVAL } else { EVENT_NEW_MEDIA });
        if !open {
            disk.initiator.tell(Attention::MEDIUM_CHANGED);
        }
    }
    Ok(Step::Done(0))
}

/// A block's address, as a number or in minutes, seconds and frames.
fn address(block: u64, as_time: bool) -> [u8; 4] {
    const PREGAP: u64 = 150;
    let frames = (block + PREGAP).min(256 * 60 * 75 - 1);
    let time = [0, frames / (60 * 75), frames / 75 % 60, frames % 75].map(|part| part as u8);
    if as_time { time } else { be32(block) }
}

pub(super) fn read_toc(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    let (as_time, end) = (command.flag(1, 0x02), blocks(disk.properties()));
    let track = |number, block| [[0, DATA_TRACK, number, 0], address(block, as_time)].concat();
    let point = |point, value: [u8; 4]| [&[1, DATA_TRACK, 0, point, 0, 0, 0][..], &value].concat();
    // Older drivers put the format in the control byte.
    let format = if command.flag(2, 0x0f) { command.cdb[2] & 0x0f } else { command.cdb[9] >> 6 };
    let entries = match (format, command.cdb[6]) {
        (0, 0 | 1) => vec![track(1, 0), track(LEAD_OUT, end)],
        (0, LEAD_OUT) => vec![track(LEAD_OUT, end)],
        (1, _) => vec![track(1, 0)],
        // The first track, the last track, the lead-out, and track 1.
        (2, 0 | 1) => vec![
            point(0xa0, [0, 1, 0, 0]),
            point(0xa1, [0, 1, 0, 0]),
            point(0xa2, address(end, true)),
            point(1, address(0, true)),
        ],
        _ => return Err(Sense::INVALID_FIELD.into()),
    };
    command.reply(&with_length(&[vec![1, 1], entries.concat()].concat()))
}

pub(super) fn get_configuration(unit: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    const PERSISTENT: u8 = 0x03;
    let profile = match disk.properties().media {
        _ if unit.tray.open => 0,
        Media::Dvd => PROFILE_DVD,
        _ => PROFILE_CD,
    };
    let [cd, dvd] = [PROFILE_CD, PROFILE_DVD].map(|it| u8::from(it == profile));
    // The code, the flags (of which the lowest says "current") and the data of each feature.
    let features: [(u8, u8, &[u8]); 7] = [
        (0x00, PERSISTENT, &[0, PROFILE_DVD, dvd, 0, 0, PROFILE_CD, cd, 0]), // Profiles
        (0x01, PERSISTENT, &[0, 0, 0, 1]),                                   // Core: SCSI
        (0x02, PERSISTENT, &[0; 4]),                                         // Morphing
        (0x03, PERSISTENT, &[0x29, 0, 0, 0]),                                // Removable
        (0x10, cd | dvd, &[0, 0, 8, 0, 0, 1 + 15 * dvd, 1, 0]),              // Random readable
        (0x1e, cd, &[0; 4]),                                                 // CD read
        (0x1f, dvd, &[]),                                                    // DVD read
    ];
    let (selection, first) = (command.cdb[1] & 0x03, command.field(2, 2));
    require(selection < 3, Sense::INVALID_FIELD)?;
    let mut body = vec![0, 0, 0, profile];
    for (code, flags, data) in features {
        let wanted = match selection {
            2 => u64::from(code) == first,
            _ => u64::from(code) >= first && (selection == 0 || flags & 0x01 != 0),
        };
        if wanted {
            body.extend([&[0, code, flags, data.len() as u8], data].concat());
        }
    }
    command.reply(&[&be32(body.len() as u64), &body[..]].concat())
}

pub(super) fn get_event_status(unit: &mut LogicalUnit, _: &Disk, command: Command) -> Outcome {
    const POLLED: u8 = 0x01;
    const MEDIA_CLASS: u8 = 4;
    const NO_EVENT: u8 = 0x80;
    require(command.flag(1, POLLED), Sense::INVALID_FIELD)?;
    if !command.flag(4, 1 << MEDIA_CLASS) {
        return command.reply(&with_length(&[NO_EVENT, 1 << MEDIA_CLASS]));
    }
    // An event counts as reported only if there is room for it.
    let event = if command.length() > 4 { std::mem::take(&mut unit.tray.event) } else { 0 };
    let state = if unit.tray.open { 0x01 } else { 0x02 };
    command.reply(&with_length(&[MEDIA_CLASS, 1 << MEDIA_CLASS, event, state, 0, 0]))
}

pub(super) fn read_disc_information(_: &mut LogicalUnit, _: &Disk, command: Command) -> Outcome {
    require(!command.flag(1, 0x07), Sense::INVALID_FIELD)?;
    let mut body = [0; 32];
    // Finalised; first track, sessions, and the last session's tracks; unrestricted use.
    body[..6].copy_from_slice(&[0x0e, 1, 1, 1, 1, 0x20]);
    // No further session can start.
    body[14..22].fill(0xff);
    command.reply(&with_length(&body))
}

pub(super) fn read_track_information(
    _: &mut LogicalUnit,
    disk: &Disk,
    command: Command,
) -> Outcome {
    let size = blocks(disk.properties());
    match (command.cdb[1] & 0x03, command.field(2, 4)) {
        (0, block) => require(block < size, Sense::OUT_OF_RANGE)?,
        (kind, number) => require(kind < 3 && number == 1, Sense::INVALID_FIELD)?,
    }
    let mut body = [0; 34];
    // Track 1 of session 1 holds data in mode 1.
    body[..5].copy_from_slice(&[1, 1, 0, 0x04, 0x01]);
    body[22..26].copy_from_slice(&be32(size));
    command.reply(&with_length(&body))
}

pub(super) fn read_disc_structure(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    const DATA_AREA: u64 = 0x3_0000;
    require(disk.properties().media == Media::Dvd, Sense::INCOMPATIBLE_FORMAT)?;
    let body = match (command.cdb[1] & 0x0f, command.cdb[6], command.cdb[7]) {
        // The physical format: a DVD-ROM of 120 mm with one embossed layer.
        (0, 0, 0) => {
            let last = (DATA_AREA + blocks(disk.properties()) - 1).min(0xff_ffff);
            let mut body =
                [&[0, 0, 0x01, 0x0f, 0x01, 0][..], &be32(DATA_AREA), &be32(last)].concat();
            body.resize(2050, 0);
            body
        }
        // Copyright: no protection, and every region.
        (0, 0, 1) => vec![0; 6],
        _ => return Err(Sense::INVALID_FIELD.into()),
    };
    Ok(Step::Done(command.send(&with_length(&body), command.field(8, 2))))
}
