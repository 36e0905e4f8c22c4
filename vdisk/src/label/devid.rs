//! The device id by which Solaris recognises a disk.

use super::{LabelError, ensure};
use crate::Identity;

const BLOCK_LEN: usize = 512;
/// Block revision 1, no flags, "id", id revision 1.
const SIGNATURE: [u8; 7] = [0, 1, 0, b'i', b'd', 0, 1];
const FLAGS_AT: usize = 2;
const ID_AT: usize = 15;
const FABRICATED: u16 = 3;
const FABRICATED_LEN: usize = 14;

/// A device id, without its header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeviceId {
    /// How it was made: 1 from a SCSI name, 2 from a serial number, 3 fabricated, and so on.
    pub kind: u16,
    /// The id itself.
    pub bytes: Vec<u8>,
}

impl DeviceId {
    /// Reads the id that a Solaris server stored in an image.
    ///
    /// [`Geometry::device_id_block`](super::Geometry::device_id_block) and
    /// [`Gpt::device_id_block`](super::Gpt::device_id_block) say where to look.
    pub fn parse(block: &[u8]) -> Result<Self, LabelError> {
        let block: &[u8; BLOCK_LEN] = block.first_chunk().ok_or(LabelError::Absent)?;
        if (0..SIGNATURE.len()).any(|at| at != FLAGS_AT && block[at] != SIGNATURE[at]) {
            return Err(LabelError::Absent);
        }
        if block.as_chunks().0.iter().fold(0, |sum, word| sum ^ u32::from_be_bytes(*word)) != 0 {
            return Err(LabelError::Checksum);
        }
        let field = |at: usize| u16::from_be_bytes([block[at], block[at + 1]]);
        let (kind, len) = (field(7), usize::from(field(9)));
        ensure((1..=BLOCK_LEN - 4 - ID_AT).contains(&len), "the device id does not fit its block")?;
        Ok(Self { kind, bytes: block[ID_AT..][..len].to_vec() })
    }
}

/// The fabricated id of a disk that has none stored.
impl From<Identity> for DeviceId {
    fn from(identity: Identity) -> Self {
        Self { kind: FABRICATED, bytes: identity.0[..FABRICATED_LEN].to_vec() }
    }
}
