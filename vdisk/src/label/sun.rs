//! The Sun label in block 0, with its geometry and table of contents.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{LabelError, ensure};

const MAGIC: u16 = 0xdabe;
const SANITY: u32 = 0x600d_deee;
const PARTITIONS: usize = 8;
const TAG_BACKUP: u16 = 5;

#[derive(Debug, Clone, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Layout {
    text: [u8; 128],
    version: U32,
    volume: [u8; 8],
    partition_count: U16,
    tags_and_flags: [[U16; 2]; PARTITIONS],
    padding: [u8; 2],
    boot_info: [u8; 12],
    sanity: U32,
    reserved: [u8; 40],
    timestamps: [u8; 32],
    write_reinstruct: U16,
    read_reinstruct: U16,
    spare: [u8; 152],
    rpm: U16,
    pcyl: U16,
    apc: U16,
    obsolete: [u8; 4],
    intrlv: U16,
    ncyl: U16,
    acyl: U16,
    nhead: U16,
    nsect: U16,
    obsolete_too: [u8; 4],
    cylinders_and_blocks: [[U32; 2]; PARTITIONS],
    magic: U16,
    checksum: U16,
}

const _: () = assert!(size_of::<Layout>() == SunLabel::LEN);

/// The shape that a Sun label gives a disk, with the field names of the VIO specification.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Geometry {
    /// Data cylinders.
    pub ncyl: u16,
    /// Alternate cylinders, which follow them.
    pub acyl: u16,
    /// The offset of the first cylinder. A label does not keep it.
    pub bcyl: u16,
    /// Heads.
    pub nhead: u16,
    /// Blocks in a track.
    pub nsect: u16,
    /// Interleave factor.
    pub intrlv: u16,
    /// Spare blocks in a cylinder.
    pub apc: u16,
    /// Revolutions per minute.
    pub rpm: u16,
    /// Physical cylinders.
    pub pcyl: u16,
    /// Blocks to skip between writes.
    pub write_reinstruct: u16,
    /// Blocks to skip between reads.
    pub read_reinstruct: u16,
}

impl Geometry {
    /// The geometry that Solaris gives an unlabelled image. It covers 2^32 blocks at most.
    pub fn default_for(blocks: u64, block_size: u32) -> Self {
        let (nhead, nsect) = match blocks.saturating_mul(block_size.into()) {
            size if size >= 8 << 30 => (96, 768),
            size if size >= 2 << 20 => (1, 600),
            _ => (1, 200),
        };
        let nsect = blocks.clamp(1, nsect);
        let pcyl = (blocks.min(u32::MAX.into()) / (nhead * nsect)).max(1) as u16;
        let acyl = if pcyl > 2 { 2 } else { 0 };
        let (nhead, nsect) = (nhead as u16, nsect as u16);
        Self { ncyl: pcyl - acyl, acyl, nhead, nsect, pcyl, rpm: 7200, ..Self::default() }
    }

    /// Blocks in a cylinder.
    pub fn cylinder_blocks(&self) -> u64 {
        u64::from(self.nhead) * u64::from(self.nsect)
    }

    /// Where the copies of the label go. A label may name blocks that the disk does not have.
    pub fn backup_blocks(&self) -> impl Iterator<Item = u64> + use<> {
        let sectors = (1..u64::from(self.nsect).min(10)).step_by(2);
        self.last_track(1)
            .into_iter()
            .flat_map(move |track| sectors.clone().map(move |s| track + s))
    }

    /// Where Solaris keeps the [`DeviceId`](super::DeviceId), if there is room for one.
    pub fn device_id_block(&self) -> Option<u64> {
        Some(self.last_track(2)? + 1)
    }

    /// The start of the last track of the alternate cylinder that is `back` from the end.
    fn last_track(&self, back: u16) -> Option<u64> {
        let cylinder = u64::from(self.ncyl) + u64::from(self.acyl.checked_sub(back)?);
        let usable = self.cylinder_blocks().checked_sub(self.apc.into())?;
        Some(cylinder * usable + u64::from(self.nhead.checked_sub(1)?) * u64::from(self.nsect))
    }
}

/// One slice of a Sun label. An unused one has no blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct SunPartition {
    /// What it is for: 2 is root, 3 swap, 5 the whole disk, and so on.
    pub tag: u16,
    /// 0x01 if it cannot be mounted, 0x10 if it is read-only.
    pub flags: u16,
    /// The first block.
    pub start: u64,
    /// The length.
    pub blocks: u64,
}

/// The volume table of contents: the part of a Sun label that is not geometry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vtoc {
    /// The volume name, padded with NULs.
    pub volume: [u8; 8],
    /// A description, padded with NULs.
    pub text: [u8; 128],
    /// The slices. By custom, slice 2 is the whole disk.
    pub partitions: [SunPartition; PARTITIONS],
}

impl Vtoc {
    /// The description, with `?` for what is not printable ASCII.
    pub fn text(&self) -> String {
        printable(&self.text)
    }

    /// The volume name, with `?` for what is not printable ASCII.
    pub fn volume(&self) -> String {
        printable(&self.volume)
    }

