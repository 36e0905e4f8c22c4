//! The buffer of a SCSICMD request.

use std::ops::Range;

use super::{Fields, lookup};

const HEADER_SIZE: usize = 48;

/// Commands whose data, if they have any, is not the disk's content.
const ADMINISTRATIVE: &[(u8, &str)] = &[
    (0x00, "TEST_UNIT_READY"),
    (0x03, "REQUEST_SENSE"),
    (0x12, "INQUIRY"),
    (0x15, "MODE_SELECT_6"),
    (0x16, "RESERVE_6"),
    (0x17, "RELEASE_6"),
    (0x1a, "MODE_SENSE_6"),
    (0x1b, "START_STOP_UNIT"),
    (0x1e, "PREVENT_ALLOW_MEDIUM_REMOVAL"),
    (0x25, "READ_CAPACITY_10"),
    (0x35, "SYNCHRONIZE_CACHE_10"),
    (0x42, "UNMAP"),
    (0x43, "READ_TOC"),
    (0x46, "GET_CONFIGURATION"),
    (0x4a, "GET_EVENT_STATUS_NOTIFICATION"),
    (0x4d, "LOG_SENSE"),
    (0x51, "READ_DISC_INFORMATION"),
    (0x55, "MODE_SELECT_10"),
    (0x56, "RESERVE_10"),
    (0x57, "RELEASE_10"),
    (0x5a, "MODE_SENSE_10"),
    (0x5e, "PERSISTENT_RESERVE_IN"),
    (0x5f, "PERSISTENT_RESERVE_OUT"),
    (0x91, "SYNCHRONIZE_CACHE_16"),
    (0x9e, "SERVICE_ACTION_IN_16"),
    (0xa0, "REPORT_LUNS"),
    (0xa3, "MAINTENANCE_IN"),
];

/// Commands that name a range of blocks, and carry them.
const TRANSFERS: &[(u8, &str)] = &[
    (0x08, "READ_6"),
    (0x0a, "WRITE_6"),
    (0x28, "READ_10"),
    (0x2a, "WRITE_10"),
    (0x2e, "WRITE_AND_VERIFY_10"),
    (0x2f, "VERIFY_10"),
    (0x41, "WRITE_SAME_10"),
    (0x88, "READ_16"),
    (0x89, "COMPARE_AND_WRITE"),
    (0x8a, "WRITE_16"),
    (0x8e, "WRITE_AND_VERIFY_16"),
    (0x8f, "VERIFY_16"),
    (0x93, "WRITE_SAME_16"),
    (0xa8, "READ_12"),
    (0xaa, "WRITE_12"),
    (0xaf, "VERIFY_12"),
];

/// In a reply, the lengths are those that were used.
#[derive(Clone, Copy)]
pub(in crate::trace) struct Command<'a>(&'a [u8]);

impl<'a> Command<'a> {
    pub(in crate::trace) fn new(payload: &'a [u8]) -> Self {
        Self(payload)
    }

    pub(in crate::trace) fn status(self) -> u8 {
        self.0.u8_at(0)
    }

    pub(in crate::trace) fn cdb(self) -> &'a [u8] {
        self.0.tail(HEADER_SIZE).head(self.length(16))
    }

    pub(in crate::trace) fn name(self) -> Option<&'static str> {
        let opcode = *self.cdb().first()?;
        lookup(opcode, ADMINISTRATIVE).or(lookup(opcode, TRANSFERS))
    }

    pub(in crate::trace) fn is_administrative(self) -> bool {
        lookup(self.cdb().u8_at(0), ADMINISTRATIVE).is_some()
    }

    /// The first block and the number of blocks.
    pub(in crate::trace) fn blocks(self) -> Option<(u64, u64)> {
        let cdb = self.cdb();
        lookup(cdb.u8_at(0), TRANSFERS)?;
        Some(match cdb.u8_at(0) >> 5 {
            0 => (cdb.number_at(1, 3) & 0x1f_ffff, u64::from(cdb.u8_at(4).wrapping_sub(1)) + 1),
            4 => (cdb.u64_at(2), cdb.number_at(10, 4)),
            5 => (cdb.number_at(2, 4), cdb.number_at(6, 4)),
            _ => (cdb.number_at(2, 4), cdb.number_at(7, 2)),
        })
    }

    pub(in crate::trace) fn sense_range(self) -> Range<usize> {
        let start = HEADER_SIZE + self.length(16).next_multiple_of(8);
        start..start + self.length(24)
    }

    pub(in crate::trace) fn sense(self) -> &'a [u8] {
        self.0.tail(self.sense_range().start).head(self.length(24))
    }

    pub(in crate::trace) fn data_in_len(self) -> usize {
        self.length(32)
    }

    pub(in crate::trace) fn data_out_len(self) -> usize {
        self.length(40)
    }

    /// The data, which follows as much room for sense data as the request had.
    pub(in crate::trace) fn data(self, sense_room: usize) -> &'a [u8] {
        let start = self.sense_range().start + sense_room.next_multiple_of(8);
        self.0.tail(start).head(self.data_in_len().max(self.data_out_len()))
    }

    /// The buffer that the lengths call for.
    pub(in crate::trace) fn needed_size(self) -> usize {
        let parts = [16, 24, 32, 40].map(|at| self.length(at).next_multiple_of(8));
        HEADER_SIZE + parts.iter().sum::<usize>()
    }

    /// Bounded, so that sums of them cannot overflow.
    fn length(self, at: usize) -> usize {
        self.0.u64_at(at).min(1 << 28) as usize
    }
}
