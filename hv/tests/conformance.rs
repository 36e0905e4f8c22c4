//! The emulation against the recorded answers of Sun's hypervisor.

use ldoms_hv::conformance::{self, MEMORY_SIZE, Side, Subject};
use ldoms_hv::emulation::{self, Emulated};
use ldoms_hv::{Endpoint, Hypercalls, Region};

struct Ends([Emulated; 2]);

impl Subject for Ends {
    fn calls(&mut self, side: Side) -> (&mut dyn Hypercalls, u64) {
        let id = self.0[side as usize].channel();
        (&mut self.0[side as usize], id)
    }

    fn memory(&self, side: Side) -> (u64, &Region) {
        let memory = self.0[side as usize].real_memory();
        (memory.base(), memory.region())
    }
}

#[test]
fn the_emulation_answers_as_suns_hypervisor_does() {
    let mut ends = Ends(emulation::pair(MEMORY_SIZE).unwrap().into());
    let mut answers = 0;
    let differences = conformance::run(&mut ends, &mut |answer| {
        assert_eq!(answer.got, answer.expected);
        answers += 1;
    });
    assert_eq!((differences, answers), (0, 117));
}

#[test]
fn two_ends_that_are_not_joined_fail_the_suite() {
    let ((a, _its_peer), (b, _other_peer)) =
        (emulation::pair(MEMORY_SIZE).unwrap(), emulation::pair(MEMORY_SIZE).unwrap());
    assert!(conformance::run(&mut Ends([a, b]), &mut |_| {}) > 20);
}
