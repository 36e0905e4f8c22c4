//! The kernel's side of a network: TAP interfaces and link state.

mod netlink;
mod sys;
mod tap;
mod virtio;

pub(crate) use netlink::LinkMonitor;
pub(crate) use tap::{Tap, where_allowed};
