//! The client's operations, one at a time.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use ldoms_vio::ResetCause;
use ldoms_vio::reactor::Reactor;

use super::call::Call;
use super::engine::Engine;
use super::store::RemoteStore;
use super::{ClientError, ClientOptions, DiskInfo, ScsiReply, probe, scsi};
use crate::label::{DeviceId, Geometry, Vtoc};
use crate::wire::{self, Capacity, EfiHeader, Operation};
use crate::{Claim, Disk, Options};

/// How long a server that is there has for the first handshake, when there is no timeout.
const PATIENCE: Duration = Duration::from_secs(60);

/// A connection to a disk server, whose calls wait for their answers.
///
/// When the server is lost, the client connects again, makes sure that the disk is the same,
/// restores its settings and resends what was unanswered. To read and write, use
/// [`into_disk`](Self::into_disk).
#[derive(Debug)]
pub struct Client {
    reactor: Reactor,
    engine: Engine,
}

impl Client {
    /// Connects to `channel` or, failing that, to one of the options' others.
    pub fn connect(
        channel: impl AsRef<Path>,
        options: &ClientOptions,
    ) -> Result<Self, ClientError> {
        let (mut reactor, mut engine) = (Reactor::new()?, Engine::new(channel.as_ref(), options));
        let limit = options.timeout.or((!options.wait_for_server).then_some(PATIENCE));
        let deadline = limit.map(|limit| reactor.now() + limit);
        while engine.info.is_none() {
            let is_hopeless = |failure: &mut ClientError| {
                let disagrees = matches!(failure, ClientError::Connect(_, ResetCause::Protocol(_)));
                engine.failures >= engine.paths && (disagrees || !options.wait_for_server)
            };
            if let Some(failure) = engine.last_failure.take_if(is_hopeless) {
                return Err(failure);
            }
            if let Some(limit) = limit.filter(|_| Some(reactor.now()) >= deadline) {
                return Err(engine.timed_out(limit));
            }
            reactor.drive(&mut engine, deadline)?;
        }
        Ok(Self { reactor, engine })
    }

    /// What the server says of its disk.
    pub fn info(&self) -> &DiskInfo {
        self.engine.info.as_ref().expect("the client has connected")
    }

    /// The remote disk as a store of the disk core, with many requests in flight.
    pub fn into_disk(mut self, options: &Options) -> io::Result<Disk> {
        let properties = RemoteStore::describe(self.info());
        self.engine.moved();
        Disk::new(RemoteStore::new(self.engine, properties), options)
    }

    /// FLUSH.
    pub fn flush(&mut self) -> Result<(), ClientError> {
        self.call(Call::flush(0)).map(drop)
    }

    /// GET_WCE.
    pub fn write_cache(&mut self) -> Result<bool, ClientError> {
        self.query(Operation::GET_WCE, 8, |reply| Some(*reply.first_chunk()? != [0; 4]))
    }

    /// SET_WCE. Our own server keeps the setting only for as long as this client lives.
    pub fn set_write_cache(&mut self, enabled: bool) -> Result<(), ClientError> {
        self.call(probe::set_write_cache(enabled))?;
        self.engine.settings.write_cache = Some(enabled);
        self.engine.set_write_cache(Some(enabled));
        Ok(())
    }

    /// GET_VTOC. A disk with a GPT refuses it as not supported.
    pub fn vtoc(&mut self) -> Result<Vtoc, ClientError> {
        self.query(Operation::GET_VTOC, 336, |reply| Some(wire::vtoc_from(reply)?.0))
    }

    /// SET_DISKGEOM, if there is a `geometry`, and then SET_VTOC, which stores both in a Sun label.
    pub fn set_label(
        &mut self,
        geometry: Option<&Geometry>,
        vtoc: &Vtoc,
    ) -> Result<(), ClientError> {
        if let Some(geometry) = geometry {
            self.call(Call::control(Operation::SET_DISKGEOM, wire::geometry_to(geometry)))?;
        }
        self.store(Operation::SET_VTOC, &wire::vtoc_to(vtoc, self.info().block_size as u16))
    }

    /// GET_DISKGEOM.
    pub fn geometry(&mut self) -> Result<Geometry, ClientError> {
        self.query(Operation::GET_DISKGEOM, 24, wire::geometry_from)
    }

