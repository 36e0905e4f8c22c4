//! The disk core behind other block interfaces.
//!
//! Each front end only translates: the checks and the I/O stay in [`ldoms_vdisk::Disk`].

pub mod nbd;
pub mod ublk;
pub mod xen;

use std::io;

use ldoms_vdisk::{BlockingDisk, Disk};

/// The last thing that a server does with a disk.
fn flush_and_close(disk: Disk) -> io::Result<()> {
    let mut disk = BlockingDisk::new(disk)?;
    while disk.wait()?.is_some() {}
    if !disk.disk().has_unflushed_changes() {
        return Ok(());
    }
    disk.flush().map_err(|error| io::Error::other(format!("the last flush failed: {error}")))
}
