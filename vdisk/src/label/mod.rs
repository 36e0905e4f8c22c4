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
mod slice;
mod sun;

pub use devid::DeviceId;
pub use gpt::{Gpt, GptHeader, GptPartition, Guid};
pub use slice::{Extent, SliceDisk};
pub use sun::{Geometry, SunLabel, SunPartition, Vtoc};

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
