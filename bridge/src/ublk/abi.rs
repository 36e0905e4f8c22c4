//! The kernel's ublk interface, as of Linux 6.16. All fields are in the machine's byte order.

use nix::{request_code_read, request_code_readwrite};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The unit of every position and length, whatever the block size.
pub(super) const SECTOR: u64 = 512;
pub(super) const MAX_DEPTH: u16 = 4096;
/// Asks ADD_DEV to choose a number, and marks commands that concern no device.
pub(super) const NO_DEVICE: u32 = u32::MAX;

/// Command numbers. They are encoded as ioctls are, which differs among architectures.
pub(super) mod command {
    use super::*;

    const fn query(number: u8) -> u32 {
        request_code_read!(b'u', number, size_of::<ControlCommand>()) as u32
    }

    const fn change(number: u8) -> u32 {
        request_code_readwrite!(b'u', number, size_of::<ControlCommand>()) as u32
    }

    const fn io(number: u8) -> u32 {
        request_code_readwrite!(b'u', number, size_of::<IoCommand>()) as u32
    }

    pub(crate) const ADD_DEV: u32 = change(0x04);
    pub(crate) const DEL_DEV: u32 = change(0x05);
    pub(crate) const START_DEV: u32 = change(0x06);
    pub(crate) const STOP_DEV: u32 = change(0x07);
    pub(crate) const SET_PARAMS: u32 = change(0x08);
    pub(crate) const GET_PARAMS: u32 = query(0x09);
    pub(crate) const START_USER_RECOVERY: u32 = change(0x10);
    pub(crate) const END_USER_RECOVERY: u32 = change(0x11);
    pub(crate) const GET_DEV_INFO2: u32 = query(0x12);
    pub(crate) const GET_FEATURES: u32 = query(0x13);
    pub(crate) const UPDATE_SIZE: u32 = change(0x15);
    pub(crate) const QUIESCE_DEV: u32 = change(0x16);

    pub(crate) const FETCH_REQ: u32 = io(0x20);
    pub(crate) const COMMIT_AND_FETCH_REQ: u32 = io(0x21);
    pub(crate) const NEED_GET_DATA: u32 = io(0x22);
    pub(crate) const REGISTER_IO_BUF: u32 = io(0x23);
    pub(crate) const UNREGISTER_IO_BUF: u32 = io(0x24);
}

bitflags::bitflags! {
    /// What a kernel offers, and what a device uses.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(super) struct Features: u64 {
        const SUPPORT_ZERO_COPY = 1 << 0;
        const NEED_GET_DATA = 1 << 2;
        const USER_RECOVERY = 1 << 3;
        const USER_RECOVERY_REISSUE = 1 << 4;
        const UNPRIVILEGED_DEV = 1 << 5;
        const CMD_IOCTL_ENCODE = 1 << 6;
        const USER_COPY = 1 << 7;
        const USER_RECOVERY_FAIL_IO = 1 << 9;
        const UPDATE_SIZE = 1 << 10;
        const AUTO_BUF_REG = 1 << 11;
        const QUIESCE = 1 << 12;
    }
}

/// `ublksrv_ctrl_cmd`.
#[derive(Debug, Default, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct ControlCommand {
    pub(super) dev_id: u32,
    pub(super) queue_id: u16,
    pub(super) len: u16,
    pub(super) addr: u64,
    pub(super) data: u64,
    pub(super) dev_path_len: u16,
    pub(super) reserved: [u8; 6],
}

/// `ublksrv_ctrl_dev_info`.
#[derive(Debug, Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct DeviceInfo {
    pub(super) queues: u16,
    pub(super) depth: u16,
    pub(super) state: u16,
    pub(super) pad0: u16,
    pub(super) max_io_bytes: u32,
    pub(super) id: u32,
    pub(super) server_pid: i32,
    pub(super) pad1: u32,
    pub(super) flags: u64,
    /// Ours to use: the kernel only keeps it.
    pub(super) server_flags: u64,
    pub(super) owner_uid: u32,
    pub(super) owner_gid: u32,
    pub(super) reserved: [u64; 2],
}

