//! The disk core, through its public interface.

mod disk;
mod nbd;
mod open;
mod stores;

use std::path::Path;

use ldoms_vdisk::{BlockingDisk, Disk, Options};
use tempfile::NamedTempFile;

const MIB: u64 = 1 << 20;

/// A sparse image beside the build, where a real file system is likelier than in `/tmp`.
fn image(size: u64) -> NamedTempFile {
    image_in(env!("CARGO_TARGET_TMPDIR"), size)
}

fn image_in(folder: impl AsRef<Path>, size: u64) -> NamedTempFile {
    let file = NamedTempFile::new_in(folder).unwrap();
    file.as_file().set_len(size).unwrap();
    file
}

fn options(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

fn blocking(disk: Disk) -> BlockingDisk {
    BlockingDisk::new(disk).unwrap()
}

/// Bytes that are never zero and do not repeat with any power of two.
fn pattern(seed: usize, len: usize) -> Vec<u8> {
    // Under QEMU, making megabytes one byte at a time outlasts a store's timeout.
    let period: Vec<u8> = (1..=251).collect();
    period.repeat(len / 251 + 2)[seed % 251..][..len].to_vec()
}
