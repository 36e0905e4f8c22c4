//! From the kernel's requests to the disk core's, and back.

use ldoms_vdisk::{DiskError, Request};
use nix::libc;

use super::abi::Descriptor;

/// The request for an operation that carries no data, if we know it.
pub(super) fn without_data(tag: u64, asked: &Descriptor) -> Option<Request> {
    let (offset, len) = (asked.offset(), asked.len());
    let request = match asked.op() {
        // The range of a flush means nothing.
        Descriptor::FLUSH => Request::flush(tag),
        Descriptor::DISCARD => Request::discard(tag, offset, len),
        Descriptor::WRITE_ZEROES => {
            Request::write_zeroes(tag, offset, len, !asked.has(Descriptor::NOUNMAP))
        }
        _ => return None,
    };
    Some(request.durable(asked.has(Descriptor::FUA)))
}

/// What to commit for a request that ended with `outcome`.
pub(super) fn result(asked: &Descriptor, outcome: &Result<(), DiskError>) -> i32 {
    match (outcome, asked.op()) {
        (Ok(()), Descriptor::READ | Descriptor::WRITE) => asked.len() as i32,
        // The length of a discard might not fit.
        (Ok(()), _) => 0,
        (Err(DiskError::NoSpace(_)), _) => -libc::ENOSPC,
        (Err(DiskError::Conflict), _) => -libc::EBADE,
        // The kernel takes an unsupported flush or write lightly.
        (Err(DiskError::Unsupported), Descriptor::DISCARD) => -libc::EOPNOTSUPP,
        (Err(_), _) => -libc::EIO,
    }
}

#[cfg(test)]
mod tests {
    use ldoms_vdisk::Op;

    use super::*;

    fn asked(op_flags: u32, start_sector: u64, sectors: u32) -> Descriptor {
        Descriptor { op_flags, sectors, start_sector, addr: 0 }
    }

    #[test]
    fn a_flush_has_no_range() {
        let flush = without_data(1, &asked(2, u64::MAX, 8)).unwrap();
        assert_eq!((flush.op, flush.offset, flush.len()), (Op::Flush, 0, 0));
    }

    #[test]
    fn flags_are_read_unshifted() {
        let zero = |op_flags| without_data(1, &asked(op_flags, 3, 2)).unwrap();
        let plain = zero(5);
        assert_eq!((plain.op, plain.offset, plain.len()), (Op::WriteZeroes, 1536, 1024));
        assert!(plain.deallocate && !plain.durable);
        assert!(zero(0x2005).durable && !zero(0x8005).deallocate);
        assert!(without_data(1, &asked(4, 0, 1)).is_none());
    }

    #[test]
    fn only_transfers_count_their_bytes() {
        assert_eq!(result(&asked(3, 0, 1 << 22), &Ok(())), 0);
        assert_eq!(result(&asked(0x2001, 0, 8), &Ok(())), 4096);
        assert_eq!(result(&asked(1, 0, 8), &Err(DiskError::OutOfRange)), -5);
    }
}
