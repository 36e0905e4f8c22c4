//! What a disk adds to its store.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{BlockingDisk, Buffers, Claim, Disk, DiskError, Identity, Op};
use ldoms_vdisk::{Properties, Request};

use crate::{MIB, blocking, options, pattern};

fn write(tag: u64, len: usize) -> Request {
    Request::write(tag, 0, Buffers::copy_of(&pattern(0, len)).unwrap())
}

fn pair() -> (Mock, BlockingDisk, BlockingDisk) {
    let mock = Mock::new(4 * MIB);
    (mock.clone(), blocking(mock.disk()), blocking(mock.disk()))
}

fn acquire(disk: &mut BlockingDisk, claim: Claim) -> Result<(), DiskError> {
    disk.disk().acquire(7, claim);
    disk.wait().unwrap().unwrap().result
}

#[test]
fn nothing_that_modifies_reaches_a_read_only_store() {
    let mock = Mock::new(MIB);
    let mut disk = blocking(Disk::new(mock.store(), &options(|o| o.read_only = true)).unwrap());
    for request in
        [write(0, 512), Request::discard(0, 0, 512), Request::write_zeroes(0, 0, 512, true)]
    {
        assert!(matches!(disk.run(request), Err(DiskError::ReadOnly)));
    }
    assert_eq!(mock.take_log(), []);
}

#[test]
fn a_power_cut_keeps_exactly_what_was_promised() {
    let (mock, mut disk, _) = pair();
    disk.write(512, &[1; 512]).unwrap();
    disk.flush().unwrap();
    disk.write(1024, &[2; 512]).unwrap();
    disk.run(write(0, 512).durable(true)).unwrap();
    mock.cut_power();
    assert_eq!(mock.contents(0, 1536), [pattern(0, 512), vec![1; 512], vec![0; 512]].concat());
}

#[test]
fn after_a_failed_sync_no_disk_of_the_medium_flushes() {
    for request in [Request::flush(0), write(0, 512).durable(true)] {
        let (mock, mut first, mut second) = pair();
        mock.fail_next(request.op);
        assert!(first.run(request).is_err());
        drop(first);
        assert!(second.flush().unwrap_err().to_string().contains("an earlier sync failed"));
        assert!(blocking(mock.disk()).flush().is_err());
        second.write(0, &[1; 512]).unwrap();
    }
}

#[test]
fn a_failure_that_lost_nothing_leaves_flushes_alone() {
    let (mock, mut disk, _) = pair();
    mock.fail_next(Op::Write);
    mock.fail_next(Op::Read);
    assert!(disk.write(0, &[1; 512]).is_err() && disk.read(0, 512).is_err());
    disk.flush().unwrap();
}

#[test]
fn a_split_request_is_fed_gradually_and_fails_only_when_no_piece_is_left() {
    let mut properties = Properties::new(MIB, Identity::random());
    properties.max_transfer = Some(512);
    let mock = Mock::with(properties);
    let mut disk = blocking(mock.disk());
    mock.hold();
    disk.disk().submit(write(9, 65536).durable(true));
    assert!(mock.held().len() == 8 && mock.held().iter().all(|piece| piece.durable));
    mock.fail_next(Op::Write);
    mock.complete(5);
    assert!(disk.poll().unwrap().is_empty());
    mock.resume();
    let done = disk.wait().unwrap().unwrap();
    assert!(done.tag == 9 && done.result.is_err());
    assert_eq!(mock.take_log().len(), 8);
}

#[test]
fn zeros_are_written_where_the_store_cannot_make_them() {
    let (mock, mut disk, _) = pair();
    disk.run(write(0, 3 * MIB as usize).durable(true)).unwrap();
    mock.fail_next_with(Op::WriteZeroes, DiskError::Unsupported);
    disk.run(Request::write_zeroes(0, 512, 2 * MIB + 512, true).durable(true)).unwrap();
    mock.cut_power();
    let mut expected = pattern(0, 3 * MIB as usize);
    expected[512..2 * MIB as usize + 1024].fill(0);
    assert!(mock.contents(0, expected.len()) == expected);
}

#[test]
fn exclusive_access_shuts_others_out_until_it_is_released_or_its_holder_goes() {
    let (mock, mut holder, mut other) = pair();
    acquire(&mut holder, Claim::empty()).unwrap();
    assert!(holder.disk().has_access() && !other.disk().has_access());
    assert!(matches!(other.read(0, 512), Err(DiskError::Conflict)));
    assert!(matches!(blocking(mock.disk()).write(0, &[0; 512]), Err(DiskError::Conflict)));
    assert!(matches!(acquire(&mut other, Claim::empty()), Err(DiskError::Conflict)));
    other.disk().release();
    assert!(!other.disk().has_access());
    holder.disk().release();
    other.read(0, 512).unwrap();
    acquire(&mut holder, Claim::PRESERVE).unwrap();
    drop(holder);
    other.read(0, 512).unwrap();
}

#[test]
fn a_reset_by_another_ends_only_access_that_is_not_preserved() {
    let (_, mut holder, mut other) = pair();
    for (claim, survives) in [(Claim::empty(), false), (Claim::PRESERVE, true)] {
        acquire(&mut holder, claim).unwrap();
        other.disk().reset();
        assert_eq!(other.disk().has_access(), !survives);
    }
    holder.disk().reset();
    assert!(other.disk().has_access());
}

#[test]
fn a_preemption_waits_for_the_losers_writes() {
    let (mock, mut loser, mut winner) = pair();
    acquire(&mut loser, Claim::PRESERVE).unwrap();
    mock.hold();
    loser.disk().submit(write(1, 512));
    winner.disk().acquire(2, Claim::PREEMPT);
    assert!(matches!(loser.run(write(3, 512)), Err(DiskError::Conflict)));
    assert!(winner.poll().unwrap().is_empty());
    mock.resume();
    loser.wait().unwrap().unwrap().result.unwrap();
    winner.wait().unwrap().unwrap().result.unwrap();
}

#[test]
fn only_a_later_flush_that_succeeds_settles_a_cached_change() {
    let mock = Mock::new(MIB);
    let mut disk = blocking(mock.disk());
    let write = |tag| Request::write(tag, 0, Buffers::zeroed(512).unwrap());
    disk.run(write(1).durable(true)).unwrap();
    assert!(!disk.disk().has_unflushed_changes());

    disk.disk().submit(write(2));
    disk.flush().unwrap();
    assert!(disk.disk().has_unflushed_changes());
    disk.flush().unwrap();
    assert!(!disk.disk().has_unflushed_changes());

    disk.run(write(3)).unwrap();
    mock.fail_next(Op::Flush);
    disk.flush().unwrap_err();
    assert!(disk.disk().has_unflushed_changes());
}
