//! Why sessions end.

use ldoms_hv::{Hangup, OpenError};

use crate::Refusal;
use crate::ring::RingError;
use crate::wire::{DeviceClass, ParseError, Version};

/// A rule of the VIO protocol that the peer broke, or a point on which the ends disagree.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtocolError {
    /// The bytes are no message.
    #[error(transparent)]
    Malformed(#[from] ParseError),
    /// The peer is the wrong kind of device.
    #[error("the peer is a {0}; check that this is the right channel")]
    Class(DeviceClass),
    /// The peer named this version, and we cannot settle on one.
    #[error("no protocol version in common: the peer named {0}")]
    Version(Version),
    /// The peer refused this message of ours.
    #[error("the peer refused our {0}")]
    Refused(&'static str),
    /// This message came at the wrong time.
    #[error("{0} came out of turn")]
    OutOfTurn(&'static str),
    /// The peer stopped answering.
    #[error("the peer did not finish the handshake")]
    Timeout,
    /// A data message was lost or repeated.
    #[error("data message {got} came where {expected} was due")]
    Sequence {
        /// The number that was due.
        expected: u64,
        /// The number that came.
        got: u64,
    },
    /// A ring or a request on it is unusable.
    #[error(transparent)]
    Ring(#[from] RingError),
    /// The device refused.
    #[error(transparent)]
    Device(#[from] Refusal),
}

/// Why a session ended, or could not begin.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ResetCause {
    /// The peer began a new handshake.
    #[error("the peer restarted the handshake")]
    Restart,
    /// The link was reset.
    #[error(transparent)]
    Link(#[from] ldoms_ldc::ResetCause),
    /// We ended it.
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
    /// The peer is gone.
    #[error(transparent)]
    Hangup(#[from] Hangup),
    /// The channel could not be opened.
    #[error(transparent)]
    Unreachable(#[from] OpenError),
}

impl ResetCause {
    /// Whether someone did wrong. A peer that reboots, leaves or misses a reset has not.
    pub fn is_fault(&self) -> bool {
        use ldoms_ldc::LinkError::MissedReset;
        use ldoms_ldc::ResetCause::{Link, Peer};
        !matches!(
            self,
            Self::Restart
                | Self::Link(Peer | Link(MissedReset))
                | Self::Hangup(Hangup::Closed)
                | Self::Unreachable(OpenError::NoServer(_))
        )
    }
}
