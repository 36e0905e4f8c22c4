//! A request that runs alone, on a private copy of its buffer.

use ldoms_hv::Region;
use ldoms_ldc::{AccessError, Cookie, Memory};

use super::MAX_TRANSFER;
use super::export::Export;
use super::scsi::ScsiCommand;
use super::steps::{Halt, JOB_TAG, Steps};

use crate::wire::{self, Capacity, Descriptor, Operation, Status};
use crate::{Buffers, Completion, DiskError, Request};

/// Leaves room for the header and sense data around a full SCSI transfer.
const MAX_PAYLOAD: u64 = MAX_TRANSFER as u64 + 4096;

/// The bytes moved, or why none were.
pub(super) type Outcome = Result<u64, Status>;

#[derive(Debug)]
pub(super) struct Job {
    request: Descriptor,
    cookies: Vec<Cookie>,
    payload: Vec<u8>,
    started: Vec<Buffers>,
    scsi: Option<ScsiCommand>,
    /// What went wrong in the store, for the log.
    pub(super) error: Option<DiskError>,
}

impl Job {
    pub(super) fn new(
        request: Descriptor,
        cookies: &[Cookie],
        memory: &Memory,
    ) -> Result<Self, Status> {
        let has_buffer = request.operation.sends_data() || request.operation.returns_data();
        let len = if has_buffer { request.size } else { 0 };
        if len > MAX_PAYLOAD.min(Cookie::total_size(cookies)) {
            return Err(Status::EINVAL);
        }
        let mut payload = vec![0; len as usize];
        if request.operation.sends_data() {
            memory
                .copy_in(cookies, 0, Region::from_mut(&mut payload))
                .map_err(unreachable_buffer)?;
        }
        let cookies = cookies.to_vec();
        Ok(Self { request, cookies, payload, started: Vec::new(), scsi: None, error: None })
    }

    /// Begins the job, or carries it on from `completion`. With no outcome, the disk will
    /// complete [`JOB_TAG`].
    pub(super) fn advance(
        &mut self,
        export: &mut Export,
        completion: Option<Completion>,
        memory: &Memory,
    ) -> Option<Outcome> {
        let result = match completion {
            _ if self.request.operation == Operation::SCSICMD => self.run_scsi(export, completion),
            Some(Completion { result: Err(error), .. }) => {
                Err(Status::from(&*self.error.insert(error)).into())
            }
            _ => Steps::new(export, &mut self.started).perform(&self.request, &mut self.payload),
        };
        match result {
            Err(Halt::Waits) => None,
            Err(Halt::Fails(status)) => Some(Err(status)),
            Ok(()) => Some(self.deliver(memory)),
        }
    }

    fn deliver(&mut self, memory: &Memory) -> Outcome {
        if self.request.operation.returns_data() {
            let reply = Region::from_mut(&mut self.payload);
            memory.copy_out(&self.cookies, 0, reply).map_err(unreachable_buffer)?;
        }
        Ok(self.payload.len() as u64)
    }

    fn run_scsi(
        &mut self,
        export: &mut Export,
        completion: Option<Completion>,
    ) -> Result<(), Halt> {
        export.slices = None;
        let response = match completion {
            Some(completion) => export.unit.resume(&mut export.disk, completion),
            None => {
                let (command, response) = ScsiCommand::start(export, &self.payload)?;
                self.scsi = Some(command);
                response
            }
        };
        let (response, command) = response.zip(self.scsi.as_ref()).ok_or(Halt::Waits)?;
        command.finish(&response, &mut self.payload);
        self.error = response.error;
        Ok(())
    }
}

