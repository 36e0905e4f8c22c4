//! Making output files. A slip on the command line must not cost a disk image.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, ensure};

use super::pcapng;

/// Makes a file for a capture, which may hold a guest's data and so is for its owner alone.
pub(crate) fn create_file(path: &Path) -> anyhow::Result<File> {
    create(path, "a capture", pcapng::SECTION.to_be_bytes(), 0o600)
}

pub(in crate::trace) fn create_svg(path: &Path) -> anyhow::Result<File> {
    create(path, "a diagram", *b"<svg", 0o666)
}

/// Replaces only a file that is empty or begins with `magic`.
fn create(path: &Path, kind: &str, magic: [u8; 4], mode: u32) -> anyhow::Result<File> {
    let begins_with_magic = || {
        let mut start = [0; 4];
        File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == magic
    };
    let is_precious = path.metadata().is_ok_and(|old| {
        old.file_type().is_block_device() || old.is_file() && old.len() > 0 && !begins_with_magic()
    });
    ensure!(
        !is_precious,
        "{} exists and is not {kind}; remove it, or name another file",
        path.display()
    );
    let file = File::options().write(true).create(true).truncate(true).mode(mode).open(path);
    file.with_context(|| format!("cannot write {}", path.display()))
}
