//! How a request's data gets to and from the guest's pages.
//!
//! Persistent grants are mapped, and the store works on them directly. All others are copied by
//! Xen, which is cheaper than mapping them once, and leaves no page mapped at the response.

pub(super) mod arena;
mod persistent;

use std::io;

use ldoms_hv::SharedRegion;
use ldoms_vdisk::Buffers;

use self::arena::Arena;
use self::persistent::PersistentGrants;
use super::hypervisor::{Direction, Grants, Span};

/// Why a request does not start.
#[derive(Debug, thiserror::Error)]
pub(super) enum Setback {
    /// It can once others have finished.
    #[error("it has to wait")]
    Later,
    #[error("it is malformed: {0}")]
    Malformed(&'static str),
    #[error("a page is not granted as it must be: {0}")]
    Grant(#[from] io::Error),
}

/// The memory of one request, until it is [finished](Memory::finish).
pub(super) struct Transfer {
    direction: Direction,
    spans: Vec<Span>,
    /// Our copy of the data, unless the pages are mapped.
    copy: Option<SharedRegion>,
}

/// One guest's memory, as one connection uses it.
pub(super) struct Memory {
    grants: Box<dyn Grants>,
    arena: Arena,
    persistent: PersistentGrants,
    spare_lists: Vec<Vec<Span>>,
}

impl Memory {
    /// Keeps up to `persistent` pages mapped.
    pub(super) fn new(grants: Box<dyn Grants>, persistent: usize) -> io::Result<Self> {
        let persistent = PersistentGrants::new(persistent);
        Ok(Self { grants, arena: Arena::new()?, persistent, spare_lists: Vec::new() })
    }

    pub(super) fn mapped_pages(&self) -> usize {
        self.persistent.len()
    }

    /// Gives buffers that stand for `spans`, of which `None` is one that leaves its page.
    pub(super) fn begin(
        &mut self,
        direction: Direction,
        spans: impl IntoIterator<Item = Option<Span>>,
    ) -> Result<(Transfer, Buffers), Setback> {
        let list = self.spare_lists.pop().unwrap_or_default();
        let mut transfer = Transfer { direction, spans: list, copy: None };
        match self.prepare(&mut transfer, spans) {
            Ok(buffers) => Ok((transfer, buffers)),
            Err(setback) => {
                self.recycle(transfer);
                Err(setback)
            }
        }
    }

    /// Ends a transfer. Only the first `filled` bytes go to the guest: the rest are stale.
    pub(super) fn finish(&mut self, transfer: Transfer, filled: usize) -> Result<(), Setback> {
        let mut result = Ok(());
        match &transfer.copy {
            Some(copy) if transfer.direction == Direction::ToGuest && filled > 0 => {
                let data = copy.slice(0, filled).unwrap_or(copy);
                result = self.grants.copy(Direction::ToGuest, &transfer.spans, data);
            }
            Some(_) => {}
            None => self.persistent.release(&transfer.spans),
        }
        self.recycle(transfer);
        Ok(result?)
    }

    /// Makes a private copy of `spans` in `bytes`, as far as it fits, and gives its length.
    pub(super) fn fetch(
        &mut self,
        spans: impl IntoIterator<Item = Option<Span>>,
        bytes: &mut [u8],
    ) -> Result<usize, Setback> {
        let (transfer, buffers) = self.begin(Direction::FromGuest, spans)?;
        let len = buffers.gather(bytes);
        self.finish(transfer, 0).map(|()| len)
    }

    fn prepare(
        &mut self,
        transfer: &mut Transfer,
        spans: impl IntoIterator<Item = Option<Span>>,
    ) -> Result<Buffers, Setback> {
        for span in spans {
            transfer.spans.push(span.ok_or(Setback::Malformed("a segment leaves its page"))?);
        }
        if let Some(buffers) = self.map_all(&transfer.spans) {
            return Ok(buffers);
        }
        let len = transfer.spans.iter().map(|span| span.len()).sum();
        let copy = transfer.copy.insert(self.arena.take(len).ok_or(Setback::Later)?);
        if transfer.direction == Direction::FromGuest {
            self.grants.copy(Direction::FromGuest, &transfer.spans, copy)?;
        }
        Ok(copy.clone().into())
    }

    /// Holds every span's page, or none.
    fn map_all(&mut self, spans: &[Span]) -> Option<Buffers> {
        let mut buffers = Buffers::new();
        for (held, &span) in spans.iter().enumerate() {
            let Some(piece) = self.persistent.hold(&mut *self.grants, span) else {
                self.persistent.release(&spans[..held]);
                return None;
            };
            buffers.push(piece);
        }
        Some(buffers)
    }

    fn recycle(&mut self, Transfer { mut spans, copy, .. }: Transfer) {
        copy.inspect(|copy| self.arena.give_back(copy));
        spans.clear();
        self.spare_lists.push(spans);
    }
}
