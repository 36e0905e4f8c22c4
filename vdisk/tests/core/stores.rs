//! One suite for every store and engine.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use ldoms_hv::SharedRegion;
use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{BlockingDisk, Buffers, Disk, DiskError, Engine, Identity, Properties, Request};

use crate::{MIB, blocking, image, image_in, options, pattern};

const SIZE: u64 = 8 * MIB;

fn open(path: &Path, engine: Engine, direct: bool) -> BlockingDisk {
    blocking(Disk::open(path, &options(|o| (o.engine, o.direct) = (engine, direct))).unwrap())
}

/// Runs every check on a disk of at least `SIZE` bytes.
pub(crate) fn suite(mut disk: BlockingDisk) {
    let block = disk.disk().properties().block_size as usize;
    ranges_are_checked(&mut disk, block);
    scattered_memory_of_any_alignment_works(&mut disk);
    many_requests_overlap(&mut disk);
    zeroing_leaves_the_neighbours(&mut disk, block);
    // Dropped with requests in flight, whose buffers nobody else holds.
    for tag in 0..64 {
        disk.disk().submit(Request::write(tag, 0, Buffers::zeroed(65536).unwrap()).durable(true));
    }
    disk.poll().unwrap();
}

fn ranges_are_checked(disk: &mut BlockingDisk, block: usize) {
    let size = disk.disk().properties().size;
    let last = size - block as u64;
    disk.write(last, &pattern(1, block)).unwrap();
    for offset in [last, size, u64::MAX - block as u64 + 1, 1 << 63] {
        assert!(matches!(disk.write(offset, &vec![0; 2 * block]), Err(DiskError::OutOfRange)));
    }
    assert!(matches!(disk.write(last - 1, &vec![0; block]), Err(DiskError::Misaligned)));
    assert!(matches!(disk.write(last, &[0; 511]), Err(DiskError::Misaligned)));
    let endless = Request::write_zeroes(0, last, u64::MAX, true);
    assert!(matches!(disk.run(endless), Err(DiskError::OutOfRange)));
    disk.write(size, &[]).unwrap();
    assert_eq!(disk.read(last, block).unwrap(), pattern(1, block));
}

fn scattered_memory_of_any_alignment_works(disk: &mut BlockingDisk) {
    // More pieces than a system call takes, and more bytes than a bounce buffer holds.
    let scattered = |piece: usize| -> Buffers {
        let memory = SharedRegion::anonymous(2 * MIB as usize).unwrap();
        let starts = (0..MIB as usize).step_by(piece);
        starts.map(|at| memory.part(2 * at + 1, piece.min(MIB as usize - at)).unwrap()).collect()
    };
    let (bytes, source, target) = (pattern(2, MIB as usize), scattered(777), scattered(1001));
    source.scatter(&bytes);
    disk.run(Request::write(1, MIB, source).durable(true)).unwrap();
    disk.run(Request::read(2, MIB, target.clone())).unwrap();
    assert!(target.to_vec() == bytes);
    assert!(disk.read(MIB, bytes.len()).unwrap() == bytes);
}

fn many_requests_overlap(disk: &mut BlockingDisk) {
    const COUNT: u64 = 400;
    for tag in 0..COUNT {
        let data = Buffers::copy_of(&pattern(tag as usize, 4096)).unwrap();
        disk.disk().submit(match tag % 50 {
            49 => Request::flush(tag),
            _ => Request::write(tag, tag * 4096, data).durable(tag % 3 == 0),
        });
    }
    assert_eq!(disk.disk().in_flight(), COUNT as usize);
    let done = std::iter::from_fn(|| disk.wait().unwrap());
    let mut tags: Vec<u64> = done.map(|done| done.result.map(|()| done.tag).unwrap()).collect();
    tags.sort_unstable();
    assert!(tags.into_iter().eq(0..COUNT));
    for tag in (0..COUNT).filter(|tag| tag % 50 != 49) {
        assert!(disk.read(tag * 4096, 4096).unwrap() == pattern(tag as usize, 4096));
    }
}

