//! From NBD's requests to the disk core's, and back.

use ldoms_vdisk::nbd::wire::{MAX_PAYLOAD, RequestHeader, command, errno};
use ldoms_vdisk::{Buffers, DiskError, Request};

/// The request for what was `asked`, if it is one that we offer.
pub(super) fn request(tag: u64, asked: &RequestHeader, data: Buffers) -> Option<Request> {
    let (offset, len, flags) = (asked.offset.get(), asked.len.get(), asked.flags.get());
    let request = match (asked.command.get(), flags & !command::FLAG_FUA) {
        (command::READ, 0) if len <= MAX_PAYLOAD => Request::read(tag, offset, data),
        (command::WRITE, 0) => Request::write(tag, offset, data),
        (command::FLUSH, 0) => Request::flush(tag),
        (command::TRIM, 0) => Request::discard(tag, offset, len.into()),
        (command::WRITE_ZEROES, keep @ (0 | command::FLAG_NO_HOLE)) => {
            Request::write_zeroes(tag, offset, len.into(), keep == 0)
        }
        _ => return None,
    };
    let durable = request.op.modifies() && flags & command::FLAG_FUA != 0;
    Some(request.durable(durable))
}

/// The error to reply with.
pub(super) fn error(asked: &RequestHeader, error: &DiskError) -> u32 {
    match (error, asked.command.get()) {
        (DiskError::OutOfRange, command::WRITE | command::WRITE_ZEROES) => errno::ENOSPC,
        (DiskError::OutOfRange | DiskError::Misaligned | DiskError::Unsupported, _) => {
            errno::EINVAL
        }
        (DiskError::ReadOnly | DiskError::Conflict, _) => errno::EPERM,
        (DiskError::NoSpace(_), _) => errno::ENOSPC,
        _ => errno::EIO,
    }
}
