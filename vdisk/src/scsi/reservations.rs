//! RESERVE and RELEASE (SPC-2), and persistent reservations (SPC-4). Neither kind can be used
//! while the other is in use.

use super::command::{Command, Fault, Outcome, Step, be32, number, require};
use super::{LogicalUnit, Sense};
use crate::Disk;
use crate::disk::medium::{Holder, InitiatorId, Rights};
use crate::disk::persistent::{Kind, Persistent, Refusal, Registration};

const THIRD_PARTY_OR_EXTENT: u8 = 0x11;

const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE: u8 = 6;

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Conflict => Self::Conflict,
            Refusal::WrongKind => Sense::INVALID_RELEASE.into(),
            Refusal::ZeroKey => Sense::INVALID_PARAMETER.into(),
            Refusal::Full => Sense::TOO_MANY_REGISTRATIONS.into(),
        }
    }
}

fn conflict_if(conflict: bool) -> Result<(), Fault> {
    if conflict { Err(Fault::Conflict) } else { Ok(()) }
}

pub(super) fn reserve(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    require(!command.flag(1, THIRD_PARTY_OR_EXTENT), Sense::INVALID_FIELD)?;
    disk.initiator.with_rights(|rights, id| {
        conflict_if(rights.is_held_against(id) || !rights.persistent.registrations.is_empty())?;
        rights.holder.get_or_insert(Holder { id, survives_reset: false });
        Ok(Step::Fence(0))
    })
}

pub(super) fn release(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    require(!command.flag(1, THIRD_PARTY_OR_EXTENT), Sense::INVALID_FIELD)?;
    disk.initiator.with_rights(|rights, id| {
        let released = rights.holder.take_if(|holder| holder.id == id).is_some();
        conflict_if(!released && !rights.persistent.registrations.is_empty())?;
        Ok(Step::Done(0))
    })
}

fn persistent(rights: &mut Rights) -> Result<&mut Persistent, Fault> {
    conflict_if(rights.holder.is_some())?;
    Ok(&mut rights.persistent)
}

pub(super) fn persistent_in(_: &mut LogicalUnit, disk: &Disk, command: Command) -> Outcome {
    disk.initiator.with_rights(|rights, _| {
        let state = &*persistent(rights)?;
        let registrations = state.registrations.iter();
        let body: Vec<u8> = match command.cdb[1] & 0x1f {
            0 => registrations.flat_map(|entry| entry.key.to_be_bytes()).collect(),
            1 => state.reservation.map(|held| reservation(state, held)).unwrap_or_default(),
            // REPORT CAPABILITIES: all six types, and nothing that survives a power loss.
            2 => return command.reply(&[0, 8, 0, 0x80, 0xea, 0x01, 0, 0]),
            3 => registrations.flat_map(|entry| full_status(state, entry)).collect(),
            _ => return Err(Sense::INVALID_FIELD.into()),
        };
        command
            .reply(&[&state.generation.to_be_bytes(), &be32(body.len() as u64), &body[..]].concat())
    })
}

fn reservation(state: &Persistent, (taker, kind): (InitiatorId, Kind)) -> Vec<u8> {
    let key = state.key_of(taker).filter(|_| !kind.is_collective()).unwrap_or(0);
    [key.to_be_bytes(), [0, 0, 0, 0, 0, kind.code(), 0, 0]].concat()
}

fn full_status(state: &Persistent, entry: &Registration) -> [u8; 48] {
    let mut bytes = [0; 48];
    bytes[..8].copy_from_slice(&entry.key.to_be_bytes());
    if let Some(kind) = state.held_by(entry.id) {
        (bytes[12], bytes[13]) = (0x01, kind.code());
    }
    // Target port 1, and a transport id of 24 bytes in the form of a SAS address.
    (bytes[19], bytes[23], bytes[24]) = (1, 24, 0x06);
    bytes[28..36].copy_from_slice(&(0x3 << 60 | entry.id).to_be_bytes());
    bytes
}

pub(super) fn persistent_out(_: &mut LogicalUnit, disk: &Disk, mut command: Command) -> Outcome {
    const LIST_LEN: usize = 24;
    const OTHER_INITIATORS: u8 = 0x08;
    const ALL_PORTS_OR_POWER_LOSS: u8 = 0x05;
    let action = command.cdb[1] & 0x1f;
    require(action <= REGISTER_AND_IGNORE, Sense::INVALID_FIELD)?;
    require(command.field(5, 4) == LIST_LEN as u64, Sense::PARAMETER_LIST_LENGTH)?;
    let list = command.parameters()?;
    let (key, action_key) = (number(&list[..8]), number(&list[8..16]));
    let registers = matches!(action, REGISTER | REGISTER_AND_IGNORE);
    let unsupported = OTHER_INITIATORS | if registers { ALL_PORTS_OR_POWER_LOSS } else { 0 };
    require(list[20] & unsupported == 0, Sense::INVALID_PARAMETER)?;
    // The scope, in the upper half, must be zero.
    let kind = Kind::from_code(command.cdb[2]).ok_or(Sense::INVALID_FIELD);

    disk.initiator.with_rights(|rights, id| {
        let state = persistent(rights)?;
        conflict_if(match state.key_of(id) {
            _ if action == REGISTER_AND_IGNORE => false,
            Some(registered) => key != registered,
            None => action != REGISTER || key != 0,
        })?;
        match action {
            RESERVE => state.reserve(id, kind?),
            RELEASE => state.release(id, kind?),
            CLEAR => state.clear(id),
            PREEMPT | PREEMPT_AND_ABORT => state.preempt(id, action_key, kind?),
            _ => state.register(id, action_key),
        }?;
        Ok(Step::Fence(LIST_LEN))
    })
}
