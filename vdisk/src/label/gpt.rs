//! The GUID partition table, as in the UEFI specification, chapter 5.

use std::fmt;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{LabelError, ensure};
use crate::Identity;

const SIGNATURE: [u8; 8] = *b"EFI PART";
const REVISION: u32 = 0x0001_0000;
const HEADER_CRC_AT: usize = 16;
/// Far more than any partitioning program makes.
const MAX_TABLE_LEN: u64 = 1 << 20;
const ENTRIES: usize = 128;
const TABLE_LEN: usize = ENTRIES * size_of::<Entry>();

#[derive(Debug, Clone, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    signature: [u8; 8],
    revision: U32,
    header_len: U32,
    header_crc: U32,
    reserved: U32,
    own_block: U64,
    other_block: U64,
    first_usable: U64,
    last_usable: U64,
    disk: [u8; 16],
    table_block: U64,
    entry_count: U32,
    entry_len: U32,
    table_crc: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    kind: [u8; 16],
    guid: [u8; 16],
    first: U64,
    last: U64,
    attributes: U64,
    name: [U16; 36],
}

const _: () = assert!(size_of::<Header>() == 92 && size_of::<Entry>() == 128);

/// A GUID, as the number that its usual text spells.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Guid(pub u128);

impl Guid {
    /// The type of a Solaris data partition.
    pub const SOLARIS_USR: Self = Self(0x6a898cc3_1dd2_11b2_99a6_080020736631);
    /// The type of the partition in which Solaris keeps the device id.
    pub const SOLARIS_RESERVED: Self = Self(0x6a945a3b_1dd2_11b2_99a6_080020736631);

    fn parse(stored: [u8; 16]) -> Self {
        Self(u128::from_be_bytes(swap_fields(stored)))
    }

    fn to_bytes(self) -> [u8; 16] {
        swap_fields(self.0.to_be_bytes())
    }
}

/// The first three fields of a stored GUID are little-endian.
fn swap_fields(mut bytes: [u8; 16]) -> [u8; 16] {
    [0..4, 4..6, 6..8].into_iter().for_each(|field| bytes[field].reverse());
    bytes
}

/// A version 4 GUID with the identity's bits.
impl From<Identity> for Guid {
    fn from(Identity(mut bytes): Identity) -> Self {
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
        Self(u128::from_be_bytes(bytes))
    }
}

impl fmt::Display for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = format!("{:032x}", self.0);
        f.write_str(&[0..8, 8..12, 12..16, 16..20, 20..32].map(|field| &hex[field]).join("-"))
    }
}

/// A checked header, from block 1 or the last block. It says where to find the table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct GptHeader(Header);

impl GptHeader {
    /// Reads the header at the start of `block`.
    pub(crate) fn parse(block: &[u8]) -> Result<Self, LabelError> {
        let (header, _) = Header::read_from_prefix(block).map_err(|_| LabelError::Absent)?;
        if header.signature != SIGNATURE {
            return Err(LabelError::Absent);
        }
        let len = header.header_len.get() as usize;
        ensure((size_of::<Header>()..=block.len()).contains(&len), "bad header length")?;
        let mut covered = block[..len].to_vec();
        covered[HEADER_CRC_AT..][..4].fill(0);
        if header.header_crc != crc32fast::hash(&covered) {
            return Err(LabelError::Checksum);
        }
        let entry_len = u64::from(header.entry_len.get());
        ensure(entry_len >= size_of::<Entry>() as u64, "the entries are too short")?;
        let table_len = entry_len * u64::from(header.entry_count.get());
        ensure(table_len <= MAX_TABLE_LEN, "the table is larger than 1 MiB")?;
        Ok(Self(header))
    }

    /// The block at which the table starts. It may lie outside the disk.
    pub(crate) fn table_block(&self) -> u64 {
        self.0.table_block.get()
    }

