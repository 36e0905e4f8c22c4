//! Recognises images that are not raw disks, and ISO images.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::Media;
use crate::disk::invalid;

const CONVERT: &str = "convert it with `qemu-img convert -O raw`, or serve it through qemu-nbd";

/// Where a signature is (from the end if negative), the signature, the format and the remedy.
const FOREIGN: &[(i64, &[u8], &str, &str)] = &[
    (0, b"QFI\xfb", "a qcow2 image", CONVERT),
    (0, b"QED\0", "a QED image", CONVERT),
    (0, b"KDMV", "a VMDK image", CONVERT),
    (0, b"COWD", "a VMDK image", CONVERT),
    (0, b"# Disk DescriptorFile", "a VMDK image", CONVERT),
    (0, b"vhdxfile", "a VHDX image", CONVERT),
    (0, b"conectix", "a VHD image", CONVERT),
    (-512, b"conectix", "a VHD image", CONVERT),
    (64, b"\x7f\x10\xda\xbe", "a VDI image", CONVERT),
    (0, b"\x1f\x8b\x08", "gzip data", "decompress it with `gunzip`"),
    (0, b"\xfd7zXZ\0", "xz data", "decompress it with `unxz`"),
    (0, b"\x28\xb5\x2f\xfd", "zstd data", "decompress it with `unzstd`"),
    (4, b"1AY&SY", "bzip2 data", "decompress it with `bunzip2`"),
];

/// An ISO image larger than this is a DVD, as with the Solaris server.
const LARGEST_CD: u64 = 1 << 30;

fn has_signature(file: &File, size: u64, position: i64, signature: &[u8]) -> bool {
    let offset = if position < 0 { size } else { 0 }.checked_add_signed(position);
    let mut found = vec![0; signature.len()];
    offset.is_some_and(|offset| file.read_exact_at(&mut found, offset).is_ok())
        && found == signature
}

/// Fails if the file is in a format that a guest would not see as its disk.
pub(super) fn check_raw(file: &File, size: u64) -> io::Result<()> {
    match FOREIGN.iter().find(|(at, signature, ..)| has_signature(file, size, *at, signature)) {
        Some((_, _, format, remedy)) => Err(invalid(format!(
            "this is {format}, not a raw disk; {remedy} (--format raw serves the bytes as they are)"
        ))),
        None => Ok(()),
    }
}

pub(super) fn detect_media(file: &File, size: u64) -> Media {
    match has_signature(file, size, 32769, b"CD001") {
        false => Media::Fixed,
        true if size > LARGEST_CD => Media::Dvd,
        true => Media::Cd,
    }
}
