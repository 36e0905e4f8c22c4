//! The mock store, with a shape and a behaviour that the input chooses.

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{Disk, Identity, Media, Op, Properties};

use crate::Input;

pub struct Medium {
    mock: Mock,
    properties: Properties,
}

impl Medium {
    /// Takes one byte. Zero is a writable disk of 256 KiB.
    pub fn new(settings: &mut Input) -> Self {
        Self::of_size(256 << 10, settings)
    }

    pub fn of_size(size: u64, settings: &mut Input) -> Self {
        let bits = settings.byte();
        let mut properties = Properties::new(size, Identity::random());
        properties.read_only = bits & 1 != 0;
        properties.discard = bits & 2 == 0;
        properties.media =
            [Media::Fixed, Media::Fixed, Media::Cd, Media::Dvd][usize::from(bits >> 2 & 3)];
        properties.block_size = if bits & 16 == 0 { 512 } else { 2048 };
        properties.physical_block_size = properties.block_size;
        properties.max_transfer = (bits & 32 != 0).then_some(4096);
        Self { mock: Mock::with(properties.clone()), properties }
    }

    pub fn disk(&self) -> Disk {
        self.mock.disk()
    }

    /// Holds, reorders, fails or resumes requests.
    pub fn meddle(&self, mut step: Input) {
        match (step.byte() % 4, self.mock.held().len()) {
            (0, _) => self.mock.hold(),
            (1, held @ 1..) => self.mock.complete(usize::from(step.byte()) % held),
            (2, _) => self.mock.fail_next(step.pick(&[
                Op::Read,
                Op::Write,
                Op::Flush,
                Op::Discard,
                Op::WriteZeroes,
                Op::Measure,
            ])),
            _ => self.resume(),
        }
    }

    pub fn resume(&self) {
        self.mock.resume();
    }

    /// Checks what the `Store` trait promises a store, and says whether any data moved.
    pub fn audit(&self) -> bool {
        let Properties { size, block_size, read_only, max_transfer, .. } = self.properties;
        let mut log = self.mock.take_log();
        log.retain(|seen| !matches!(seen.op, Op::Flush | Op::Measure));
        for seen in &log {
            assert!(!(read_only && seen.op.modifies()), "a read-only store got {seen:?}");
            assert!(seen.len > 0 && seen.offset + seen.len <= size, "{seen:?} is out of range");
            assert!(
                (seen.offset | seen.len).is_multiple_of(block_size.into()),
                "{seen:?} is misaligned"
            );
            let limit = max_transfer.filter(|_| matches!(seen.op, Op::Read | Op::Write));
            assert!(limit.is_none_or(|limit| seen.len <= limit), "{seen:?} is too long");
        }
        !log.is_empty()
    }
}