impl DeviceInfo {
    pub(super) fn features(&self) -> Features {
        Features::from_bits_retain(self.flags)
    }
}

/// `ublksrv_io_desc`.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Descriptor {
    pub(super) op_flags: u32,
    pub(super) sectors: u32,
    pub(super) start_sector: u64,
    pub(super) addr: u64,
}

impl Descriptor {
    pub(super) const READ: u8 = 0;
    pub(super) const WRITE: u8 = 1;
    pub(super) const FLUSH: u8 = 2;
    pub(super) const DISCARD: u8 = 3;
    pub(super) const WRITE_ZEROES: u8 = 5;

    // The flags apply to `op_flags` unshifted.
    pub(super) const FUA: u32 = 1 << 13;
    pub(super) const NOUNMAP: u32 = 1 << 15;
    pub(super) const NEED_REG_BUF: u32 = 1 << 17;

    pub(super) fn op(&self) -> u8 {
        self.op_flags as u8
    }

    pub(super) fn has(&self, flag: u32) -> bool {
        self.op_flags & flag != 0
    }

    pub(super) fn offset(&self) -> u64 {
        self.start_sector.saturating_mul(SECTOR)
    }

    pub(super) fn len(&self) -> u64 {
        u64::from(self.sectors) * SECTOR
    }

    /// Where the descriptors of `queue` are in the character device, whatever the depth.
    pub(super) fn map_offset(queue: u16, page_size: usize) -> usize {
        let room = usize::from(MAX_DEPTH) * size_of::<Self>();
        usize::from(queue) * room.next_multiple_of(page_size)
    }
}

/// `ublksrv_io_cmd`.
#[derive(Debug, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct IoCommand {
    pub(super) queue: u16,
    pub(super) tag: u16,
    pub(super) result: i32,
    pub(super) addr: u64,
}

/// The result of a fetch that brings a write whose data must still be asked for.
pub(super) const RESULT_NEED_GET_DATA: i32 = 1;
/// The result of a fetch that must not be repeated.
pub(super) const RESULT_ABORT: i32 = -nix::libc::ENODEV;

/// Where a request's data is in the character device, with USER_COPY.
pub(super) fn user_copy_offset(queue: u16, tag: u16) -> u64 {
    0x8000_0000 + (u64::from(queue) << 41 | u64::from(tag) << 25)
}

/// `ublk_auto_buf_reg`: register each request at `index`, and tell us if that fails.
pub(super) fn auto_registration(index: u16) -> u64 {
    const FALLBACK: u64 = 1 << 16;
    u64::from(index) | FALLBACK
}

/// `ublk_params`, with its parts spelled out.
#[derive(Debug, Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Params {
    pub(super) len: u32,
    pub(super) types: u32,

    pub(super) attributes: u32,
    pub(super) logical_block_shift: u8,
    pub(super) physical_block_shift: u8,
    pub(super) io_optimal_shift: u8,
    pub(super) io_min_shift: u8,
    pub(super) max_sectors: u32,
    pub(super) chunk_sectors: u32,
    pub(super) sectors: u64,
    pub(super) virt_boundary_mask: u64,

    pub(super) discard_alignment: u32,
    pub(super) discard_granularity: u32,
    pub(super) max_discard_sectors: u32,
    pub(super) max_write_zeroes_sectors: u32,
    pub(super) max_discard_segments: u16,
    pub(super) reserved: u16,

    pub(super) devt: [u32; 4],
    pub(super) zoned: [u32; 8],
    pub(super) dma_alignment: u32,
    pub(super) pad: [u32; 2],
    pub(super) segment: [u64; 2],
}

impl Params {
    pub(super) const TYPE_BASIC: u32 = 1 << 0;
    pub(super) const TYPE_DISCARD: u32 = 1 << 1;
    pub(super) const TYPE_DMA_ALIGN: u32 = 1 << 4;

