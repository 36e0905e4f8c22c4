//! Keeps two processes from writing one image.
//!
//! The convention is QEMU's, so its programs and ours respect each other: a user holds a shared
//! lock on one byte for each thing that it does, and on another for each that it bars others from.
//!
//! The locks belong to the open file description that the I/O goes through. A request in flight
//! keeps that description open, so a killed server's locks last until its last write has ended.

use std::fs::File;
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::sys::byte_lock;
use crate::disk::medium::{exclusive_clash, lock};
use crate::{Identity, Options};

const READS: u8 = 100;
const WRITES: u8 = 101;
const BARS_READERS: u8 = 200;
const BARS_WRITERS: u8 = 201;

/// How long a server that has just been killed is given to go.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(20);

/// The bytes that this process has locked, once for each claim. The kernel cannot tell us which
/// of a file's locks are our own.
static OURS: Mutex<Vec<(Identity, u8)>> = Mutex::new(Vec::new());

/// The record of one open file's locks.
pub(super) struct Claim {
    medium: Identity,
    bytes: Vec<u8>,
}

impl Claim {
    /// Locks `file`, waiting briefly for another process to let go.
    pub(super) fn take(
        file: &File,
        medium: Identity,
        writes: bool,
        options: &Options,
    ) -> io::Result<Self> {
        let wanted = [
            (READS, true),
            (WRITES, writes),
            (BARS_READERS, options.exclusive),
            (BARS_WRITERS, options.exclusive || (writes && !options.shared)),
        ];
        let bytes: Vec<u8> = wanted.iter().filter(|(_, on)| *on).map(|(byte, _)| *byte).collect();
        let deadline = Instant::now() + PATIENCE;
        while !try_take(file, medium, &bytes)? {
            if Instant::now() >= deadline {
                return Err(io::Error::new(
                    io::ErrorKind::ResourceBusy,
                    "another process is using the image; stop it, serve the image read-only, \
                     or give both --shared",
                ));
            }
            std::thread::sleep(RETRY);
        }
        Ok(Self { medium, bytes })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut ours = lock(&OURS);
        for &byte in &self.bytes {
            if let Some(position) = ours.iter().position(|held| *held == (self.medium, byte)) {
                ours.swap_remove(position);
            }
        }
    }
}

fn try_take(file: &File, medium: Identity, bytes: &[u8]) -> io::Result<bool> {
    let mut ours = lock(&OURS);
    let we_hold = |byte| ours.contains(&(medium, byte));
    if we_hold(BARS_READERS) || (bytes.contains(&BARS_READERS) && we_hold(READS)) {
        return Err(exclusive_clash());
    }
    if bytes.contains(&BARS_WRITERS) && we_hold(WRITES) && !we_hold(BARS_WRITERS) {
        let why = "this process already serves the image as shared; make both exports shared";
        return Err(io::Error::new(io::ErrorKind::ResourceBusy, why));
    }
    // Where we hold the opposing byte ourselves, an earlier claim has shown that nobody else does.
    let opposing =
        bytes.iter().map(|&byte| if byte < BARS_READERS { byte + 100 } else { byte - 100 });
    match lock_bytes(file, bytes, opposing.filter(|&byte| !we_hold(byte))) {
        Ok(true) => {}
        Ok(false) | Err(Errno::EAGAIN | Errno::EACCES) => {
            set(file, libc::F_UNLCK, bytes)?;
            return Ok(false);
        }
        Err(errno) => {
            tracing::warn!("cannot lock the image ({errno}); let no other program write it")
        }
    }
    ours.extend(bytes.iter().map(|&byte| (medium, byte)));
    Ok(true)
}

/// Locks first and looks afterwards, so that two who race cannot both win.
fn lock_bytes(file: &File, bytes: &[u8], opposing: impl Iterator<Item = u8>) -> nix::Result<bool> {
    set(file, libc::F_RDLCK, bytes)?;
    for byte in opposing {
        if is_held(file, byte)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether a server of ours, or a program of QEMU's, has `file` open as a disk.
pub fn is_image_in_use(file: &File) -> bool {
    is_held(file, READS) == Ok(true)
}

fn is_held(file: &File, byte: u8) -> nix::Result<bool> {
    let mut probe = byte_lock(libc::F_WRLCK, byte);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe))?;
    Ok(libc::c_int::from(probe.l_type) != libc::F_UNLCK)
}

fn set(file: &File, kind: libc::c_int, bytes: &[u8]) -> nix::Result<()> {
    let set_one = |&byte| fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, byte))).map(drop);
    bytes.iter().try_for_each(set_one)
}
