//! The steps of a Xen frontend, which blkif and vscsiif share.

use ldoms_bridge::xen::fuzzing::DataPath;
use ldoms_vio::reactor::Activity;

use crate::{Input, Medium, settle};

/// Puts the rest in the next slot, and lets the backend work.
pub const PUSH: u8 = 0;
/// Writes to the guest's pages: 2 bytes of offset, then the data.
pub const WRITE: u8 = 1;
const PUSH_QUIETLY: u8 = 2;
const MEDDLE: u8 = 3;

const PAGE: usize = 4096;
const GUARDED: usize = (DataPath::PAGES - 1) * PAGE;
const TURNS: usize = 100_000;

/// Plays `steps` on a ring of `slots` slots, and says whether any data moved.
pub fn play<'a>(
    mut path: DataPath,
    slots: u32,
    medium: &Medium,
    steps: impl Iterator<Item = Input<'a>>,
) -> bool {
    let responses = |path: &DataPath| u32::from_le(path.ring().load(8).unwrap());
    let (mut requests, mut is_ring_sound) = (0, true);
    for mut step in steps {
        let kind = step.byte() % 5;
        match kind {
            PUSH | PUSH_QUIETLY => {
                is_ring_sound = is_ring_sound && requests - responses(&path) < slots;
                requests += 1;
                path.push(step.0);
            }
            WRITE => _ = path.memory.slice(0, GUARDED).unwrap().write(step.short(), step.0),
            MEDDLE => medium.meddle(step),
            _ => is_ring_sound &= path.ring().write(step.short() % PAGE, step.0).is_err(),
        }
        if kind != PUSH_QUIETLY {
            settle(8, || path.poll() == Activity::Busy);
        }
    }

    medium.resume();
    assert!(settle(TURNS, || path.poll() == Activity::Busy), "the backend never rests");
    assert!(!is_ring_sound || responses(&path) == requests, "each request gets one response");
    assert!(path.disconnect(), "something is still in flight, mapped or bound");
    let guarded = path.memory.get::<[u8; PAGE]>(GUARDED).unwrap();
    assert!(guarded == [0; PAGE], "a page that may only be read was written");
    medium.audit()
}
