//! A disk as its guest sees it: the operations on offer, the size, and where each slice lies.

use std::ops::Range;

use ldoms_vio::wire::Version;

use super::{ExportOptions, MAX_TRANSFER};
use crate::Disk;
use crate::label::{Extent, Geometry, SliceDisk};
use crate::scsi::LogicalUnit;
use crate::wire::{Descriptor, DiskAttributes, Operation, Operations, Status, V1_1, V1_2};

/// OpenBSD and OpenBoot ignore the limit that they are given, and Solaris sizes its ring by it.
const LEAST_MAX_TRANSFER: u64 = 128 << 10;
/// No label has a part that says where slices lie beyond this block.
const LABEL_BLOCKS: u64 = 34;

/// The blocks of each slice. One that does not exist is empty.
pub(super) type Slices = [Range<u64>; 8];

#[derive(Debug)]
pub(super) struct Export {
    pub(super) disk: Disk,
    /// It holds the setting of the write cache, which SCSI commands share with SET_WCE.
    pub(super) unit: LogicalUnit,
    /// Present when the store is offered as a slice.
    pub(super) synthetic: Option<SliceDisk>,
    /// From the label, until something may have changed it.
    pub(super) slices: Option<Slices>,
    /// From SET_DISKGEOM, for the next SET_VTOC.
    pub(super) geometry: Option<Geometry>,
    default_write_cache: bool,
}

impl Export {
    pub(super) fn new(disk: Disk, options: &ExportOptions) -> Self {
        Self {
            unit: LogicalUnit::new(&disk, options.write_cache),
            synthetic: options.slice.then(|| SliceDisk::new(disk.properties())),
            slices: None,
            geometry: None,
            default_write_cache: options.write_cache,
            disk,
        }
    }

    /// Forgets all that the last client set. Nothing of its may be in flight.
    pub(super) fn renew(&mut self) {
        self.disk.release();
        self.unit = LogicalUnit::new(&self.disk, self.default_write_cache);
        (self.slices, self.geometry) = (None, None);
    }

    /// Follows the store's size, after it has been measured.
    pub(super) fn resize(&mut self) {
        if let Some(synthetic) = &mut self.synthetic {
            *synthetic = SliceDisk::new(self.disk.properties());
        }
    }

    #[inline]
    pub(super) fn block_size(&self) -> u64 {
        self.disk.properties().block_size.into()
    }

    #[inline]
    pub(super) fn blocks(&self) -> u64 {
        self.synthetic.as_ref().map_or_else(|| self.disk.properties().blocks(), SliceDisk::blocks)
    }

    #[inline]
    pub(super) fn operations(&self, version: Version) -> Operations {
        // The SCSI target knows nothing of a made-up label.
        const WHOLE_DISK: Operations = Operations::of(&[Operation::SCSICMD, Operation::SET_EFI]);
        let lacking = [
            (version < V1_1, Operations::SINCE_1_1),
            (self.disk.properties().read_only, Operations::WRITING),
            (self.synthetic.is_some(), WHOLE_DISK),
        ];
        let lacking = lacking.into_iter().filter(|(lacks, _)| *lacks);
        lacking.fold(Operations::ALL, |offered, (_, set)| offered.without(set))
    }

    /// Refuses an operation that is not on offer, with the status that Solaris gives.
    #[inline]
    pub(super) fn admit(&self, operation: Operation, version: Version) -> Result<(), Status> {
        if self.operations(version).contains(operation) {
            return Ok(());
        }
        let protected = self.disk.properties().read_only && Operations::WRITING.contains(operation);
        Err(if protected && version < V1_1 { Status::EROFS } else { Status::ENOTSUP })
    }

    pub(super) fn attributes(&self, version: Version, asked: &DiskAttributes) -> DiskAttributes {
        let properties = self.disk.properties();
        let limit = asked.max_transfer_bytes().clamp(LEAST_MAX_TRANSFER, MAX_TRANSFER as u64);
        DiskAttributes {
            mode: asked.mode,
            kind: DiskAttributes::DISK,
            media: if version >= V1_1 { DiskAttributes::media_code(properties.media) } else { 0 },
            block_size: properties.block_size,
            operations: self.operations(version),
            blocks: self.blocks(),
            max_transfer: limit / self.block_size(),
            physical_block_size: if version >= V1_2 { properties.physical_block_size } else { 0 },
        }
    }

    /// The blocks that a read or write reaches, cut off at the end of its slice as Solaris does.
    /// `None` if that takes the label, and it has not been read.
    #[inline]
    pub(super) fn locate(&self, request: &Descriptor) -> Result<Option<Range<u64>>, Status> {
        let (size, block_size) = (request.size, self.block_size());
        if size == 0 || size > MAX_TRANSFER as u64 || size & (block_size - 1) != 0 {
            return Err(Status::EINVAL);
        }
        let slice = match (request.slice, &self.synthetic, &self.slices) {
            (Descriptor::ABSOLUTE, ..) => 0..self.blocks(),
            (8.., ..) => return Err(Status::EINVAL),
            (number, Some(synthetic), _) => synthetic.slice(number).ok_or(Status::EIO)?,
            (number, None, Some(slices)) => Some(slices[usize::from(number)].clone())
                .filter(|slice| !slice.is_empty() && slice.end <= self.blocks())
                .ok_or(Status::EIO)?,
            (_, None, None) => return Ok(None),
        };
        let start = slice.start.saturating_add(request.offset).min(slice.end);
        Ok(Some(start..start.saturating_add(size >> block_size.ilog2()).min(slice.end)))
    }

    /// Where the first of `blocks` come from.
    #[inline]
    pub(super) fn extent(&self, blocks: &Range<u64>) -> Extent {
        let (start, blocks) = (blocks.start, blocks.end - blocks.start);
        let plain = Extent::Backend { start, blocks };
        self.synthetic.as_ref().map_or(plain, |synthetic| synthetic.locate(start, blocks))
    }

    /// Notes a write from block `start` on, which may replace the label.
    #[inline]
    pub(super) fn writing_at(&mut self, start: u64) {
        if start < LABEL_BLOCKS {
            self.slices = None;
        }
    }
}
