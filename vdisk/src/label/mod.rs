//! On-disk labels, as functions on bytes: nothing here does I/O, and any input is safe.
//!
//! Positions and lengths are in the disk's logical blocks.
//!
//! ```
//! use ldoms_vdisk::label::SunLabel;
//!
//! let block = SunLabel::default_for(2 << 20, 512).to_bytes();
//! let label = SunLabel::parse(&block)?;
//! assert_eq!(label.vtoc().text(), "SUN-DiskImage-1GB cyl 3493 alt 2 hd 1 sec 600");
//! assert_eq!(label.vtoc().partitions[2].blocks, 2_095_800);
//! # Ok::<(), ldoms_vdisk::label::LabelError>(())
//! ```

mod devid;
mod gpt;
#[cfg_attr(not(fuzzing), expect(unreachable_pub))]
mod slice;
mod sun;

pub use devid::DeviceId;
use gpt::GptHeader;
pub use gpt::{Gpt, GptPartition, Guid};
#[cfg(fuzzing)]
pub use slice::{Extent, SliceDisk};
#[cfg(not(fuzzing))]
pub(crate) use slice::{Extent, SliceDisk};
pub use sun::{Geometry, SunLabel, SunPartition, Vtoc};

/// The label of a disk.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Label {
    /// A Sun label.
    Sun(Box<SunLabel>),
    /// A GUID partition table.
    Gpt(Gpt),
}

impl Label {
    /// Looks for a Sun label, then for a GPT, then for a GPT's backup. `read` gives at least so
    /// many bytes from a block; it is asked only for what a disk of `blocks` blocks has.
    pub fn read<E>(
        blocks: u64,
        block_size: u32,
        mut read: impl FnMut(u64, usize) -> Result<Vec<u8>, E>,
    ) -> Result<Option<Self>, E> {
        let mut read = |start: u64, len: usize| {
            let end = start.saturating_add((len as u64).div_ceil(block_size.into()));
            if len > 0 && end <= blocks { read(start, len) } else { Ok(Vec::new()) }
        };
        let first = read(0, block_size as usize)?;
        if let Ok(label) = SunLabel::parse(&first) {
            return Ok(Some(Self::Sun(Box::new(label))));
        }
        // Without its protective MBR, a backup is only what an earlier use of the disk left.
        let backup = gpt::is_protective_mbr(&first).then(|| blocks - 1);
        for block in [1].into_iter().chain(backup) {
            if let Ok(header) = GptHeader::parse(&read(block, block_size as usize)?)
                && let Ok(gpt) =
                    header.parse_table(&read(header.table_block(), header.table_len())?)
            {
                return Ok(Some(Self::Gpt(gpt)));
            }
        }
        Ok(None)
    }
}

/// Why bytes are not a label, or values cannot become one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LabelError {
    /// The signature is not there.
    #[error("there is no label")]
    Absent,
    /// The signature is there, but the checksum is wrong.
    #[error("the label's checksum is wrong")]
    Checksum,
    /// A field has an impossible value.
    #[error("the label is invalid: {0}")]
    Invalid(&'static str),
}

/// Fails with `why` unless `valid`.
fn ensure(valid: bool, why: &'static str) -> Result<(), LabelError> {
    if valid { Ok(()) } else { Err(LabelError::Invalid(why)) }
}

#[cfg(test)]
mod tests;