    /// The table's length in bytes: at most 1 MiB, and perhaps not whole blocks.
    pub(crate) fn table_len(&self) -> usize {
        self.0.entry_len.get() as usize * self.0.entry_count.get() as usize
    }

    /// Reads the table at the start of `bytes`. Its partitions may overlap or leave the disk.
    pub(crate) fn parse_table(&self, bytes: &[u8]) -> Result<Gpt, LabelError> {
        let table = bytes.get(..self.table_len()).ok_or(LabelError::Invalid("the table is cut"))?;
        if self.0.table_crc != crc32fast::hash(table) {
            return Err(LabelError::Checksum);
        }
        let entries = table.chunks(self.0.entry_len.get() as usize).zip(0..);
        let partitions = entries
            .filter_map(|(bytes, index)| Some((Entry::read_from_prefix(bytes).ok()?.0, index)))
            .filter(|(entry, _)| entry.kind != [0; 16])
            .map(|(entry, index)| GptPartition::parse(&entry, index))
            .collect::<Result<_, _>>()?;
        let (first_usable, last_usable) = (self.0.first_usable.get(), self.0.last_usable.get());
        Ok(Gpt { disk: Guid::parse(self.0.disk), first_usable, last_usable, partitions })
    }
}

/// A used entry of the table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GptPartition {
    /// Its place in the table, from 0. Solaris shows entries 0 to 6 as slices.
    pub index: u32,
    /// What it is for.
    pub kind: Guid,
    /// Its own GUID.
    pub guid: Guid,
    /// The first block.
    pub start: u64,
    /// The length.
    pub blocks: u64,
    /// The attribute bits.
    pub attributes: u64,
    /// The name. It may hold any character, control characters included.
    pub name: String,
}

impl GptPartition {
    fn parse(entry: &Entry, index: u32) -> Result<Self, LabelError> {
        let start = entry.first.get();
        let blocks = entry.last.get().checked_add(1).and_then(|end| end.checked_sub(start));
        let name: Vec<u16> =
            entry.name.iter().map(|unit| unit.get()).take_while(|&u| u != 0).collect();
        Ok(Self {
            index,
            kind: Guid::parse(entry.kind),
            guid: Guid::parse(entry.guid),
            start,
            blocks: blocks.ok_or(LabelError::Invalid("a partition ends before it starts"))?,
            attributes: entry.attributes.get(),
            name: String::from_utf16_lossy(&name),
        })
    }

    fn entry(&self) -> Result<Entry, LabelError> {
        let mut name = [U16::ZERO; 36];
        ensure(self.name.encode_utf16().count() <= name.len(), "a name is too long")?;
        name.iter_mut().zip(self.name.encode_utf16()).for_each(|(slot, unit)| slot.set(unit));
        let last = self.blocks.checked_sub(1).and_then(|rest| rest.checked_add(self.start));
        Ok(Entry {
            kind: self.kind.to_bytes(),
            guid: self.guid.to_bytes(),
            first: self.start.into(),
            last: last.ok_or(LabelError::Invalid("a partition is empty or endless"))?.into(),
            attributes: self.attributes.into(),
            name,
        })
    }
}

/// The content of a GUID partition table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Gpt {
    /// The disk's GUID.
    pub disk: Guid,
    /// The first block that a partition may use.
    pub first_usable: u64,
    /// The last block that a partition may use.
    pub last_usable: u64,
    /// The used entries.
    pub partitions: Vec<GptPartition>,
}

impl Gpt {
    /// An empty table for a disk of `blocks` blocks, with room for the label at any block size.
    pub fn new(disk: Guid, blocks: u64) -> Self {
        Self { disk, first_usable: 34, last_usable: blocks.saturating_sub(34), partitions: vec![] }
    }

    /// Where Solaris keeps the [`DeviceId`](super::DeviceId), if the table has a place for one.
    pub fn device_id_block(&self) -> Option<u64> {
        let holds_id = |part: &&GptPartition| part.index < 9 && part.kind == Guid::SOLARIS_RESERVED;
        self.partitions.iter().find(holds_id).map(|part| part.start)
    }