    /// GET_DEVID.
    pub fn device_id(&mut self) -> Result<DeviceId, ClientError> {
        self.query(Operation::GET_DEVID, probe::DEVICE_ID_LEN, wire::device_id_from)
    }

    /// GET_EFI: `len` bytes from `block`.
    pub fn efi(&mut self, block: u64, len: usize) -> Result<Vec<u8>, ClientError> {
        self.check_len(len)?;
        let request =
            [&EfiHeader { block, len: len as u64 }.to_bytes()[..], &vec![0; len]].concat();
        Ok(self.call(Call::control(Operation::GET_EFI, request))?[EfiHeader::LEN..][..len].to_vec())
    }

    /// SET_EFI: stores `bytes` from `block` on.
    pub fn set_efi(&mut self, block: u64, bytes: &[u8]) -> Result<(), ClientError> {
        let header = EfiHeader { block, len: bytes.len() as u64 };
        self.store(Operation::SET_EFI, &[&header.to_bytes(), bytes].concat())
    }

    /// RESET. It ends exclusive access, ours too.
    pub fn reset(&mut self) -> Result<(), ClientError> {
        self.call(Call::query(Operation::RESET, 0))?;
        self.engine.settings = Default::default();
        self.engine.set_write_cache(None);
        Ok(())
    }

    /// GET_ACCESS: whether no other client's reservation shuts us out.
    pub fn has_access(&mut self) -> Result<bool, ClientError> {
        self.query(Operation::GET_ACCESS, 8, |reply| Some(reply != [0; 8]))
    }

    /// SET_ACCESS: takes exclusive access or, with `None`, gives it up.
    pub fn set_access(&mut self, claim: Option<Claim>) -> Result<(), ClientError> {
        self.call(probe::set_access(claim))?;
        self.engine.settings.claim = claim;
        Ok(())
    }

    /// GET_CAPACITY: the size as it is now.
    pub fn capacity(&mut self) -> Result<Capacity, ClientError> {
        self.query(Operation::GET_CAPACITY, 16, Capacity::parse)
    }

    /// SCSICMD, with data for the disk or room for data from it. A command that ran and failed is
    /// no error here.
    pub fn scsi(
        &mut self,
        cdb: &[u8],
        data_out: &[u8],
        data_in_len: usize,
    ) -> Result<ScsiReply, ClientError> {
        self.check_len(data_in_len)?;
        // It may be a MODE SELECT.
        self.engine.set_write_cache(None);
        let call = scsi::command(cdb, data_out, data_in_len);
        ScsiReply::parse(&call.payload.clone(), &self.call(call)?)
    }

    /// Keeps the connection, and whatever it holds, until `end`.
    pub fn idle_until(&mut self, end: Instant) -> io::Result<()> {
        while self.reactor.now() < end {
            self.reactor.drive(&mut self.engine, Some(end))?;
        }
        Ok(())
    }

    fn query<T>(
        &mut self,
        operation: Operation,
        len: usize,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T, ClientError> {
        parse(&self.call(Call::query(operation, len))?).ok_or(ClientError::Malformed(operation))
    }

    fn store(&mut self, operation: Operation, payload: &[u8]) -> Result<(), ClientError> {
        self.call(Call { modifies: true, durable: true, ..Call::control(operation, payload) })
            .map(drop)
    }

    fn check_len(&self, len: usize) -> Result<(), ClientError> {
        let limit = self.info().max_transfer;
        if len <= limit { Ok(()) } else { Err(ClientError::TooLong(limit)) }
    }

    fn call(&mut self, call: Call) -> Result<Vec<u8>, ClientError> {
        self.check_len(call.len())?;
        self.engine.submit(call);
        loop {
            if let Some(answer) = self.engine.answers.pop() {
                return answer.result;
            }
            self.reactor.drive(&mut self.engine, None)?;
        }
    }
}

#[cfg(fuzzing)]
impl Client {
    /// Connects to a server on this thread, which `serve` plays between polls until it says false.
    pub fn connect_in_turns(
        channel: &Path,
        options: &ClientOptions,
        mut serve: impl FnMut() -> bool,
    ) -> Option<Self> {
        use ldoms_vio::reactor::Task;

        let (mut reactor, mut engine) = (Reactor::new().ok()?, Engine::new(channel, options));
        while engine.info.is_none() {
            reactor.step(|cx| engine.poll(cx)).ok()?;
            serve().then_some(())?;
        }
        Some(Self { reactor, engine })
    }
}
