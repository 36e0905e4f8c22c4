//! The rules, by the names that findings carry. docs/ldc-trace.md explains each.

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::trace) enum Severity {
    /// Against the protocol, and some real peer fails on it.
    Error,
    /// Irregular, but real peers do it.
    Quirk,
    /// No one's fault, but it may be what the user is looking for.
    Note,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::trace) struct Rule {
    pub(in crate::trace) name: &'static str,
    pub(in crate::trace) severity: Severity,
}

macro_rules! rules {
    ($($severity:ident: $($constant:ident = $name:literal),*;)*) => {
        impl Rule {
            $($(pub(super) const $constant: Self = Self { name: $name, severity: Severity::$severity };)*)*
        }
    };
}

rules! {
    Error:
        LINK_TYPE = "link-type",
        LINK_ORDER = "link-order",
        LINK_MODE = "link-mode",
        LINK_SEQUENCE = "link-sequence",
        LINK_LENGTH = "link-length",
        LINK_FRAGMENT = "link-fragment",
        HANDSHAKE_STALLED = "handshake-stalled",
        HANDSHAKE_ORDER = "handshake-order",
        MALFORMED = "malformed",
        MESSAGE_LENGTH = "message-length",
        SESSION_ID = "session-id",
        UNASKED_REPLY = "unasked-reply",
        VERSION = "version",
        DEVICE_CLASS = "device-class",
        RING_SHAPE = "ring-shape",
        RING_IDENT = "ring-ident",
        RING_INDEX = "ring-index",
        DATA_SEQUENCE = "data-sequence",
        COOKIES = "cookies",
        DISK_ATTRIBUTES = "disk-attributes",
        DISK_SIZE = "disk-size",
        DISK_SLICE = "disk-slice",
        DISK_STATUS = "disk-status",
        DISK_ACK_ORDER = "disk-ack-order",
        NET_ATTRIBUTES = "net-attributes",
        NET_FRAME_LENGTH = "net-frame-length",
        NET_MULTICAST = "net-multicast",
        NET_NOT_AGREED = "net-not-agreed";
    Quirk:
        EARLY_STEP = "early-step",
        SHORT_RDX = "short-rdx",
        CLASS_ECHOED = "class-echoed",
        SERVER_ASKS = "server-asks",
        ODD_SEQUENCE = "odd-sequence",
        SPARE_COOKIES = "spare-cookies",
        NOT_OFFERED = "not-offered";
    Note:
        REFUSED = "refused",
        GAVE_UP = "gave-up",
        HANDSHAKE_UNFINISHED = "handshake-unfinished",
        UNANSWERED = "unanswered",
        LOST_RECORDS = "lost-records",
        NOT_DECODED = "not-decoded";
}
