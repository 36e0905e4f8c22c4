//! The user of a disk whose server is played by the input.

use std::collections::BTreeSet;

use ldoms_vdisk::{Buffers, Disk, Request};
use ldoms_vio::reactor::{Activity, Reactor};

use crate::Input;

pub struct User {
    reactor: Reactor,
    disk: Disk,
    last_tag: u64,
    pending: BTreeSet<u64>,
    successes: usize,
}

impl User {
    pub fn new(disk: Disk) -> Self {
        Self {
            reactor: Reactor::new().unwrap(),
            disk,
            last_tag: 0,
            pending: BTreeSet::new(),
            successes: 0,
        }
    }

    /// `step` has the kind of request, 2 bytes of block, and 1 of length.
    pub fn submit(&mut self, mut step: Input) {
        self.last_tag += 1;
        let (tag, block_size) = (self.last_tag, u64::from(self.disk.properties().block_size));
        let (kind, offset) = (step.byte(), step.short() as u64 * block_size);
        let len = u64::from(step.byte() % 8) * block_size;
        let data = || Buffers::zeroed(len as usize).unwrap();
        let request = match kind % 6 {
            0 => Request::read(tag, offset, data()),
            1 => Request::write(tag, offset, data()),
            2 => Request::flush(tag),
            3 => Request::discard(tag, offset, len),
            4 => Request::write_zeroes(tag, offset, len, step.flag()),
            _ => Request::measure(tag),
        };
        self.pending.insert(tag);
        self.disk.submit(request.durable(step.flag()));
    }

    /// Checks that no request completes twice or is forgotten, and says whether anything happened.
    pub fn poll(&mut self) -> bool {
        let mut done = Vec::new();
        let activity = self.reactor.step(|cx| (self.disk.poll(cx, &mut done), self.disk.arm(cx)).0);
        for completion in done {
            assert!(self.pending.remove(&completion.tag), "{completion:?} was not pending");
            self.successes += usize::from(completion.result.is_ok());
        }
        assert_eq!(self.disk.in_flight() == 0, self.pending.is_empty());
        activity.unwrap() == Activity::Busy
    }

    pub fn successes(&self) -> usize {
        self.successes
    }
}
