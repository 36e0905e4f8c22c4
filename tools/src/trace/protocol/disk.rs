//! A disk request, in a ring or in a message.

use ldoms_ldc::Cookie;
use ldoms_vdisk::wire::{Descriptor, DiskAttributes};
use zerocopy::FromBytes;

use super::{Context, Fields};
use crate::trace::capture::Side;

pub(in crate::trace) struct Request<'a> {
    pub(in crate::trace) head: Descriptor,
    /// As many of those that it counts as it has room for.
    pub(in crate::trace) cookies: &'a [Cookie],
}

impl<'a> Request<'a> {
    /// `bytes` start after the ring's header.
    pub(in crate::trace) fn new(bytes: &'a [u8]) -> Self {
        let (head, rest) = (Descriptor::parse(&bytes.view()), bytes.tail(Descriptor::LEN));
        let room = <[Cookie]>::ref_from_prefix(rest).map_or(&[][..], |(cookies, _)| cookies);
        Self { head, cookies: &room[..room.len().min(head.cookie_count as usize)] }
    }

    pub(in crate::trace) fn used_len(&self) -> usize {
        Descriptor::LEN + size_of_val(self.cookies)
    }
}

/// What the server has said of its disk.
pub(in crate::trace) fn attributes(context: &Context) -> Option<DiskAttributes> {
    context.answered[Side::Server].as_ref().map(DiskAttributes::parse)
}
