//! Shared memory: exporting our pages, and reaching the peer's.

use std::ops::Range;

use ldoms_hv::{
    Direction, Endpoint, MAP_ENTRY_SIZE, MapEntry, PAGE_SIZE, Region, Rights, SharedRegion, Status,
    Window,
};

use crate::config::{Config, Layout};
use crate::cookie::{self, Cookie};
use crate::trace::Probe;

/// Copies move whole words of this size.
const WORD: usize = 8;
/// Solaris and Linux try a hypercall that would block as often.
const ATTEMPTS: usize = 1000;

/// Why memory could not be exported.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ExportError {
    /// The channel's export capacity has no room for this many bytes.
    #[error("the channel has no room to export {0} more bytes")]
    NoRoom(usize),
    /// The provider refused.
    #[error("the map table was refused with {0}")]
    Hypercall(#[from] Status),
}

/// Why the peer's memory could not be reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AccessError {
    /// The cookies cover less than was needed.
    #[error("the peer's cookies are too short for the data")]
    TooShort,
    /// The pages are not exported, or not with the right that was needed.
    #[error("the peer's pages cannot be reached: {0}")]
    Denied(Status),
}

impl From<Status> for AccessError {
    fn from(status: Status) -> Self {
        Self::Denied(status)
    }
}

/// Memory of ours that the peer may use. It holds whatever its pages last held on this channel.
#[derive(Debug, Clone)]
pub struct Export {
    region: SharedRegion,
    cookie: Cookie,
}

impl Export {
    /// The memory.
    #[inline]
    pub fn region(&self) -> &SharedRegion {
        &self.region
    }

    /// The one cookie that names all of it.
    #[inline]
    pub fn cookie(&self) -> Cookie {
        self.cookie
    }
}

/// The shared memory of one channel.
#[derive(Debug)]
pub struct Memory {
    endpoint: Box<dyn Endpoint>,
    layout: Layout,
    /// The exported runs of pages, in order. A page's number is also its index in the map table.
    exported: Vec<Range<usize>>,
    probe: Probe,
}

impl Memory {
    pub(crate) fn new(mut endpoint: Box<dyn Endpoint>, config: &Config) -> Result<Self, Status> {
        let (base, layout) = (endpoint.real_memory().base(), config.layout());
        let exports = endpoint
            .real_memory()
            .window(base + layout.exports as u64, (layout.end - layout.exports) as u64)?
            .keep();
        endpoint.set_map_table(
            endpoint.channel(),
            base + layout.map_table as u64,
            layout.map_entries as u64,
        )?;
        Ok(Self { endpoint, layout, exported: Vec::new(), probe: Probe::new(config, exports) })
    }

    /// Where to report what happens in this memory.
    #[inline]
    pub fn probe(&self) -> &Probe {
        &self.probe
    }

    /// The endpoint underneath.
    #[inline]
    pub fn endpoint(&self) -> &dyn Endpoint {
        &*self.endpoint
    }

    /// The endpoint underneath, for wake-ups and lending. Leave its queues and map table alone.
    #[inline]
    pub fn endpoint_mut(&mut self) -> &mut dyn Endpoint {
        &mut *self.endpoint
    }

    /// Sets aside `len` bytes, rounded up to a multiple of 8, on pages of their own, and exports them.
    pub fn export(&mut self, len: usize, rights: Rights) -> Result<Export, ExportError> {
        let count = len.div_ceil(PAGE_SIZE).max(1);
        let capacity = (self.layout.end - self.layout.exports) / PAGE_SIZE;
        let gap_starts = [0].into_iter().chain(self.exported.iter().map(|run| run.end));
        let gap_ends = self.exported.iter().map(|run| run.start).chain([capacity]);
        let gap =
            gap_starts.zip(gap_ends).enumerate().find(|(_, (start, end))| end - start >= count);
        let (position, (first, _)) = gap.ok_or(ExportError::NoRoom(len))?;

        self.set_entries(first..first + count, rights)?;
        self.exported.insert(position, first..first + count);
        let len = len.next_multiple_of(WORD) as u64;
        let region = self.endpoint.real_memory().window(self.page_address(first), len)?.keep();
        Ok(Export { region, cookie: Cookie::new((first * PAGE_SIZE) as u64, len) })
    }

    /// Ends an export. Pages that the peer has mapped in stay mapped, as on Sun's hypervisor.
    pub fn withdraw(&mut self, export: Export) {
        let first = export.cookie.address() as usize / PAGE_SIZE;
        if let Ok(position) = self.exported.binary_search_by_key(&first, |run| run.start) {
            let run = self.exported.remove(position);
            self.clear_entries(run);
        }
    }

    /// Ends every export.
    pub fn withdraw_all(&mut self) {
        while let Some(run) = self.exported.pop() {
            self.clear_entries(run);
        }
    }

