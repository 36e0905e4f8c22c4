//! Packet mode, and priority frames: a message holds each frame.

use std::collections::VecDeque;
use std::ops::Range;

use ldoms_hv::Region;
use ldoms_vio::Port;
use ldoms_vio::reactor::{Activity, Context};

use super::arena::Arena;
use crate::Frame;

const SIZE: usize = 512 << 10;
const MAX_FRAMES: usize = 512;

/// Frames that wait for the channel, whose own queue holds fewer than twenty full ones.
#[derive(Debug)]
pub(super) struct Queue {
    bytes: Vec<u8>,
    arena: Arena,
    frames: VecDeque<Range<usize>>,
}

impl Queue {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; SIZE], arena: Arena::new(SIZE, MAX_FRAMES), frames: VecDeque::new() }
    }

    pub(super) fn send(&mut self, frame: &Frame<'_>) -> Option<()> {
        let start = self.arena.take(frame.padded_len())?;
        let range = start..start + frame.padded_len();
        self.frames.push_back(range.clone());
        frame.write(Region::from_mut(&mut self.bytes[range])).ok()
    }

    pub(super) fn has_room(&self) -> bool {
        self.arena.has_room()
    }

    /// Hands the channel all that it takes.
    pub(super) fn flush(&mut self, port: &mut Port, cx: &Context) -> Activity {
        let mut activity = Activity::Idle;
        while let Some(range) = self.frames.front() {
            if port.has_room() {
                port.send_packet(&self.bytes[range.clone()]);
                self.frames.pop_front();
                self.arena.release(1);
            } else if port.flush(cx) == Activity::Idle {
                break;
            }
            activity = Activity::Busy;
        }
        activity
    }
}
