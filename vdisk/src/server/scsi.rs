//! SCSICMD: a command for the SCSI target, wrapped in one buffer.

use std::ops::Range;

use super::export::Export;
use super::steps::JOB_TAG;
use crate::Buffers;
use crate::scsi::{Data, Response};
use crate::wire::{ScsiHeader, Status};

#[derive(Debug)]
pub(super) struct ScsiCommand {
    header: ScsiHeader,
    sense: Range<usize>,
    data_in: Range<usize>,
    data: Buffers,
}

impl ScsiCommand {
    /// Starts the command in `payload`. Without a response, the disk will complete [`JOB_TAG`].
    pub(super) fn start(
        export: &mut Export,
        payload: &[u8],
    ) -> Result<(Self, Option<Response>), Status> {
        let header = ScsiHeader::parse(payload).ok_or(Status::EINVAL)?;
        let [cdb, sense, data_in, data_out] = header.areas(payload.len()).ok_or(Status::EINVAL)?;
        if cdb.is_empty() || (!data_in.is_empty() && !data_out.is_empty()) {
            return Err(Status::EINVAL);
        }
        let (data, direction): (_, fn(Buffers) -> Data) = match data_in.len() {
            0 if data_out.is_empty() => (Ok(Buffers::new()), |_| Data::None),
            0 => (Buffers::copy_of(&payload[data_out]), Data::Out),
            len => (Buffers::zeroed(len), Data::In),
        };
        let data = data.map_err(|_| Status::EIO)?;
        let response =
            export.unit.submit(&mut export.disk, JOB_TAG, &payload[cdb], direction(data.clone()));
        Ok((Self { header, sense, data_in, data }, response))
    }

    /// Turns the request in `payload` into the reply.
    pub(super) fn finish(&self, response: &Response, payload: &mut [u8]) {
        let sense = response.sense.map(|sense| sense.to_bytes());
        let sense =
            sense.as_ref().map_or(&[][..], |sense| &sense[..sense.len().min(self.sense.len())]);
        payload[self.sense.start..][..sense.len()].copy_from_slice(sense);
        let received = response.transferred.min(self.data_in.len());
        self.data.gather(&mut payload[self.data_in.start..][..received]);
        let header = ScsiHeader {
            status: response.status as u8,
            sense_status: 0,
            sense_len: sense.len() as u64,
            data_in_len: received as u64,
            data_out_len: self.header.data_out_len.min(response.transferred as u64),
            ..self.header
        };
        payload[..ScsiHeader::LEN].copy_from_slice(&header.to_bytes());
    }
}
