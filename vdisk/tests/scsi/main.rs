//! The SCSI target, against bytes taken from the standards.

mod block;
mod optical;
mod pages;
mod reservations;

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::scsi::{Data, LogicalUnit, Response, Status};
use ldoms_vdisk::{BlockingDisk, Buffers, Identity, Media, Properties};
use proptest::prelude::*;

/// Bytes from hexadecimal, in which spaces mean nothing.
fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// A medium of 64 MiB that can discard, with changes.
fn medium(change: impl FnOnce(&mut Properties)) -> Mock {
    let mut properties = Properties::new(64 << 20, Identity::random());
    properties.discard = true;
    change(&mut properties);
    Mock::with(properties)
}

/// "good", "conflict", or the sense key and codes.
fn verdict(response: &Response) -> String {
    match (response.status as u8, response.sense) {
        (0x00, None) => "good".into(),
        (0x18, None) => "conflict".into(),
        (0x02, Some(sense)) => format!("{:x}/{:02x}/{:02x}", sense.key, sense.asc, sense.ascq),
        _ => panic!("{response:?}"),
    }
}

struct Initiator {
    disk: BlockingDisk,
    unit: LogicalUnit,
}

impl Initiator {
    fn new(medium: &Mock) -> Self {
        let disk = medium.disk();
        Self { unit: LogicalUnit::new(&disk, false), disk: BlockingDisk::new(disk).unwrap() }
    }

    fn execute(&mut self, cdb: &[u8], data: Data) -> Response {
        let response = self.unit.submit(self.disk.disk(), 5, cdb, data);
        response.unwrap_or_else(|| self.finish())
    }

    fn finish(&mut self) -> Response {
        loop {
            let completion = self.disk.wait().unwrap().unwrap();
            if let Some(response) = self.unit.resume(self.disk.disk(), completion) {
                return response;
            }
        }
    }

    /// The verdict on a command that has room for an answer.
    fn run(&mut self, cdb: &str) -> String {
        verdict(&self.execute(&hex(cdb), Data::In(Buffers::zeroed(4096).unwrap())))
    }

    /// The verdict on a command that sends `bytes`.
    fn send(&mut self, cdb: &str, bytes: &[u8]) -> String {
        verdict(&self.execute(&hex(cdb), Data::Out(Buffers::copy_of(bytes).unwrap())))
    }

    /// The answer to a command that must succeed.
    #[track_caller]
    fn ask(&mut self, cdb: &str) -> Vec<u8> {
        let buffers = Buffers::zeroed(1 << 20).unwrap();
        let response = self.execute(&hex(cdb), Data::In(buffers.clone()));
        assert_eq!(verdict(&response), "good");
        buffers.clone().take_front(response.transferred).to_vec()
    }
}

const TEST_UNIT_READY: &str = "00 00 00 00 00 00";

fn mostly_small() -> impl Strategy<Value = u8> {
    prop_oneof![12 => Just(0), 3 => 0..25u8, 1 => Just(255), 1 => any::<u8>()]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn any_command_gets_an_answer_within_its_buffers(
        tails in prop::collection::vec(prop::collection::vec(mostly_small(), 15), 256),
        bytes in prop::collection::vec(mostly_small(), 0..1100),
        media in prop::sample::select(&[Media::Fixed, Media::Cd, Media::Dvd][..]),
        size in prop::sample::select(&[512u64, 1 << 20][..]),
    ) {
        let mut initiator = Initiator::new(&medium(|it| (it.media, it.size) = (media, size)));
        let buffers = Buffers::copy_of(&bytes).unwrap();
        for (opcode, tail) in (0..=255).zip(tails) {
            let cdb = [&[opcode], &tail[..]].concat();
            for data in [Data::Out(buffers.clone()), Data::In(buffers.clone()), Data::None] {
                let response = initiator.execute(&cdb, data);
                prop_assert!(response.transferred <= bytes.len());
                prop_assert_eq!(response.sense.is_some(), response.status == Status::CheckCondition);
            }
            buffers.scatter(&bytes);
        }
        prop_assert_eq!(initiator.unit.in_flight() + initiator.disk.disk().in_flight(), 0);
    }
}