    pub(super) const READ_ONLY: u32 = 1 << 0;
    pub(super) const VOLATILE_CACHE: u32 = 1 << 2;
    pub(super) const FUA: u32 = 1 << 3;

    pub(super) fn empty() -> Self {
        Self { len: size_of::<Self>() as u32, ..Self::default() }
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.attributes & Self::READ_ONLY != 0
    }

    pub(super) fn block_size(&self) -> u32 {
        1u32.checked_shl(self.logical_block_shift.into()).unwrap_or(0)
    }

    pub(super) fn size(&self) -> u64 {
        self.sectors.saturating_mul(SECTOR)
    }
}

#[cfg(test)]
mod tests {
    use super::command::*;
    use super::*;

    macro_rules! layout {
        ($type:ty: $($field:ident),*) => {
            (size_of::<$type>(), [$(std::mem::offset_of!($type, $field)),*])
        };
    }

    #[test]
    fn structs_are_laid_out_as_in_c() {
        assert_eq!(
            layout!(ControlCommand: dev_id, queue_id, len, addr, data, dev_path_len),
            (32, [0, 4, 6, 8, 16, 24])
        );
        assert_eq!(
            layout!(DeviceInfo: queues, depth, state, max_io_bytes, id, server_pid, flags,
                server_flags, owner_uid, owner_gid),
            (64, [0, 2, 4, 8, 12, 16, 24, 32, 40, 44])
        );
        assert_eq!(layout!(Descriptor: op_flags, sectors, start_sector, addr), (24, [0, 4, 8, 16]));
        assert_eq!(layout!(IoCommand: queue, tag, result, addr), (16, [0, 2, 4, 8]));
        assert_eq!(
            layout!(Params: types, attributes, logical_block_shift, physical_block_shift,
                io_optimal_shift, io_min_shift, max_sectors, sectors, discard_granularity,
                max_discard_sectors, max_write_zeroes_sectors, max_discard_segments, devt, zoned,
                dma_alignment, segment),
            (136, [4, 8, 12, 13, 14, 15, 16, 24, 44, 48, 52, 56, 60, 76, 108, 120])
        );
    }

    #[test]
    fn command_numbers_are_the_kernels() {
        let other_encoding =
            cfg!(any(target_arch = "sparc64", target_arch = "powerpc64", target_arch = "mips64"));
        let queries = match other_encoding {
            true => [0x4020_7509, 0x4020_7512, 0x4020_7513],
            false => [0x8020_7509, 0x8020_7512, 0x8020_7513],
        };
        assert_eq!([GET_PARAMS, GET_DEV_INFO2, GET_FEATURES], queries);
        assert_eq!(
            [ADD_DEV, DEL_DEV, START_DEV, STOP_DEV, SET_PARAMS],
            [0xc020_7504, 0xc020_7505, 0xc020_7506, 0xc020_7507, 0xc020_7508]
        );
        assert_eq!(
            [START_USER_RECOVERY, END_USER_RECOVERY, UPDATE_SIZE, QUIESCE_DEV],
            [0xc020_7510, 0xc020_7511, 0xc020_7515, 0xc020_7516]
        );
        assert_eq!(
            [FETCH_REQ, COMMIT_AND_FETCH_REQ, NEED_GET_DATA, REGISTER_IO_BUF, UNREGISTER_IO_BUF],
            [0xc010_7520, 0xc010_7521, 0xc010_7522, 0xc010_7523, 0xc010_7524]
        );
    }

    #[test]
    fn places_in_the_character_device_are_the_kernels() {
        assert_eq!(Descriptor::map_offset(3, 4096), 0x4_8000);
        assert_eq!(Descriptor::map_offset(1, 65536), 0x2_0000);
        assert_eq!(user_copy_offset(1, 65), 0x201_0200_0000);
        assert_eq!(auto_registration(0x1234), 0x1_1234);
    }
}
