//! A SCSI command and its outcome.

use super::{Description, bytes, flags, hex, named, string, text};
use crate::trace::protocol::Fields;
use crate::trace::protocol::scsi::Command;

const STATUSES: &[(u64, &str)] = &[
    (0x00, "GOOD"),
    (0x02, "CHECK_CONDITION"),
    (0x04, "CONDITION_MET"),
    (0x08, "BUSY"),
    (0x18, "RESERVATION_CONFLICT"),
    (0x28, "TASK_SET_FULL"),
    (0x30, "ACA_ACTIVE"),
    (0x40, "TASK_ABORTED"),
];
const SENSE_KEYS: &[(u64, &str)] = &[
    (0x0, "NO_SENSE"),
    (0x1, "RECOVERED_ERROR"),
    (0x2, "NOT_READY"),
    (0x3, "MEDIUM_ERROR"),
    (0x4, "HARDWARE_ERROR"),
    (0x5, "ILLEGAL_REQUEST"),
    (0x6, "UNIT_ATTENTION"),
    (0x7, "DATA_PROTECT"),
    (0xb, "ABORTED_COMMAND"),
    (0xe, "MISCOMPARE"),
];
const TASKS: &[(u64, &str)] =
    &[(0, "none"), (1, "simple"), (2, "ordered"), (3, "head"), (4, "aca")];

pub(super) fn command(out: &mut Description, payload: &[u8], is_request: bool, sense_room: usize) {
    let command = Command::new(payload);
    out.brief("command", command.name().map_or(hex(command.cdb().u8_at(0)), text));
    if let Some((first, count)) = command.blocks() {
        out.brief("lba", first);
        out.brief("blocks", count);
    }
    if !is_request {
        outcome(out, command, command.data(sense_room));
    }
    out.field(command.data_in_len() > 0, "data_in", command.data_in_len());
    out.field(command.data_out_len() > 0, "data_out", command.data_out_len());
    out.detail("cdb", bytes(command.cdb()));
    out.detail("sense_length", command.sense_range().len());
    out.detail("task", named(payload.u8_at(2), TASKS));
    out.detail("priority", payload.u8_at(3));
    out.detail("crn", payload.u8_at(4));
    out.detail("timeout", payload.u16_at(6));
    out.detail("options", flags(payload.u64_at(8), &[(1, "CRN"), (2, "NORETRY")]));
    if let data @ [_, ..] = command.data(sense_room) {
        out.detail("data", bytes(data));
    }
}

fn outcome(out: &mut Description, command: Command<'_>, data: &[u8]) {
    out.brief("scsi_status", named(command.status(), STATUSES));
    out.is_trouble |= command.status() != 0;
    if let sense @ [format, ..] = command.sense() {
        // Descriptor format, or fixed.
        let (key, code) = if format & 0x7e == 0x72 { (1, 2) } else { (2, 12) };
        out.brief("sense", named(sense.u8_at(key) & 0x0f, SENSE_KEYS));
        out.brief(
            "asc",
            text(format_args!("{:02x}/{:02x}", sense.u8_at(code), sense.u8_at(code + 1))),
        );
    }
    match (command.cdb(), data.len()) {
        ([0x12, 0, ..], 32..) => {
            out.brief("vendor", string(&data[8..16]));
            out.brief("product", string(&data[16..32]));
        }
        ([0x25, ..], 8..) => {
            out.brief("last_lba", data.u32_at(0));
            out.brief("block_size", data.u32_at(4));
        }
        ([0x9e, 0x10, ..], 12..) => {
            out.brief("last_lba", data.u64_at(0));
            out.brief("block_size", data.u32_at(8));
        }
        _ => {}
    }
}
