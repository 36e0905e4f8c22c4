//! The requests of a session, from their arrival until they are answered in order.

use std::collections::VecDeque;

use ldoms_hv::{Rights, SharedRegion};
use ldoms_ldc::{Cookie, Memory};
use ldoms_vio::wire::Version;

use super::MAX_TRANSFER;
use super::export::Export;
use super::guest::Arrival;
use super::job::{Job, Outcome, unreachable_buffer};
use super::steps::JOB_TAG;
use crate::label::Extent;
use crate::wire::{Descriptor, Operation, Status};
use crate::{Buffers, Completion, DiskError, Request};

/// Further requests wait in the guest's ring or in the channel.
const MAX_UNANSWERED: usize = 256;
/// Buffers of [`MAX_TRANSFER`] bytes, for pages that cannot be mapped.
const MAX_BOUNCES: usize = 16;

#[derive(Debug)]
struct Entry {
    arrival: Arrival,
    finished: bool,
    bounce: Option<Box<Bounce>>,
}

#[derive(Debug)]
struct Bounce {
    memory: SharedRegion,
    cookies: Vec<Cookie>,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    entries: VecDeque<Entry>,
    /// The disk's tag for the first entry; the others follow on.
    first_tag: u64,
    /// The last entry, if it is a job, and whether that has begun.
    job: Option<(Job, bool)>,
    spare_bounces: Vec<SharedRegion>,
    bounces_in_use: usize,
    /// The latest failure of the store, for the log.
    pub(super) failure: Option<DiskError>,
}

impl Queue {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.job.is_none()
            && self.entries.len() < MAX_UNANSWERED
            && self.bounces_in_use < MAX_BOUNCES
    }

    /// Abandons every request. What the disk still completes for them is ignored.
    pub(super) fn abandon(&mut self) {
        *self = Self { first_tag: self.first_tag + self.entries.len() as u64, ..Self::default() };
    }

    #[inline]
    pub(super) fn push(
        &mut self,
        arrival: Arrival,
        cookies: &[Cookie],
        export: &mut Export,
        version: Version,
        memory: &Memory,
    ) {
        let mut entry = Entry { arrival, finished: true, bounce: None };
        if let Arrival::Request(request, _) = &mut entry.arrival {
            let admitted = export.admit(request.operation, version);
            match admitted.and_then(|()| self.start(request, cookies, export, memory)) {
                Ok(bounce) => (entry.finished, entry.bounce) = (false, bounce),
                Err(status) => record(request, Err(status)),
            }
        }
        self.entries.push_back(entry);
    }

    /// Gives the disk a plain read or write, and makes a job of anything else.
    #[inline]
    fn start(
        &mut self,
        request: &mut Descriptor,
        cookies: &[Cookie],
        export: &mut Export,
        memory: &Memory,
    ) -> Result<Option<Box<Bounce>>, Status> {
        let writes = request.operation == Operation::BWRITE;
        if (writes || request.operation == Operation::BREAD)
            && let Some(range) = export.locate(request)?
            && let Extent::Backend { start, blocks } = export.extent(&range)
            && blocks == range.end - range.start
        {
            request.size = blocks * export.block_size();
            let (data, bounce) = self.buffers(cookies, request.size as usize, writes, memory)?;
            let (tag, offset) =
                (self.first_tag + self.entries.len() as u64, start * export.block_size());
            if writes {
                export.writing_at(range.start);
                export
                    .disk
                    .submit(Request::write(tag, offset, data).durable(!export.unit.write_cache()));
            } else {
                export.disk.submit(Request::read(tag, offset, data));
            }
            return Ok(bounce);
        }
        self.job = Some((Job::new(*request, cookies, memory)?, false));
        Ok(None)
    }

    /// The guest's own pages if they can be mapped, and else a stand-in.
    #[inline]
    fn buffers(
        &mut self,
        cookies: &[Cookie],
        len: usize,
        writes: bool,
        memory: &Memory,
    ) -> Result<(Buffers, Option<Box<Bounce>>), Status> {
        let (mut data, rights) =
            (Buffers::new(), if writes { Rights::MAP_READ } else { Rights::MAP_WRITE });
        match memory.map(cookies, len, rights, |window| data.push(window.keep())) {
            Ok(()) => return Ok((data, None)),
            Err(_) if Cookie::total_size(cookies) < len as u64 => return Err(Status::EINVAL),
            Err(_) => {}
        }
        let spare =
            self.spare_bounces.pop().map_or_else(|| SharedRegion::anonymous(MAX_TRANSFER), Ok);
        let spare = spare.map_err(|_| Status::EIO)?;
        let used = spare.part(0, len).map_err(|_| Status::EINVAL)?;
        if writes {
            memory.copy_in(cookies, 0, &used).map_err(unreachable_buffer)?;
        }
        self.bounces_in_use += 1;
        Ok((used.into(), Some(Box::new(Bounce { memory: spare, cookies: cookies.to_vec() }))))
    }

    #[inline]
    pub(super) fn complete(
        &mut self,
        completion: Completion,
        export: &mut Export,
        memory: &Memory,
    ) {
        if completion.tag == JOB_TAG {
            return self.advance_job(Some(completion), export, memory);
        }
        let position = completion.tag.checked_sub(self.first_tag);
        let entry = position.and_then(|position| self.entries.get_mut(position as usize));
        let Some(Entry { arrival: Arrival::Request(request, _), finished, bounce }) = entry else {
            return;
        };
        let mut result =
            completion.result.map_err(|error| Status::from(&*self.failure.insert(error)));
        if let Some(bounce) = bounce.take() {
            if let (Ok(()), Operation::BREAD, Ok(data)) =
                (result, request.operation, bounce.memory.slice(0, request.size as usize))
            {
                result = memory.copy_out(&bounce.cookies, 0, data).map_err(unreachable_buffer);
            }
            self.bounces_in_use -= 1;
            self.spare_bounces.push(bounce.memory);
        }
        record(request, result.map(|()| request.size));
        *finished = true;
    }

    /// Begins the job, if there is one and all before it have ended. Says whether it did.
    #[inline]
    pub(super) fn begin_job(&mut self, export: &mut Export, memory: &Memory) -> bool {
        let Some((_, begun @ false)) = self.job.as_mut().filter(|_| export.disk.in_flight() == 0)
        else {
            return false;
        };
        *begun = true;
        self.advance_job(None, export, memory);
        true
    }

    fn advance_job(
        &mut self,
        completion: Option<Completion>,
        export: &mut Export,
        memory: &Memory,
    ) {
        let Some((job, true)) = &mut self.job else { return };
        let Some(outcome) = job.advance(export, completion, memory) else { return };
        self.failure = job.error.take().or(self.failure.take());
        self.job = None;
        if let Some(Entry { arrival: Arrival::Request(request, _), finished, .. }) =
            self.entries.back_mut()
        {
            record(request, outcome);
            *finished = true;
        }
    }

    /// The oldest request, if it has ended.
    #[inline]
    pub(super) fn pop_finished(&mut self) -> Option<Arrival> {
        self.entries.front().filter(|entry| entry.finished)?;
        self.first_tag += 1;
        self.entries.pop_front().map(|entry| entry.arrival)
    }
}

#[inline]
fn record(request: &mut Descriptor, outcome: Outcome) {
    (request.status, request.size) =
        outcome.map_or_else(|status| (status, 0), |size| (Status::OK, size));
}
