//! From a path to a disk.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Once};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc;

use super::job::Runner;
use super::lock::Claim;
use super::pool::Pool;
use super::uring::Uring;
use super::{Access, FileStore, format, host, sys};
use crate::disk::{check_size, invalid};
use crate::{Disk, Engine, Identity, Media, Options, Properties};

/// Keeps one discard from occupying a thread for long.
const MAX_EXTENT: u64 = 1 << 30;

pub(in crate::store) fn open_disk(path: &Path, options: &Options) -> io::Result<Disk> {
    let (store, medium) = FileStore::open(path, options)?;
    let size = store.properties.size;
    let disk = Disk::on_medium(Box::new(store), medium, options)?;
    let Properties { block_size, size: served, .. } = *disk.properties();
    check_size(size, block_size)?;
    if served < size {
        let left = size - served;
        tracing::warn!(
            "{path:?}: the last {left} bytes fill no block of {block_size} and are not served"
        );
    }
    Ok(disk)
}

impl FileStore {
    /// Gives the store, and the key of its medium.
    pub(super) fn open(path: &Path, options: &Options) -> io::Result<(Self, Identity)> {
        let (media, read_only) = inspect(path, options)?;
        let file = Arc::new(open_for_io(path, read_only, options)?);
        // Noting the time slows each read, and can wait for the journal. Only the owner may ask.
        let _ = fcntl(&*file, FcntlArg::F_GETFL).and_then(|flags| {
            fcntl(&*file, FcntlArg::F_SETFL(OFlag::from_bits_retain(flags) | OFlag::O_NOATIME))
        });
        let metadata = file.metadata()?;
        let medium = host::medium_key(&metadata);
        let claim = Claim::take(&file, medium, !read_only, options)?;

        let is_device = metadata.file_type().is_block_device();
        let mut runners = Vec::from_iter(ring(&file, options.engine)?);
        let access = if host::is_in_memory(&file, &metadata) && !options.direct {
            Access::InMemory
        } else if options.direct {
            let cheap = is_device && host::device_syncs_cheaply(&metadata);
            Access::Direct { self_syncing: cheap && !runners.is_empty() }
        } else {
            Access::Cached { can_probe: true }
        };
        runners.push(Box::new(Pool::new(Arc::clone(&file), is_device)?));

        let store = Self {
            _claim: claim,
            properties: Properties { media, read_only, ..describe(&file, &metadata, options)? },
            file,
            access,
            runners,
            finished: Vec::new(),
            done: Vec::new(),
            spare_bounces: Vec::new(),
            soon_waiting: 0,
            waiting: Vec::new(),
            syncing: Vec::new(),
            failed_syncs: 0,
        };
        Ok((store, medium))
    }
}

/// Refuses what is no disk. Gives the kind of medium, and whether it must be read-only.
fn inspect(path: &Path, options: &Options) -> io::Result<(Media, bool)> {
    // Looks before opening, which would wait on a FIFO and may disturb a character device.
    let kind = fs::metadata(path)?.file_type();
    let wrong_kinds = [
        (kind.is_dir(), "directory"),
        (kind.is_fifo(), "FIFO"),
        (kind.is_char_device(), "character device"),
        (kind.is_socket(), "socket"),
    ];
    if let Some((_, name)) = wrong_kinds.iter().find(|(is, _)| *is) {
        return Err(invalid(format!("this is a {name}; name an image file or a block device")));
    }
    let file = File::open(path)?;
    let size = sys::measure(&file)?;
    if size == 0 {
        return Err(invalid("it is empty; give an image its size with `truncate -s SIZE`"));
    }
    if !options.raw {
        format::check_raw(&file, size)?;
    }
    let media = options.media.unwrap_or_else(|| format::detect_media(&file, size));
    let protected = kind.is_block_device() && sys::device_limits(&file)?.read_only;
    Ok((media, options.read_only || protected || media != Media::Fixed))
}

fn open_for_io(path: &Path, read_only: bool, options: &Options) -> io::Result<File> {
    let claims_device = options.exclusive && fs::metadata(path)?.file_type().is_block_device();
    let flag = |wanted, flag| if wanted { flag } else { 0 };
    let flags = flag(options.direct, libc::O_DIRECT) | flag(claims_device, libc::O_EXCL);
    OpenOptions::new().read(true).write(!read_only).custom_flags(flags).open(path).map_err(
        |error| {
            let remedy = match error.raw_os_error() {
                Some(libc::EACCES | libc::EPERM | libc::EROFS) => {
                    "make it writable or serve it read-only"
                }
                Some(libc::EINVAL) if options.direct => "its file system cannot do direct I/O",
                Some(libc::EBUSY) => "the device is mounted or otherwise in use",
                _ => return error,
            };
            io::Error::new(error.kind(), format!("{error}; {remedy}"))
        },
    )
}

fn describe(file: &File, metadata: &Metadata, options: &Options) -> io::Result<Properties> {
    let mut properties = Properties::new(sys::measure(file)?, host::identity(file, metadata));
    properties.max_extent = Some(MAX_EXTENT);
    properties.discard = true;
    if metadata.file_type().is_block_device() {
        let limits = sys::device_limits(file)?;
        // The page cache can serve smaller blocks than the device has.
        let asked = options.block_size.filter(|_| !options.direct);
        properties.block_size = limits.block_size.min(asked.unwrap_or(u32::MAX));
        properties.physical_block_size = limits.physical_block_size;
        properties.discard = host::device_can_discard(metadata);
    } else if options.direct {
        properties.block_size = host::direct_block_size(file)?;
    }
    Ok(properties)
}

fn ring(file: &Arc<File>, engine: Engine) -> io::Result<Option<Box<dyn Runner>>> {
    if engine == Engine::Pool {
        return Ok(None);
    }
    match Uring::new(Arc::clone(file)) {
        Ok(ring) => Ok(Some(Box::new(ring))),
        Err(error) if engine == Engine::Auto => {
            static TOLD: Once = Once::new();
            TOLD.call_once(|| tracing::info!("io_uring is unavailable ({error}); using threads"));
            Ok(None)
        }
        Err(error) => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("io_uring is missing or forbidden ({error}); choose the pool engine"),
        )),
    }
}