    /// All that `cookie` names, if it can be mapped as one piece with `rights`.
    #[inline]
    pub fn window(&self, cookie: Cookie, rights: Rights) -> Option<Window<'_>> {
        let len = cookie.size().try_into().ok()?;
        self.endpoint
            .window(cookie.address(), len, rights)
            .ok()
            .filter(|window| window.len() == len)
    }

    /// Maps the first `len` bytes of `cookies` with `rights`, and gives `each` the pieces in order.
    ///
    /// Where this fails, copying may still work.
    #[inline]
    pub fn map(
        &self,
        cookies: &[Cookie],
        len: usize,
        rights: Rights,
        mut each: impl FnMut(Window<'_>),
    ) -> Result<(), AccessError> {
        walk(cookies, 0, len, |address, _, left| {
            let window = self.endpoint.window(address, left, rights)?;
            each(window);
            Ok(window.len())
        })
    }

    /// Fills `into` from `offset` in the peer's `cookies`. Any alignment works.
    #[inline]
    pub fn copy_in(
        &self,
        cookies: &[Cookie],
        offset: usize,
        into: &Region,
    ) -> Result<(), AccessError> {
        self.copy(Direction::IN, cookies, offset, into)
    }

    /// Stores `from` at `offset` in the peer's `cookies`. Where the pages cannot be mapped, an
    /// end that is not a multiple of 8 needs the right to read too.
    #[inline]
    pub fn copy_out(
        &self,
        cookies: &[Cookie],
        offset: usize,
        from: &Region,
    ) -> Result<(), AccessError> {
        self.copy(Direction::OUT, cookies, offset, from)
    }

    #[inline]
    fn copy(
        &self,
        direction: Direction,
        cookies: &[Cookie],
        offset: usize,
        local: &Region,
    ) -> Result<(), AccessError> {
        let right = if direction == Direction::IN { Rights::MAP_READ } else { Rights::MAP_WRITE };
        walk(cookies, offset, local.len(), |address, done, left| {
            let local = local.slice(done, left).map_err(|_| Status::EINVAL)?;
            match self.endpoint.window(address, left, right) {
                Ok(window) => transfer(direction, &window, local),
                Err(_) => self.copy_by_hypercall(direction, address, local),
            }
        })
    }

    /// Copies as far as the end of a page, and says how far that was.
    fn copy_by_hypercall(
        &self,
        direction: Direction,
        address: u64,
        local: &Region,
    ) -> Result<usize, Status> {
        let memory = self.endpoint.real_memory();
        if let Some(offset) = memory.region().offset_of(local)
            && (address as usize | offset | local.len()).is_multiple_of(WORD)
        {
            return self.hypercall(direction, address, offset, local.len());
        }
        let skew = address as usize % WORD;
        let len = local.len().min(PAGE_SIZE - address as usize % PAGE_SIZE);
        let (start, span) = (address - skew as u64, (skew + len).next_multiple_of(WORD));
        let bounce =
            memory.region().slice(self.layout.bounce + skew, len).map_err(|_| Status::ENORADDR)?;
        if direction == Direction::IN || span != len {
            self.hypercall(Direction::IN, start, self.layout.bounce, span)?;
        }
        transfer(direction, bounce, local)?;
        if direction == Direction::OUT {
            self.hypercall(Direction::OUT, start, self.layout.bounce, span)?;
        }
        Ok(len)
    }

    fn hypercall(
        &self,
        direction: Direction,
        address: u64,
        offset: usize,
        len: usize,
    ) -> Result<usize, Status> {
        let (id, local) =
            (self.endpoint.channel(), self.endpoint.real_memory().base() + offset as u64);
        let mut attempts =
            (0..ATTEMPTS).map(|_| self.endpoint.copy(id, direction, address, local, len as u64));
        let result = attempts.find(|result| *result != Err(Status::EWOULDBLOCK));
        result.unwrap_or(Err(Status::EWOULDBLOCK)).map(|moved| moved as usize)
    }

    fn page_address(&self, page: usize) -> u64 {
        self.endpoint.real_memory().base() + (self.layout.exports + page * PAGE_SIZE) as u64
    }

    fn set_entries(&mut self, pages: Range<usize>, rights: Rights) -> Result<(), Status> {
        let memory = self.endpoint.real_memory().region();
        for page in pages.clone() {
            let entry = if rights.is_empty() {
                MapEntry(0)
            } else {
                MapEntry::new(self.page_address(page), rights)
            };
            let offset = self.layout.map_table + page * MAP_ENTRY_SIZE;
            memory.store(offset, entry.0.to_be()).map_err(|_| Status::ENORADDR)?;
        }
        self.endpoint.map_table_changed(pages.start as u64..pages.end as u64)
    }

    fn clear_entries(&mut self, pages: Range<usize>) {
        // Only a provider that is gone refuses empty entries, and its exports went with it.
        let _ = self.set_entries(pages, Rights::empty());
    }
}

/// Calls `step` with an address, the bytes done and the bytes left in that cookie, until it has
/// dealt with `len` bytes from `offset`.
#[inline]
fn walk(
    cookies: &[Cookie],
    offset: usize,
    len: usize,
    mut step: impl FnMut(u64, usize, usize) -> Result<usize, Status>,
) -> Result<(), AccessError> {
    if Cookie::total_size(cookies) < (offset as u64).saturating_add(len as u64) {
        return Err(AccessError::TooShort);
    }
    let mut done = 0;
    for mut part in cookie::parts(cookies, offset, len) {
        while part.size() > 0 {
            let moved = step(part.address(), done, part.size() as usize)?;
            if moved == 0 {
                return Err(Status::EIO.into());
            }
            (done, part) = (done + moved, part.part(moved, usize::MAX));
        }
    }
    Ok(())
}

/// Copies between all of `remote` and the start of `local`.
#[inline]
fn transfer(direction: Direction, remote: &Region, local: &Region) -> Result<usize, Status> {
    let copied = local.slice(0, remote.len()).and_then(|local| match direction {
        Direction::IN => local.copy_from(0, remote),
        _ => remote.copy_from(0, local),
    });
    copied.map(|()| remote.len()).map_err(|_| Status::EINVAL)
}
