//! A server on sockets in a temporary folder.

use std::path::PathBuf;

use ldoms_vdisk::mock::{Mock, Seen};
use ldoms_vdisk::{Disk, ExportOptions, Server, Service};
use ldoms_vio::mock::eventually;

use crate::guest::Guest;

pub(crate) const MIB: u64 = 1 << 20;

pub(crate) struct Bed {
    pub(crate) server: Server,
    folder: tempfile::TempDir,
}

impl Bed {
    pub(crate) fn new() -> Self {
        Self { server: Server::new(1.try_into().unwrap()), folder: tempfile::tempdir().unwrap() }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn serve(&mut self, name: &str, disk: Disk) -> PathBuf {
        self.serve_with(name, disk, |_| {})
    }

    pub(crate) fn serve_with(
        &mut self,
        name: &str,
        disk: Disk,
        set: impl FnOnce(&mut ExportOptions),
    ) -> PathBuf {
        let (channel, mut options) = (self.path(name), ExportOptions::default());
        set(&mut options);
        self.server.add(Service::listen(&channel, disk, &options).unwrap()).unwrap();
        channel
    }
}

impl Drop for Bed {
    /// A failed test may leave requests held, and the server would wait for them for ever.
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::mem::forget(std::mem::take(&mut self.server));
        }
    }
}

/// A disk of `size` bytes on the channel "disk".
pub(crate) fn served(size: u64) -> (Bed, Mock, PathBuf) {
    let (mut bed, mock) = (Bed::new(), Mock::new(size));
    let channel = bed.serve("disk", mock.disk());
    (bed, mock, channel)
}

/// The same, with a guest that has shaken hands at 1.1.
pub(crate) fn attached(size: u64) -> (Bed, Mock, Guest) {
    let (bed, mock, channel) = served(size);
    let guest = Guest::attach(&channel, 1);
    mock.take_log();
    (bed, mock, guest)
}

/// Waits until the store holds `count` requests.
pub(crate) fn held(mock: &Mock, count: usize) -> Vec<Seen> {
    eventually(|| Some(mock.held()).filter(|held| held.len() == count))
}

/// Bytes in which no two nearby blocks are alike.
pub(crate) fn pattern(seed: u8, len: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).map(|byte| byte ^ seed).collect();
    period.repeat(len.div_ceil(251))[..len].to_vec()
}
