//! The disk core behind other block interfaces.
//!
//! Each front end only translates: the checks and the I/O stay in [`ldoms_vdisk::Disk`]. [`ublk`]
//! needs the kernel's driver and [`xen`] a hypervisor, while [`nbd`] runs anywhere:
//!
//! ```
//! use ldoms_bridge::nbd::{Listener, Server};
//! use ldoms_vdisk::{BlockingDisk, Disk, Options};
//! use ldoms_vio::reactor::Stop;
//!
//! let (folder, options, stop) = (tempfile::tempdir()?, Options::default(), Stop::new()?);
//! let listener = Listener::unix(&folder.path().join("nbd"), 0o600)?;
//! let server = Server::new(listener, Disk::memory(1 << 20, &options)?, None)?;
//! let (uri, stopper) = (server.uri(), stop.clone());
//! let thread = std::thread::spawn(move || server.run(&stop));
//!
//! let mut disk = BlockingDisk::new(Disk::open(uri, &options)?)?;
//! disk.write(512, &[7; 512])?;
//! assert_eq!(disk.read(512, 512)?, [7; 512]);
//! stopper.request();
//! thread.join().unwrap()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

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
