//! What the host knows about a file or device: its lasting name and its abilities.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::UNIX_EPOCH;

use ldoms_hv::SharedRegion;
use nix::sys::stat::{major, minor};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;

use super::sys::{self, Transfer};
use crate::Identity;

/// Tells media apart while they are open, whatever path named them.
pub(super) fn medium_key(metadata: &Metadata) -> Identity {
    Identity::from_name(if metadata.file_type().is_block_device() {
        format!("device {}", metadata.rdev())
    } else {
        format!("inode {} {}", metadata.dev(), metadata.ino())
    })
}

/// A name that outlasts a reboot, which device numbers may not. A copy of a file gets another.
pub(super) fn identity(file: &File, metadata: &Metadata) -> Identity {
    if metadata.file_type().is_block_device() {
        return device_identity(metadata.rdev());
    }
    let volume = fstatvfs(file).map_or(0, |volume| volume.filesystem_id());
    let birth = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let birth = birth.unwrap_or_default().as_nanos();
    Identity::from_name(format!("file {volume} {} {birth}", metadata.ino()))
}

fn device_identity(device: u64) -> Identity {
    let names = ["dm/uuid", "md/uuid", "wwid", "device/wwid", "serial", "loop/backing_file"];
    let name = names.iter().find_map(|name| disk_attribute(device, name)).unwrap_or_else(|| {
        let machine = fs::read_to_string("/etc/machine-id").unwrap_or_default();
        format!("{} {device}", machine.trim())
    });
    let start = attribute(device, "start").unwrap_or_default();
    let offset = disk_attribute(device, "loop/offset").unwrap_or_default();
    Identity::from_name(format!("device {name} {start} {offset}"))
}

fn attribute(device: u64, name: &str) -> Option<String> {
    let path = format!("/sys/dev/block/{}:{}/{name}", major(device), minor(device));
    Some(fs::read_to_string(path).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}

/// An attribute of a device, or of the disk that it is a partition of.
fn disk_attribute(device: u64, name: &str) -> Option<String> {
    let up = if attribute(device, "partition").is_some() { "../" } else { "" };
    attribute(device, &format!("{up}{name}"))
}

pub(super) fn device_can_discard(metadata: &Metadata) -> bool {
    disk_attribute(metadata.rdev(), "queue/discard_max_bytes").is_some_and(|limit| limit != "0")
}

/// Whether a device makes a single write durable without flushing its whole cache.
pub(super) fn device_syncs_cheaply(metadata: &Metadata) -> bool {
    let is = |name, value| disk_attribute(metadata.rdev(), name).is_some_and(|it| it == value);
    is("queue/fua", "1") || is("queue/write_cache", "write through")
}

pub(super) fn is_in_memory(file: &File, metadata: &Metadata) -> bool {
    // Device nodes are on tmpfs too.
    metadata.is_file() && fstatfs(file).is_ok_and(|volume| volume.filesystem_type() == TMPFS_MAGIC)
}

/// The smallest block that a file opened with `O_DIRECT` can be read in.
pub(super) fn direct_block_size(file: &File) -> io::Result<u32> {
    let mut size = 512;
    loop {
        match sys::transfer(file, Transfer::Read, &[SharedRegion::anonymous(size as usize)?], 0) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && size < 65536 => size *= 2,
            result => return result.map(|_| size),
        }
    }
}
