//! Watches, and upsets, the system calls between the store and each real engine.

use std::sync::Mutex;

use super::*;
use crate::{BlockingDisk, Buffers, Disk, Engine, Options};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Event {
    Began(Op),
    Ended(Op),
}

#[derive(Default)]
struct Script {
    log: Vec<Event>,
    /// Transfers are reported to have moved no more than this.
    longest: Option<u64>,
    failure: Option<(Op, i32)>,
    /// Finished syncs are kept from the store.
    hold_syncs: bool,
    held: Vec<Finished>,
}

struct Spy(Box<dyn Runner>, Arc<Mutex<Script>>);

impl Runner for Spy {
    fn start(&mut self, job: Job) {
        self.1.lock().unwrap().log.push(Event::Began(job.request.op));
        self.0.start(job);
    }

    fn poll(&mut self, cx: &mut Context, finished: &mut Vec<Finished>) {
        let script = &mut *self.1.lock().unwrap();
        self.0.poll(cx, &mut script.held);
        let passes = |(job, _): &mut Finished| !script.hold_syncs || job.request.op != Op::Flush;
        for (job, mut outcome) in script.held.extract_if(.., passes) {
            let op = job.request.op;
            outcome = outcome.map(|moved| moved.min(script.longest.unwrap_or(moved)));
            if let Some((_, errno)) = script.failure.take_if(|(failing, _)| *failing == op) {
                outcome = Err(io::Error::from_raw_os_error(errno));
            }
            script.log.push(Event::Ended(op));
            finished.push((job, outcome));
        }
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.0.arm(cx)
    }

    fn moved(&mut self) {
        self.0.moved();
    }
}

fn on_each_engine(test: impl Fn(&mut BlockingDisk, &Mutex<Script>)) {
    for engine in [Engine::Auto, Engine::Pool] {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(1 << 20).unwrap();
        let options = Options { engine, ..Options::default() };
        let (mut store, _) = FileStore::open(image.path(), &options).unwrap();
        // Everything goes through the engine, even if the folder is on tmpfs.
        store.access = Access::Cached { can_probe: false };
        let script = Arc::default();
        let spy = |runner| Box::new(Spy(runner, Arc::clone(&script))) as Box<dyn Runner>;
        store.runners = store.runners.drain(..).map(spy).collect();
        test(&mut BlockingDisk::new(Disk::new(store, &options).unwrap()).unwrap(), &script);
    }
}

fn durable_write(tag: u64) -> Request {
    Request::write(tag, tag * 4096, Buffers::copy_of(&[1; 4096]).unwrap()).durable(true)
}

/// Polls until the log has `count` of `event`, and checks that nothing completes meanwhile.
fn reach(disk: &mut BlockingDisk, script: &Mutex<Script>, event: Event, count: usize) {
    while script.lock().unwrap().log.iter().filter(|seen| **seen == event).count() < count {
        assert!(disk.poll().unwrap().is_empty());
        std::thread::yield_now();
    }
}

use Event::{Began, Ended};

#[test]
fn a_durable_change_is_synced_before_it_completes() {
    on_each_engine(|disk, script| {
        for request in [durable_write(1), Request::write_zeroes(1, 0, 4096, true).durable(true)] {
            let op = request.op;
            disk.run(request).unwrap();
            let log = std::mem::take(&mut script.lock().unwrap().log);
            assert_eq!(log[..2], [Began(op), Ended(op)]);
            assert_eq!(log[log.len() - 2..], [Began(Op::Flush), Ended(Op::Flush)]);
        }
    });
}

#[test]
fn concurrent_durable_writes_share_one_sync() {
    on_each_engine(|disk, script| {
        (0..32).for_each(|tag| disk.disk().submit(durable_write(tag)));
        (0..32).for_each(|_| disk.wait().unwrap().unwrap().result.unwrap());
        assert_eq!(script.lock().unwrap().log[64..], [Began(Op::Flush), Ended(Op::Flush)]);
    });
}

#[test]
fn a_flush_does_not_ride_on_a_sync_that_began_before_a_write_ended() {
    on_each_engine(|disk, script| {
        script.lock().unwrap().hold_syncs = true;
        disk.disk().submit(Request::flush(1));
        reach(disk, script, Began(Op::Flush), 1);
        disk.write(0, &[1; 512]).unwrap();
        script.lock().unwrap().hold_syncs = false;
        disk.flush().unwrap();
        let tail = [Ended(Op::Write), Ended(Op::Flush), Began(Op::Flush), Ended(Op::Flush)];
        assert_eq!(script.lock().unwrap().log[2..], tail);
    });
}

#[test]
fn a_failed_sync_also_fails_the_write_that_waits_for_the_next() {
    on_each_engine(|disk, script| {
        script.lock().unwrap().hold_syncs = true;
        disk.disk().submit(durable_write(1));
        reach(disk, script, Began(Op::Flush), 1);
        disk.disk().submit(durable_write(2));
        reach(disk, script, Ended(Op::Write), 2);
        script.lock().unwrap().failure = Some((Op::Flush, nix::libc::ENOSPC));
        script.lock().unwrap().hold_syncs = false;
        for _ in 0..2 {
            assert!(matches!(disk.wait().unwrap().unwrap().result, Err(DiskError::Io(_))));
        }
        disk.run(durable_write(3)).unwrap();
        assert!(disk.flush().is_err());
    });
}

#[test]
fn a_full_file_system_fails_only_that_write() {
    on_each_engine(|disk, script| {
        script.lock().unwrap().failure = Some((Op::Write, nix::libc::ENOSPC));
        assert!(matches!(disk.run(durable_write(1)), Err(DiskError::NoSpace(_))));
        disk.run(durable_write(1)).unwrap();
        disk.flush().unwrap();
    });
}

#[test]
fn short_and_interrupted_transfers_are_finished() {
    on_each_engine(|disk, script| {
        script.lock().unwrap().longest = Some(700);
        script.lock().unwrap().failure = Some((Op::Read, nix::libc::EINTR));
        let bytes: Vec<u8> = (0..4096).map(|i| (i % 251) as u8).collect();
        disk.write(512, &bytes).unwrap();
        assert_eq!(disk.read(512, 4096).unwrap(), bytes);
        assert_eq!(script.lock().unwrap().log.len(), 2 * (6 + 7));
    });
}
