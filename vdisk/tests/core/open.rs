//! Opening paths: bad input, detection, identity and locks.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use ldoms_vdisk::{Claim, Disk, Media, Options};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::{MIB, blocking, image, options};

fn refusal(path: &Path, options: &Options) -> String {
    let error = Disk::open(path, options).unwrap_err().to_string();
    assert!(!error.contains('\n') && error.contains(&format!("{path:?}")), "{error}");
    error
}

#[test]
fn what_is_no_disk_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::write(path("0"), []).unwrap();
    fs::write(path("1"), [1; 511]).unwrap();
    nix::unistd::mkfifo(&path("2"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    for (path, cause) in [
        (path("no\nsuch"), "No such file"),
        (path(""), "directory"),
        (path("0"), "empty"),
        (path("1"), "less than one block"),
        (path("2"), "FIFO"),
        ("/dev/null".into(), "character device"),
    ] {
        assert!(refusal(&path, &Options::default()).contains(cause), "{cause}");
    }
    assert!(refusal(image(MIB).path(), &options(|o| o.block_size = Some(520))).contains("520"));
    assert!(Disk::memory(0, &Options::default()).is_err());
}

#[test]
fn other_formats_are_named_with_a_remedy_unless_raw_is_forced() {
    for (offset, signature, name, remedy) in [
        (0, &b"QFI\xfb\0\0\0\x03"[..], "qcow2", "qemu-img convert -O raw"),
        (0, b"KDMV\x01", "VMDK", "qemu-img"),
        (0, b"vhdxfile", "VHDX", "qemu-img"),
        (MIB - 512, b"conectix", "VHD ", "qemu-img"),
        (0, b"\x1f\x8b\x08\x08", "gzip", "gunzip"),
        (0, b"\xfd7zXZ\0\0\x04", "xz", "unxz"),
    ] {
        let image = image(MIB);
        image.as_file().write_all_at(signature, offset).unwrap();
        let error = refusal(image.path(), &Options::default());
        assert!([name, remedy, "--format raw"].iter().all(|part| error.contains(part)), "{error}");
        Disk::open(image.path(), &options(|o| o.raw = true)).unwrap();
    }
}

#[test]
fn an_iso_image_is_a_read_only_cd_or_dvd_unless_told_otherwise() {
    for (size, media) in [(1 << 30, Media::Cd), ((1 << 30) + 2048, Media::Dvd)] {
        let image = image(size);
        image.as_file().write_all_at(b"\x01CD001\x01", 32768).unwrap();
        let found = Disk::open(image.path(), &Options::default()).unwrap().properties().clone();
        assert_eq!((found.media, found.read_only, found.block_size), (media, true, 512));
        let fixed = Disk::open(image.path(), &options(|o| o.media = Some(Media::Fixed))).unwrap();
        assert!(!fixed.properties().read_only);
    }
}

#[test]
fn a_ragged_image_is_served_to_its_last_whole_block() {
    let image = image(MIB + 1000);
    for (block_size, size) in [(512, MIB + 512), (4096, MIB)] {
        let disk = Disk::open(image.path(), &options(|o| o.block_size = Some(block_size))).unwrap();
        assert_eq!(disk.properties().size, size);
    }
}

#[test]
fn identity_and_rights_follow_the_file_and_not_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let [original, link, copy] = ["a", "b", "c"].map(|name| folder.path().join(name));
    fs::write(&original, [0; 4096]).unwrap();
    fs::hard_link(&original, &link).unwrap();
    fs::copy(&original, &copy).unwrap();
    let open = |path: &Path| Disk::open(path, &Options::default()).unwrap();

    let mut first = blocking(open(&original));
    let identity = first.disk().properties().identity;
    first.write(0, &[1; 512]).unwrap();
    first.disk().acquire(0, Claim::empty());
    assert!(!open(&link).has_access() && open(&copy).has_access());
    drop(first);
    assert_eq!(open(&link).properties().identity, identity);
    assert_ne!(open(&copy).properties().identity, identity);
}

#[test]
fn an_exclusive_disk_is_alone_in_its_process() {
    let (image, exclusive) = (image(MIB), options(|o| o.exclusive = true));
    let reader = options(|o| o.read_only = true);
    for (first, second) in [(&exclusive, &reader), (&reader, &exclusive)] {
        let _first = Disk::open(image.path(), first).unwrap();
        assert!(refusal(image.path(), second).contains("exclusive"));
    }
}

/// Holds byte locks as another server or QEMU would.
#[allow(unsafe_code)]
fn stranger(path: &Path, bytes: &[u8]) -> File {
    let file = File::open(path).unwrap();
    for &byte in bytes {
        // SAFETY: the struct is made of integers.
        let mut lock: libc::flock = unsafe { std::mem::zeroed() };
        (lock.l_type, lock.l_start, lock.l_len) = (libc::F_RDLCK as _, byte.into(), 1);
        fcntl(&file, FcntlArg::F_OFD_SETLK(&lock)).unwrap();
    }
    file
}

#[test]
fn another_writer_is_accepted_only_if_both_share() {
    let (image, shared) = (image(MIB), options(|o| o.shared = true));
    let _sharing_writer = stranger(image.path(), &[100, 101]);
    Disk::open(image.path(), &shared).unwrap();
    assert!(refusal(image.path(), &Options::default()).contains("another process"));
}

#[test]
fn a_sole_writer_admits_readers_and_is_waited_for_when_it_is_about_to_go() {
    let image = image(MIB);
    let writer = stranger(image.path(), &[100, 101, 201]);
    Disk::open(image.path(), &options(|o| o.read_only = true)).unwrap();
    let last_write = image.reopen().unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(100));
        last_write.write_all_at(&[1; 512], 0).unwrap();
        drop(writer);
    });
    let mut disk = blocking(Disk::open(image.path(), &options(|o| o.shared = true)).unwrap());
    assert_eq!(disk.read(0, 512).unwrap(), [1; 512]);
}
