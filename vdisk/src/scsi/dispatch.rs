//! The table of commands, and the checks that come before any of them.

use super::command::{Command, Fault, Outcome, Step, require};
use super::{LogicalUnit, Sense, block, inquiry, mode, optical, reservations};
use crate::disk::medium::Attention;
use crate::{Disk, Media, Op};

const REQUEST_SENSE: u8 = 0x03;
const INQUIRY: u8 = 0x12;
const REPORT_LUNS: u8 = 0xa0;

type Handler = fn(&mut LogicalUnit, &Disk, Command) -> Outcome;

/// What can stand in a command's way.
#[derive(Clone, Copy, PartialEq)]
enum Gate {
    /// Nothing, not even a unit attention.
    Open,
    /// A unit attention, as for all that follow.
    Attention,
    /// Another's exclusive access, but no persistent reservation.
    Exclusive,
    /// Whatever bars reading.
    Read,
    /// Whatever bars writing.
    Write,
}

/// The handler of an operation code, its gate, and whether it needs a disc in the drive.
fn look_up(opcode: u8, media: Media) -> Option<(Handler, Gate, bool)> {
    let (disk, optical) = (media == Media::Fixed, media != Media::Fixed);
    Some(match opcode {
        0x00 => (succeed, Gate::Exclusive, true), // TEST UNIT READY
        REQUEST_SENSE => (request_sense, Gate::Open, false),
        INQUIRY => (inquiry::inquiry, Gate::Open, false),
        REPORT_LUNS => (report_luns, Gate::Open, false),
        0x1a | 0x5a => (mode::sense, Gate::Read, false),
        0x15 | 0x55 => (mode::select, Gate::Write, false),
        0x1d => (send_diagnostic, Gate::Write, false),
        0x16 | 0x56 => (reservations::reserve, Gate::Attention, false),
        0x17 | 0x57 => (reservations::release, Gate::Attention, false),
        0x5e => (reservations::persistent_in, Gate::Attention, false),
        0x5f => (reservations::persistent_out, Gate::Attention, false),
        0x1e => (optical::prevent_removal, Gate::Attention, false),

        0x25 | 0x9e => (block::read_capacity, Gate::Attention, true),
        0x08 | 0x28 | 0xa8 | 0x88 => (block::read, Gate::Read, true),
        0x0a | 0x2a | 0xaa | 0x8a => (block::write, Gate::Write, true),
        0x2f | 0xaf | 0x8f => (block::verify, Gate::Read, true),
        0x35 | 0x91 => (block::synchronize_cache, Gate::Write, true),
        0x2e | 0xae | 0x8e if disk => (block::write_and_verify, Gate::Write, true),
        0x41 | 0x93 if disk => (block::write_same, Gate::Write, true),
        0x42 if disk => (block::unmap, Gate::Write, true),
        0x1b if disk => (block::start_stop, Gate::Exclusive, false),

        0x1b => (optical::load_or_eject, Gate::Exclusive, false),
        0x43 if optical => (optical::read_toc, Gate::Read, true),
        0x46 if optical => (optical::get_configuration, Gate::Open, false),
        0x4a if optical => (optical::get_event_status, Gate::Open, false),
        0x51 if optical => (optical::read_disc_information, Gate::Read, true),
        0x52 if optical => (optical::read_track_information, Gate::Read, true),
        0xad if optical => (optical::read_disc_structure, Gate::Read, true),
        0xbb if optical => (succeed, Gate::Exclusive, false), // SET CD SPEED
        _ => return None,
    })
}

impl LogicalUnit {
    pub(super) fn execute(&mut self, disk: &Disk, command: Command) -> Outcome {
        let found = look_up(command.cdb[0], disk.properties().media);
        let (handler, gate, needs_disc) = found.ok_or(Sense::INVALID_OPCODE)?;
        if gate != Gate::Open
            && let Some(attention) = self.take_attention(disk)
        {
            return Err(attention.into());
        }
        let allowed = match gate {
            Gate::Open | Gate::Attention => true,
            Gate::Exclusive => !disk.initiator.with_rights(|rights, id| rights.is_held_against(id)),
            Gate::Read => disk.initiator.may(Op::Read),
            Gate::Write => disk.initiator.may(Op::Write),
        };
        if !allowed {
            return Err(Fault::Conflict);
        }
        require(!needs_disc || !self.tray.is_open(), Sense::TRAY_OPEN)?;
        handler(self, disk, command)
    }
}

/// Serves a LUN that has no unit, as SAM-5 says under "incorrect logical unit selection".
pub(super) fn absent(command: &Command, luns: &[u16]) -> Result<usize, Fault> {
    match command.cdb[0] {
        INQUIRY if !command.flag(1, 0x01) => Ok(inquiry::absent(command)),
        REPORT_LUNS => send_luns(command, luns),
        REQUEST_SENSE => Ok(send_sense(command, Sense::NO_SUCH_UNIT)),
        _ => Err(Sense::NO_SUCH_UNIT.into()),
    }
}

fn succeed(_: &mut LogicalUnit, _: &Disk, _: Command) -> Outcome {
    Ok(Step::Done(0))
}

/// Only the default self-test exists, and there is no hardware for it to find fault with.
fn send_diagnostic(_: &mut LogicalUnit, _: &Disk, command: Command) -> Outcome {
    require(!command.flag(1, 0xe0) && command.field(3, 2) == 0, Sense::INVALID_FIELD)?;
    Ok(Step::Done(0))
}

/// A failed command's sense data went with its status, so only lasting conditions are left.
fn request_sense(unit: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    let lasting = if unit.tray.is_open() { Sense::TRAY_OPEN } else { Sense::NONE };
    Ok(Step::Done(send_sense(&command, unit.take_attention(disk).unwrap_or(lasting))))
}

fn send_sense(command: &Command, sense: Sense) -> usize {
    match command.flag(1, 0x01) {
        true => command.send(&sense.to_descriptor(), command.length()),
        false => command.send(&sense.to_bytes(), command.length()),
    }
}

fn report_luns(unit: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    let sent = send_luns(&command, &unit.luns)?;
    disk.initiator.take_attention(Attention::LUNS_CHANGED);
    Ok(Step::Done(sent))
}

fn send_luns(command: &Command, luns: &[u16]) -> Result<usize, Fault> {
    const FLAT_SPACE: u16 = 0x4000;
    let luns = match command.cdb[2] {
        0 | 2 => luns,
        1 => &[], // Only the well-known units.
        _ => return Err(Sense::INVALID_FIELD.into()),
    };
    let mut list = [(luns.len() as u32 * 8).to_be_bytes(), [0; 4]].concat();
    for &lun in luns {
        let address = if lun < 256 { lun } else { FLAT_SPACE | lun };
        list.extend((u64::from(address) << 48).to_be_bytes());
    }
    Ok(command.send(&list, command.length()))
}