fn zeroing_leaves_the_neighbours(disk: &mut BlockingDisk, block: usize) {
    let len = 3 * MIB as usize / 2;
    for deallocate in [false, true] {
        let mut expected = pattern(3, len);
        disk.write(0, &expected).unwrap();
        let request = Request::write_zeroes(1, block as u64, (len - 2 * block) as u64, deallocate);
        disk.run(request.durable(deallocate)).unwrap();
        expected[block..len - block].fill(0);
        assert!(disk.read(0, len).unwrap() == expected);
    }
    if disk.disk().properties().discard {
        disk.run(Request::discard(1, block as u64, (len - 2 * block) as u64)).unwrap();
        assert_eq!(disk.read(0, block).unwrap(), pattern(3, block));
        assert_eq!(
            disk.read((len - block) as u64, block).unwrap(),
            pattern(3 + len - block, block)
        );
    }
}

#[test]
fn memory() {
    suite(blocking(Disk::memory(SIZE, &options(|_| ())).unwrap()));
}

#[test]
fn memory_far_larger_than_the_machines() {
    suite(blocking(Disk::memory(3 << 40, &options(|o| o.block_size = Some(4096))).unwrap()));
}

#[test]
fn a_store_with_limits() {
    let mut properties = Properties::new(SIZE, Identity::random());
    (properties.max_transfer, properties.max_extent) = (Some(3000), Some(70_000));
    let mock = Mock::with(properties);
    suite(blocking(mock.disk()));
    assert_eq!(mock.take_log().iter().map(|seen| seen.len).max(), Some(69_632));
}

#[test]
fn file_on_the_default_engine() {
    suite(open(image(SIZE).path(), Engine::Auto, false));
}

#[test]
fn file_on_the_pool() {
    suite(open(image(SIZE).path(), Engine::Pool, false));
}

#[test]
fn direct_file() {
    suite(open(image(SIZE).path(), Engine::Auto, true));
    suite(open(image(SIZE).path(), Engine::Pool, true));
}

#[test]
fn file_on_tmpfs() {
    suite(open(image_in("/dev/shm", SIZE).path(), Engine::Auto, false));
}

#[test]
fn a_block_above_two_tebibytes_lands_where_it_should() {
    for engine in [Engine::Auto, Engine::Pool] {
        let (image, offset) = (image(3 << 40), (2 << 40) + 512);
        open(image.path(), engine, false).write(offset, &pattern(0, 512)).unwrap();
        let mut found = [0; 512];
        image.as_file().read_exact_at(&mut found, offset).unwrap();
        assert_eq!(found[..], pattern(0, 512));
    }
}

#[test]
fn discarding_and_zeroing_give_storage_back() {
    let image = image(SIZE);
    let mut disk = open(image.path(), Engine::Auto, false);
    let allocated = || image.as_file().metadata().unwrap().blocks() * 512;
    for request in [Request::discard(0, 0, MIB), Request::write_zeroes(0, 0, MIB, true)] {
        disk.write(0, &pattern(0, MIB as usize)).unwrap();
        disk.flush().unwrap();
        let before = allocated();
        disk.run(request.durable(true)).unwrap();
        assert!(allocated() < before / 2, "{} of {before}", allocated());
    }
    assert_eq!(image.as_file().metadata().unwrap().len(), SIZE);
}

#[test]
fn measuring_sees_growth_and_a_shrunken_image_is_an_error() {
    for engine in [Engine::Auto, Engine::Pool] {
        let image = image(MIB);
        let mut disk = open(image.path(), engine, false);
        image.as_file().set_len(2 * MIB + 100).unwrap();
        disk.run(Request::measure(0)).unwrap();
        assert_eq!(disk.disk().properties().size, 2 * MIB);
        image.as_file().set_len(MIB).unwrap();
        assert_eq!(disk.read(MIB - 512, 1024).unwrap_err().to_string(), "the image has shrunk");
    }
}

#[test]
fn a_disk_can_move_to_another_loop() {
    for engine in [Engine::Auto, Engine::Pool] {
        let mut disk = open(image(SIZE).path(), engine, false);
        for _ in 0..3 {
            disk.write(0, &pattern(0, MIB as usize)).unwrap();
            disk.flush().unwrap();
            disk = blocking(disk.into_inner());
        }
        assert_eq!(disk.read(0, 512).unwrap(), pattern(0, 512));
    }
}
