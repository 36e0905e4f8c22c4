//! What a port carried, and what it lost.

use std::fmt;

/// Why a frame went no further.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// It was shorter than its transfer mode allows.
    Runt,
    /// It was longer than the port's MTU allows.
    Oversize,
    /// Its descriptor, its source address or the offload that it asked for made no sense.
    Malformed,
    /// Its source address is not the sender's to use.
    Spoofed,
    /// The port is not in its VLAN, or removing its tag would have uncovered another.
    Vlan,
    /// Nobody has its destination address.
    NoDestination,
    /// The receiver had no room.
    Congested,
    /// The port was down.
    LinkDown,
    /// The port was over its bandwidth.
    RateLimit,
}

impl DropReason {
    /// Every reason.
    pub const ALL: &[Self] = &[
        Self::Runt,
        Self::Oversize,
        Self::Malformed,
        Self::Spoofed,
        Self::Vlan,
        Self::NoDestination,
        Self::Congested,
        Self::LinkDown,
        Self::RateLimit,
    ];
}

/// One lower-case word, fit for a label.
impl fmt::Display for DropReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Runt => "runt",
            Self::Oversize => "oversize",
            Self::Malformed => "malformed",
            Self::Spoofed => "spoofed",
            Self::Vlan => "vlan",
            Self::NoDestination => "no_destination",
            Self::Congested => "congested",
            Self::LinkDown => "link_down",
            Self::RateLimit => "rate_limit",
        })
    }
}

/// The frames of one direction of a port.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Frames passed on. A large-send frame counts once.
    pub frames: u64,
    /// Their bytes.
    pub bytes: u64,
    dropped: [u64; DropReason::ALL.len()],
}

impl Traffic {
    /// How many frames were dropped for `reason`.
    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize]
    }

    /// The reasons for which frames were dropped, each with its count.
    pub fn drops(&self) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL.iter().copied().zip(self.dropped).filter(|&(_, count)| count > 0)
    }

    /// Counts a frame: its length, or why it was dropped.
    #[inline]
    pub(crate) fn record(&mut self, outcome: Result<usize, DropReason>) {
        match outcome {
            Ok(len) => {
                self.frames += 1;
                self.bytes += len as u64;
            }
            Err(reason) => self.dropped[reason as usize] += 1,
        }
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} frames, {} bytes", self.frames, self.bytes)?;
        self.drops().try_for_each(|(reason, count)| write!(out, ", {count} dropped ({reason})"))
    }
}

/// Both directions of a port, as its owner sees them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// From the peer.
    pub received: Traffic,
    /// To the peer.
    pub sent: Traffic,
}