    /// What to write to a disk of `blocks` blocks, as the first block and the bytes of two runs:
    /// the protective MBR, header and table at the start, and the table and header at the end.
    pub fn to_runs(&self, blocks: u64, block_size: u32) -> Result<[(u64, Vec<u8>); 2], LabelError> {
        ensure(block_size >= 512 && block_size.is_power_of_two(), "bad block size")?;
        let block_len = block_size as usize;
        let table_blocks = TABLE_LEN.div_ceil(block_len) as u64;
        let (last, backup) = (blocks.saturating_sub(1), blocks.saturating_sub(1 + table_blocks));
        let bounds =
            [2 + table_blocks, self.first_usable, self.last_usable, backup.saturating_sub(1)];
        ensure(bounds.is_sorted(), "the usable blocks leave no room for the label")?;

        let table = self.table()?;
        let header = |own, other, at| self.header(own, other, at, crc32fast::hash(&table));
        let join = |parts: &[&[u8]]| {
            parts.iter().fold(Vec::new(), |mut run, part| {
                run.extend_from_slice(part);
                run.resize(run.len().next_multiple_of(block_len), 0);
                run
            })
        };
        Ok([
            (0, join(&[&protective_mbr(blocks), header(1, last, 2).as_bytes(), &table])),
            (backup, join(&[&table, header(last, 1, backup).as_bytes()])),
        ])
    }

    fn table(&self) -> Result<Vec<u8>, LabelError> {
        let mut entries = <[Entry; ENTRIES]>::new_zeroed();
        for part in &self.partitions {
            let entry = part.entry()?;
            let inside = part.start >= self.first_usable && entry.last <= self.last_usable;
            ensure(inside, "a partition is outside the usable blocks")?;
            let apart = |other: &Entry| other.last < entry.first || entry.last < other.first;
            ensure(entries.iter().all(apart), "two partitions overlap")?;
            let slot = entries.get_mut(part.index as usize).filter(|slot| slot.last == 0);
            *slot.ok_or(LabelError::Invalid("an index is repeated or above 127"))? = entry;
        }
        Ok(entries.as_bytes().to_vec())
    }

    fn header(&self, own_block: u64, other_block: u64, table_block: u64, table_crc: u32) -> Header {
        let mut header = Header {
            signature: SIGNATURE,
            revision: REVISION.into(),
            header_len: (size_of::<Header>() as u32).into(),
            header_crc: U32::ZERO,
            reserved: U32::ZERO,
            own_block: own_block.into(),
            other_block: other_block.into(),
            first_usable: self.first_usable.into(),
            last_usable: self.last_usable.into(),
            disk: self.disk.to_bytes(),
            table_block: table_block.into(),
            entry_count: (ENTRIES as u32).into(),
            entry_len: (size_of::<Entry>() as u32).into(),
            table_crc: table_crc.into(),
        };
        header.header_crc = crc32fast::hash(header.as_bytes()).into();
        header
    }
}

pub(super) fn is_protective_mbr(block: &[u8]) -> bool {
    block.get(510..512) == Some(&[0x55, 0xaa]) && (450..510).step_by(16).any(|at| block[at] == 0xee)
}

/// An MBR with one partition of type 0xee, from block 1 to the end.
fn protective_mbr(blocks: u64) -> [u8; 512] {
    let mut mbr = [0; 512];
    mbr[446..458].copy_from_slice(&[0, 0, 2, 0, 0xee, 0xff, 0xff, 0xff, 1, 0, 0, 0]);
    mbr[458..462].copy_from_slice(&u32::try_from(blocks - 1).unwrap_or(u32::MAX).to_le_bytes());
    mbr[510..].copy_from_slice(&[0x55, 0xaa]);
    mbr
}
