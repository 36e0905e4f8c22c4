//! Sense data: why a command failed.

use crate::disk::medium::Attention;

/// A sense key with its additional code, as SPC-4 lists them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sense {
    /// The sense key.
    pub key: u8,
    /// The additional sense code.
    pub asc: u8,
    /// Its qualifier.
    pub ascq: u8,
    /// For a miscompare, the offset of the first byte that differs.
    pub information: Option<u32>,
}

impl Sense {
    pub(super) const NONE: Self = Self::new(0x0, 0x00, 0x00);
    pub(super) const TRAY_OPEN: Self = Self::new(0x2, 0x3a, 0x02);
    pub(super) const WRITE_ERROR: Self = Self::new(0x3, 0x0c, 0x00);
    pub(super) const READ_ERROR: Self = Self::new(0x3, 0x11, 0x00);
    pub(super) const INTERNAL_FAILURE: Self = Self::new(0x4, 0x44, 0x00);
    /// "Invalid field in command information unit": the buffers do not suit the CDB.
    pub(super) const WRONG_BUFFER: Self = Self::new(0x5, 0x0e, 0x03);
    pub(super) const PARAMETER_LIST_LENGTH: Self = Self::new(0x5, 0x1a, 0x00);
    pub(super) const INVALID_OPCODE: Self = Self::new(0x5, 0x20, 0x00);
    pub(super) const OUT_OF_RANGE: Self = Self::new(0x5, 0x21, 0x00);
    pub(super) const INVALID_FIELD: Self = Self::new(0x5, 0x24, 0x00);
    pub(super) const NO_SUCH_UNIT: Self = Self::new(0x5, 0x25, 0x00);
    pub(super) const INVALID_PARAMETER: Self = Self::new(0x5, 0x26, 0x00);
    pub(super) const INVALID_RELEASE: Self = Self::new(0x5, 0x26, 0x04);
    pub(super) const INCOMPATIBLE_FORMAT: Self = Self::new(0x5, 0x30, 0x02);
    pub(super) const SAVING_UNSUPPORTED: Self = Self::new(0x5, 0x39, 0x00);
    pub(super) const REMOVAL_PREVENTED: Self = Self::new(0x5, 0x53, 0x02);
    pub(super) const TOO_MANY_REGISTRATIONS: Self = Self::new(0x5, 0x55, 0x04);
    pub(super) const WRITE_PROTECTED: Self = Self::new(0x7, 0x27, 0x00);
    pub(super) const NO_SPACE: Self = Self::new(0x7, 0x27, 0x07);
    pub(super) const MISCOMPARE: Self = Self::new(0xe, 0x1d, 0x00);

    const fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self { key, asc, ascq, information: None }
    }

    pub(super) fn of_attention(attention: Attention) -> Self {
        let (asc, ascq) = match attention {
            Attention::RESERVATIONS_PREEMPTED => (0x2a, 0x03),
            Attention::RESERVATIONS_RELEASED => (0x2a, 0x04),
            Attention::REGISTRATIONS_PREEMPTED => (0x2a, 0x05),
            Attention::CAPACITY_CHANGED => (0x2a, 0x09),
            Attention::LUNS_CHANGED => (0x3f, 0x0e),
            Attention::MEDIUM_CHANGED => (0x28, 0x00),
            _ => (0x29, 0x03),
        };
        Self::new(0x6, asc, ascq)
    }

    /// The sense data in fixed format, which goes with the status.
    pub fn to_bytes(&self) -> [u8; 18] {
        let mut bytes = [0; 18];
        bytes[0] = if self.information.is_some() { 0xf0 } else { 0x70 };
        bytes[2] = self.key;
        bytes[3..7].copy_from_slice(&self.information.unwrap_or(0).to_be_bytes());
        bytes[7] = 10;
        (bytes[12], bytes[13]) = (self.asc, self.ascq);
        bytes
    }

    /// The same in descriptor format, without the information.
    pub(super) fn to_descriptor(self) -> [u8; 8] {
        [0x72, self.key, self.asc, self.ascq, 0, 0, 0, 0]
    }
}
