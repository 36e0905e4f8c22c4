//! A remote vDisk as a store of the disk core.

use ldoms_vio::reactor::{Activity, Context, Sleep, Task};

use super::call::{Answer, Call};
use super::engine::Engine;
use super::{ClientError, DiskInfo, scsi};
use crate::wire::{Operation, Status};
use crate::{Completion, Identity, Op, Properties, Request, Store};

/// Keeps one discard from holding up the channel for long.
const MAX_EXTENT: u64 = 256 << 20;

pub(super) struct RemoteStore {
    engine: Engine,
    properties: Properties,
}

impl RemoteStore {
    pub(super) fn new(engine: Engine, properties: Properties) -> Self {
        Self { engine, properties }
    }

    pub(super) fn describe(info: &DiskInfo) -> Properties {
        let named = |(_, name): &(_, Vec<u8>)| Identity::from_name([b"ldc ", &name[..]].concat());
        Properties {
            block_size: info.block_size,
            physical_block_size: info.physical_block_size,
            read_only: info.is_read_only(),
            media: info.media,
            discard: info.discard,
            max_transfer: Some(info.max_transfer as u64),
            max_extent: Some(MAX_EXTENT),
            ..Properties::new(info.size(), info.name.as_ref().map_or_else(Identity::random, named))
        }
    }

    fn offers(&self, operation: Operation) -> bool {
        self.engine.info.as_ref().is_some_and(|info| info.operations.contains(operation))
    }

    fn answer(&mut self, tag: u64, result: Result<(), ClientError>) {
        self.engine.answers.push(Answer { tag, result: result.map(|()| Vec::new()) });
    }
}

impl Store for RemoteStore {
    fn properties(&self) -> &Properties {
        &self.properties
    }

    #[inline]
    fn submit(&mut self, request: Request) {
        let (tag, durable, block_size) = (request.tag, request.durable, self.properties.block_size);
        let (start, blocks) =
            (request.offset >> block_size.ilog2(), (request.len() >> block_size.ilog2()) as u32);
        let call = match request.op {
            Op::Read => Call::blocks(tag, Operation::BREAD, start, request.data),
            Op::Write => Call::blocks(tag, Operation::BWRITE, start, request.data),
            Op::Flush => Call::flush(tag),
            Op::Discard => scsi::unmap(start, blocks),
            Op::WriteZeroes if self.properties.discard => {
                scsi::write_zeroes(start, blocks, block_size, request.deallocate)
            }
            Op::WriteZeroes => {
                return self
                    .answer(tag, Err(ClientError::Status(Operation::SCSICMD, Status::ENOTSUP)));
            }
            Op::Measure if self.offers(Operation::GET_CAPACITY) => {
                Call::query(Operation::GET_CAPACITY, 16)
            }
            Op::Measure => return self.answer(tag, Ok(())),
        };
        self.engine.submit(Call { tag, durable, ..call });
    }

    fn poll(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity {
        let activity = self.engine.poll(cx) | Activity::busy_if(!self.engine.answers.is_empty());
        let completion = |Answer { tag, result }| Completion {
            tag,
            result: result.map(drop).map_err(Into::into),
        };
        done.extend(self.engine.answers.drain(..).map(completion));
        self.properties.size = self.engine.info.as_ref().map_or(0, DiskInfo::size);
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        if self.engine.answers.is_empty() { self.engine.arm(cx) } else { Sleep::No }
    }

    fn lend_memory(&mut self, len: usize) -> Option<ldoms_hv::SharedRegion> {
        self.engine.lend_memory(len)
    }

    fn moved(&mut self) {
        self.engine.moved();
    }
}