    /// A table with the whole-disk slice alone, for `size` bytes of some `kind` of export.
    pub(super) fn generated(kind: &str, size: u64, geometry: &Geometry) -> Self {
        let units = [(40, "TB"), (30, "GB"), (20, "MB")];
        let (shift, unit) = units.into_iter().find(|(n, _)| size >> n > 0).unwrap_or((10, "KB"));
        let Geometry { ncyl, acyl, nhead, nsect, .. } = *geometry;
        let size = size >> shift;
        let text = format!("SUN-{kind}-{size}{unit} cyl {ncyl} alt {acyl} hd {nhead} sec {nsect}");

        let mut vtoc = Self { volume: [0; 8], text: [0; 128], partitions: Default::default() };
        vtoc.text[..text.len()].copy_from_slice(text.as_bytes());
        let blocks = u64::from(ncyl) * geometry.cylinder_blocks();
        vtoc.partitions[2] = SunPartition { tag: TAG_BACKUP, flags: 0, start: 0, blocks };
        vtoc
    }
}

fn printable(bytes: &[u8]) -> String {
    let shown = |&byte: &u8| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' };
    bytes.iter().take_while(|&&byte| byte != 0).map(shown).collect()
}

/// A Sun label, with every byte of it: what [`set`](Self::set) is not given stays as it was.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SunLabel(Layout);

impl SunLabel {
    /// The length in bytes, whatever the block size.
    pub const LEN: usize = 512;

    /// Reads the label at the start of `block`.
    pub fn parse(block: &[u8]) -> Result<Self, LabelError> {
        let (layout, _) = Layout::read_from_prefix(block).map_err(|_| LabelError::Absent)?;
        if layout.magic != MAGIC {
            return Err(LabelError::Absent);
        }
        if layout.checksum != checksum(&layout) {
            return Err(LabelError::Checksum);
        }
        // Labels from before the VTOC have no count.
        ensure(matches!(layout.partition_count.get(), 0 | 8), "it must have 8 partitions")?;
        Ok(Self(layout))
    }

    /// A label made afresh. Starts are rounded down to cylinders.
    pub fn new(geometry: &Geometry, vtoc: &Vtoc) -> Result<Self, LabelError> {
        let mut label = Self(Layout::new_zeroed());
        label.set(geometry, vtoc)?;
        Ok(label)
    }

    /// The label that an unlabelled disk is said to have.
    pub fn default_for(blocks: u64, block_size: u32) -> Self {
        let geometry = Geometry::default_for(blocks, block_size);
        let vtoc =
            Vtoc::generated("DiskImage", blocks.saturating_mul(block_size.into()), &geometry);
        Self::new(&geometry, &vtoc).expect("the default geometry fits a label")
    }

    /// The bytes to store, checksum included.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        zerocopy::transmute!(self.0.clone())
    }

    /// The geometry.
    pub fn geometry(&self) -> Geometry {
        let label = &self.0;
        Geometry {
            ncyl: label.ncyl.get(),
            acyl: label.acyl.get(),
            bcyl: 0,
            nhead: label.nhead.get(),
            nsect: label.nsect.get(),
            intrlv: label.intrlv.get(),
            apc: label.apc.get(),
            rpm: label.rpm.get(),
            pcyl: label.pcyl.get(),
            write_reinstruct: label.write_reinstruct.get(),
            read_reinstruct: label.read_reinstruct.get(),
        }
    }

    /// The table of contents. Its slices may overlap, or reach past the disk.
    pub fn vtoc(&self) -> Vtoc {
        let cylinder_blocks = self.geometry().cylinder_blocks();
        let partitions = std::array::from_fn(|index| {
            let [tag, flags] = self.0.tags_and_flags[index].map(U16::get);
            let [cylinder, blocks] = self.0.cylinders_and_blocks[index].map(|n| u64::from(n.get()));
            SunPartition { tag, flags, start: cylinder * cylinder_blocks, blocks }
        });
        Vtoc { volume: self.0.volume, text: self.0.text, partitions }
    }

    /// Replaces the geometry and the table of contents, or fails and changes nothing. Starts are
    /// rounded down to cylinders.
    pub fn set(&mut self, geometry: &Geometry, vtoc: &Vtoc) -> Result<(), LabelError> {
        ensure(geometry.cylinder_blocks() > 0, "it needs at least one head and one sector")?;
        let mut label = self.0.clone();
        for (index, slice) in vtoc.partitions.iter().enumerate() {
            let place = [slice.start / geometry.cylinder_blocks(), slice.blocks];
            ensure(place.iter().all(|&n| n <= u32::MAX.into()), "a partition exceeds 32 bits")?;
            label.cylinders_and_blocks[index] = place.map(|n| U32::new(n as u32));
            label.tags_and_flags[index] = [slice.tag.into(), slice.flags.into()];
        }
        (label.text, label.volume) = (vtoc.text, vtoc.volume);
        (label.version, label.partition_count) = (1.into(), (PARTITIONS as u16).into());
        (label.sanity, label.magic) = (SANITY.into(), MAGIC.into());
        (label.ncyl, label.acyl) = (geometry.ncyl.into(), geometry.acyl.into());
        (label.nhead, label.nsect) = (geometry.nhead.into(), geometry.nsect.into());
        (label.intrlv, label.apc) = (geometry.intrlv.into(), geometry.apc.into());
        (label.rpm, label.pcyl) = (geometry.rpm.into(), geometry.pcyl.into());
        label.write_reinstruct = geometry.write_reinstruct.into();
        label.read_reinstruct = geometry.read_reinstruct.into();
        label.checksum = checksum(&label).into();
        self.0 = label;
        Ok(())
    }
}

fn checksum(layout: &Layout) -> u16 {
    let (words, _) = layout.as_bytes()[..SunLabel::LEN - 2].as_chunks();
    words.iter().fold(0, |sum, word| sum ^ u16::from_be_bytes(*word))
}
