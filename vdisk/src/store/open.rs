//! From a store's name to a disk.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::invalid;
use crate::nbd::Uri;
use crate::{Client, ClientOptions, Disk, Options};

impl Disk {
    /// Opens a store by its name:
    ///
    /// - the path of a raw image or a block device. An ISO image is a read-only CD or DVD;
    /// - `ldc:CHANNEL[,CHANNEL...][,timeout=SECONDS][,wait]`, a vDisk on one of these channels;
    /// - `nbd://HOST[:PORT][/EXPORT]` or `nbd+unix:///[EXPORT]?socket=PATH`, an NBD export.
    ///
    /// This blocks: for up to three seconds if another process has locked an image, and until a
    /// server has answered. An error is one line with the name, the cause and the remedy.
    pub fn open(name: impl AsRef<Path>, options: &Options) -> io::Result<Self> {
        let name = name.as_ref();
        let bytes = name.as_os_str().as_bytes();
        let opened = match bytes.strip_prefix(b"ldc:") {
            Some(channels) => open_remote(channels, options),
            None if Uri::is_meant_by(bytes) => super::nbd::open_disk(bytes, options),
            None => super::file::open_disk(name, options),
        };
        opened
            .map_err(|error| io::Error::new(error.kind(), format!("cannot open {name:?}: {error}")))
    }
}

fn open_remote(list: &[u8], options: &Options) -> io::Result<Disk> {
    let (mut client, mut channels) = (ClientOptions::default(), Vec::new());
    for item in list.split(|byte| *byte == b',').filter(|item| !item.is_empty()) {
        if let Some(seconds) = item.strip_prefix(b"timeout=") {
            let seconds = str::from_utf8(seconds).ok().and_then(|text| text.parse::<u32>().ok());
            let seconds =
                seconds.ok_or_else(|| invalid("timeout= takes a whole number of seconds"))?;
            client.timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        } else if item == b"wait" {
            client.wait_for_server = true;
        } else {
            channels.push(PathBuf::from(OsStr::from_bytes(item)));
        }
    }
    let (first, others) =
        channels.split_first().ok_or_else(|| invalid("name a channel after ldc:"))?;
    client.failover = others.to_vec();
    Client::connect(first, &client).map_err(io::Error::other)?.into_disk(options)
}
