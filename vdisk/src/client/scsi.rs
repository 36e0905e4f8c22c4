//! SCSI commands in SCSICMD's buffer: a user's, and the few that the client sends itself.

use super::ClientError;
use super::call::Call;
use crate::wire::{Operation, ScsiHeader, Status};

const SENSE_LEN: u64 = 96;
const CHECK_CONDITION: u8 = 0x02;
const RESERVATION_CONFLICT: u8 = 0x18;
const UNIT_ATTENTION: u8 = 0x6;

/// How a SCSI command ended.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScsiReply {
    /// The status byte; 0 is success.
    pub status: u8,
    /// The sense data, if there is any.
    pub sense: Vec<u8>,
    /// What the disk sent.
    pub data: Vec<u8>,
}

impl ScsiReply {
    /// Reads the `reply` to the `request`, whose lengths say where each part is.
    pub(super) fn parse(request: &[u8], reply: &[u8]) -> Result<Self, ClientError> {
        let areas = ScsiHeader::parse(request).and_then(|header| header.areas(reply.len()));
        let ([_, sense, data, _], used) = areas
            .zip(ScsiHeader::parse(reply))
            .ok_or(ClientError::Malformed(Operation::SCSICMD))?;
        let part = |area: &[u8], len: u64| area[..len.min(area.len() as u64) as usize].to_vec();
        Ok(Self {
            status: used.status,
            sense: part(&reply[sense], used.sense_len),
            data: part(&reply[data], used.data_in_len),
        })
    }

    /// The sense key and additional sense code, from either format.
    fn key_and_code(&self) -> Option<(u8, u8)> {
        let is_descriptor = self.sense.first()? & 0x7e == 0x72;
        let (key, code) = if is_descriptor { (1, 2) } else { (2, 12) };
        let found = (self.sense.get(key)? & 0x0f, *self.sense.get(code)?);
        Some(found).filter(|_| self.status == CHECK_CONDITION)
    }

    /// Whether the command did not run only because the disk had news to tell.
    pub(super) fn is_attention(&self) -> bool {
        matches!(self.key_and_code(), Some((UNIT_ATTENTION, _)))
    }

    /// The vDisk status that says the same.
    pub(super) fn equivalent(&self) -> Status {
        match (self.status, self.key_and_code()) {
            (0, _) => Status::OK,
            (RESERVATION_CONFLICT, _) => Status::EACCES,
            (_, Some((0x5, _))) => Status::ENOTSUP,
            (_, Some((0x7, 0x27))) if self.sense.get(13) == Some(&0x07) => Status::ENOSPC,
            (_, Some((0x7, _))) => Status::EROFS,
            _ => Status::EIO,
        }
    }
}

pub(super) fn command(cdb: &[u8], data_out: &[u8], data_in_len: usize) -> Call {
    let [cdb_len, data_in_len, data_out_len] =
        [cdb.len(), data_in_len, data_out.len()].map(|len| len as u64);
    let header = ScsiHeader {
        cdb_len,
        sense_len: SENSE_LEN,
        data_in_len,
        data_out_len,
        ..Default::default()
    };
    let [cdb_area, _, _, out_area] = header.areas(usize::MAX).expect("the parts fit in memory");
    let mut payload = vec![0; out_area.end];
    payload[..ScsiHeader::LEN].copy_from_slice(&header.to_bytes());
    payload[cdb_area].copy_from_slice(cdb);
    payload[out_area].copy_from_slice(data_out);
    Call { modifies: !data_out.is_empty(), ..Call::control(Operation::SCSICMD, payload) }
}

/// A command whose call gives the data alone, and fails if the command does.
fn checked(cdb: &[u8], data_out: &[u8], data_in_len: u8) -> Call {
    Call { checks_scsi_status: true, ..command(cdb, data_out, data_in_len.into()) }
}

/// INQUIRY for the page with the serial number.
pub(super) fn serial_number() -> Call {
    checked(&[0x12, 0x01, 0x80, 0, 255, 0], &[], 255)
}

/// READ CAPACITY (16), which tells whether blocks can be given back.
pub(super) fn capacity() -> Call {
    checked(&[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32, 0, 0], &[], 32)
}

pub(super) fn unmap(start: u64, blocks: u32) -> Call {
    let list =
        [&[0, 22, 0, 16, 0, 0, 0, 0][..], &start.to_be_bytes(), &blocks.to_be_bytes(), &[0; 4]];
    checked(&[0x42, 0, 0, 0, 0, 0, 0, 0, 24, 0], &list.concat(), 0)
}

/// WRITE SAME (16) of zeros.
pub(super) fn write_zeroes(start: u64, blocks: u32, block_size: u32, deallocate: bool) -> Call {
    let cdb = [
        &[0x93, u8::from(deallocate) << 3][..],
        &start.to_be_bytes(),
        &blocks.to_be_bytes(),
        &[0; 2],
    ];
    checked(&cdb.concat(), &vec![0; block_size as usize], 0)
}