impl Steps<'_> {
    /// Turns the request's `payload` into the reply.
    fn perform(&mut self, request: &Descriptor, payload: &mut Vec<u8>) -> Result<(), Halt> {
        if matches!(
            request.operation,
            Operation::SET_VTOC | Operation::SET_EFI | Operation::GET_VTOC
        ) {
            self.export.slices = None;
        }
        match request.operation {
            Operation::BREAD | Operation::BWRITE => self.transfer(request, payload),
            Operation::FLUSH => self.run(Request::flush(JOB_TAG)),
            Operation::GET_WCE => {
                reply(payload, &u32::from(self.export.unit.write_cache()).to_be_bytes())
            }
            Operation::SET_WCE => self.set_write_cache(u32::from_be_bytes(field(payload)?)),
            Operation::GET_VTOC => reply(payload, &self.get_vtoc()?),
            Operation::SET_VTOC => self.set_vtoc(payload),
            Operation::GET_DISKGEOM => reply(payload, &wire::geometry_to(&self.get_geometry()?)),
            Operation::SET_DISKGEOM => self.set_geometry(payload),
            Operation::GET_DEVID => {
                let id = wire::device_id_to(&self.get_device_id()?);
                let fitting = id.len().min(payload.len().max(8));
                reply(payload, &id[..fitting])
            }
            Operation::GET_EFI => self.get_efi(payload),
            Operation::SET_EFI => self.set_efi(payload),
            Operation::RESET => self.reset(),
            Operation::GET_ACCESS => {
                reply(payload, &u64::from(self.export.disk.has_access()).to_be_bytes())
            }
            Operation::SET_ACCESS => self.set_access(u64::from_be_bytes(field(payload)?)),
            Operation::GET_CAPACITY => reply(payload, &self.get_capacity()?.to_bytes()),
            _ => Err(Status::ENOTSUP.into()),
        }
    }

    /// A read or write that needs the label first, or that touches made-up blocks.
    fn transfer(&mut self, request: &Descriptor, payload: &mut Vec<u8>) -> Result<(), Halt> {
        if self.export.synthetic.is_none() {
            self.export.slices = Some(self.slices()?);
        }
        let blocks = self.export.locate(request)?.ok_or(Status::EIO)?;
        let len = ((blocks.end - blocks.start) * self.export.block_size()) as usize;
        if request.operation == Operation::BREAD {
            *payload = self.read(blocks.start, len)?;
        } else {
            self.export.writing_at(blocks.start);
            self.write(blocks.start, &payload[..len], !self.export.unit.write_cache())?;
            payload.truncate(len);
        }
        Ok(())
    }

    fn set_write_cache(&mut self, setting: u32) -> Result<(), Halt> {
        match setting {
            0 => self.empty_cache()?,
            1 => {}
            _ => return Err(Status::EINVAL.into()),
        }
        self.export.unit.set_write_cache(setting == 1);
        Ok(())
    }

    /// A client whose cache goes off has no reason to flush what was in it.
    fn empty_cache(&mut self) -> Result<(), Halt> {
        if self.export.unit.write_cache() { self.run(Request::flush(JOB_TAG)) } else { Ok(()) }
    }

    fn reset(&mut self) -> Result<(), Halt> {
        // One that is shut out may not flush, yet a reset is how it gets back in.
        if self.export.disk.has_access() {
            self.empty_cache()?;
        }
        self.export.unit.reset(&mut self.export.disk);
        Ok(())
    }

    fn set_access(&mut self, flags: u64) -> Result<(), Halt> {
        if flags == 0 {
            self.export.disk.release();
            return Ok(());
        }
        let claim = wire::claim_from(flags).ok_or(Status::EINVAL)?;

        self.step(|disk| {
            disk.acquire(JOB_TAG, claim);
            Ok(Buffers::new())
        })?;
        Ok(())
    }

    fn get_capacity(&mut self) -> Result<Capacity, Halt> {
        self.run(Request::measure(JOB_TAG))?;
        self.export.resize();
        Ok(Capacity { block_size: self.export.block_size() as u32, blocks: self.export.blocks() })
    }
}

fn field<const N: usize>(payload: &[u8]) -> Result<[u8; N], Status> {
    payload.first_chunk().copied().ok_or(Status::EINVAL)
}

fn reply(payload: &mut [u8], bytes: &[u8]) -> Result<(), Halt> {
    payload.get_mut(..bytes.len()).ok_or(Status::EINVAL)?.copy_from_slice(bytes);
    Ok(())
}

/// The status for a buffer that the guest did not export as it said.
pub(super) fn unreachable_buffer(error: AccessError) -> Status {
    if error == AccessError::TooShort { Status::EINVAL } else { Status::EIO }
}
