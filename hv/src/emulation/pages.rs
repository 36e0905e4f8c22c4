//! Access to the peer's pages through its map table, checked in the order that Sun's hypervisor does.

use super::Peer;
use super::control::Field;
use crate::{
    Direction, MAP_ENTRY_SIZE, MapEntry, Mapped, PAGE_SIZE, RealMemory, Region, Rights,
    SharedRegion, Status, Table, Window,
};

const PAGE: u64 = PAGE_SIZE as u64;
const ENTRY: u64 = MAP_ENTRY_SIZE as u64;
const SIZE_CODE_SHIFT: u32 = 60;
/// The bits of a cookie that hold index and offset.
const COOKIE_MASK: u64 = (1 << 56) - 1;

/// Checks the arguments of `set_map_table`, alignment aside.
pub(super) fn map_table(memory: &RealMemory, base: u64, entries: u64) -> Result<Table, Status> {
    if entries == 0 {
        return Ok(Table::default());
    }
    if !(2..1 << 30).contains(&entries) || !entries.is_power_of_two() {
        return Err(Status::EINVAL);
    }
    memory.at(base, entries * ENTRY)?;
    Ok(Table { base, entries })
}

/// The peer's map table, as it was bound when we looked.
struct MapTable<'a>(&'a Region);

impl MapTable<'_> {
    #[inline]
    fn entry(&self, index: u64) -> Result<MapEntry, Status> {
        let offset = usize::try_from(index * ENTRY).map_err(|_| Status::ENOMAP)?;
        self.0.load(offset).map(|word| MapEntry(u64::from_be(word))).map_err(|_| Status::ENOMAP)
    }
}

impl Peer {
    #[inline]
    fn map_table(&self) -> Result<MapTable<'_>, Status> {
        let Table { base, entries } = self.control.table(Field::MapTable);
        let size = entries.checked_mul(ENTRY).filter(|size| *size > 0).ok_or(Status::ENOMAP)?;
        self.memory.at(base, size).map(MapTable).map_err(|_| Status::ENOMAP)
    }

    /// Copies to or from the start of `local`, as far as the end of the peer's page.
    pub(super) fn copy(
        &self,
        direction: Direction,
        cookie: u64,
        local: &Region,
    ) -> Result<u64, Status> {
        let table = self.map_table()?;
        if cookie >> SIZE_CODE_SHIFT != 0 {
            return Err(Status::EBADPGSZ);
        }
        let entry = table.entry((cookie & COOKIE_MASK) / PAGE)?;
        let right = if direction == Direction::IN { Rights::COPY_READ } else { Rights::COPY_WRITE };
        if !entry.rights().contains(right) {
            return Err(Status::ENOACCESS);
        }
        let len = (local.len() as u64).min(PAGE - cookie % PAGE);
        let remote = self.memory.at(entry.page() + cookie % PAGE, len)?;
        let local = local.slice(0, remote.len()).map_err(|_| Status::ENORADDR)?;
        let (from, to) = if direction == Direction::IN { (remote, local) } else { (local, remote) };
        let copied = match len {
            // `memmove` may store a word twice, and undo what the peer did on seeing it once.
            8 => from.load::<u64>(0).and_then(|word| to.store(0, word)),
            _ => to.copy_from(0, from),
        };
        copied.map(|()| len).map_err(|_| Status::ENORADDR)
    }

    /// The page that `mapin` of `cookie` gives, and the rights on it.
    pub(super) fn mappable_page(&self, cookie: u64) -> Result<(SharedRegion, Rights), Status> {
        let size_code = cookie >> SIZE_CODE_SHIFT;
        if ![0, 1, 3, 5].contains(&size_code) {
            return Err(Status::EBADPGSZ);
        }
        let size = PAGE << (3 * size_code);
        let entry = self.map_table()?.entry((cookie & COOKIE_MASK) / size)?;
        if entry.rights().difference(Rights::COPY_READ | Rights::COPY_WRITE).is_empty() {
            return Err(Status::ENOACCESS);
        }
        if entry.size_code() != size_code {
            return Err(Status::EBADPGSZ);
        }
        if !entry.page().is_multiple_of(size) {
            return Err(Status::EBADALIGN);
        }
        Ok((self.memory.window(entry.page(), size)?.keep(), entry.rights()))
    }

    #[inline]
    pub(super) fn window(
        &self,
        cookie: u64,
        len: u64,
        rights: Rights,
    ) -> Result<Window<'_>, Status> {
        let table = self.map_table()?;
        let page_at = |offset: u64| {
            let entry = table.entry(((cookie & COOKIE_MASK) + offset) / PAGE)?;
            if !entry.rights().contains(rights) {
                Err(Status::ENOACCESS)
            } else if cookie >> SIZE_CODE_SHIFT != 0 || entry.size_code() != 0 {
                Err(Status::EBADPGSZ)
            } else {
                Ok(entry.page())
            }
        };
        let start = page_at(0)? + cookie % PAGE;
        let mut contiguous = PAGE - cookie % PAGE;
        while contiguous < len && page_at(contiguous) == Ok(start + contiguous) {
            contiguous += PAGE;
        }
        self.memory.window(start, contiguous.min(len))
    }
}

/// The part of our real address space where `mapin` puts the peer's pages.
#[derive(Debug)]
pub(super) struct MapIns {
    base: u64,
    slots: Vec<Option<SharedRegion>>,
}

impl MapIns {
    const SLOTS: usize = 4096;
    /// The largest page that can be mapped.
    const SLOT_SIZE: u64 = 256 << 20;
    const USUAL_BASE: u64 = 0x40_0000_0000;

    pub(super) fn above(memory: &RealMemory) -> Self {
        let end = memory.base() + memory.region().len() as u64;
        Self { base: end.next_multiple_of(Self::USUAL_BASE), slots: Vec::new() }
    }

    pub(super) fn insert(
        &mut self,
        cookie: u64,
        page: SharedRegion,
        rights: Rights,
    ) -> Result<Mapped, Status> {
        let slot = self.slots.iter().position(Option::is_none).unwrap_or(self.slots.len());
        if slot == Self::SLOTS {
            return Err(Status::ETOOMANY);
        }
        let address = self.base + slot as u64 * Self::SLOT_SIZE + cookie % page.len() as u64;
        self.slots.resize(self.slots.len().max(slot + 1), None);
        self.slots[slot] = Some(page);
        Ok(Mapped { address, rights })
    }

    pub(super) fn remove(&mut self, address: u64) -> Result<(), Status> {
        let slot = self.slot_of(address)?;
        self.slots.get_mut(slot).and_then(Option::take).map(drop).ok_or(Status::ENOMAP)
    }

    pub(super) fn at(&self, address: u64, len: usize) -> Result<&Region, Status> {
        let page = self.slots.get(self.slot_of(address)?).and_then(Option::as_ref);
        let offset = (address % Self::SLOT_SIZE) as usize;
        page.ok_or(Status::ENOMAP)?.slice(offset, len).map_err(|_| Status::ENORADDR)
    }

    fn slot_of(&self, address: u64) -> Result<usize, Status> {
        let slot = address.checked_sub(self.base).map(|offset| offset / Self::SLOT_SIZE);
        slot.filter(|slot| *slot < Self::SLOTS as u64)
            .map(|slot| slot as usize)
            .ok_or(Status::ENORADDR)
    }
}
