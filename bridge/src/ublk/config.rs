//! What a user may choose about a device, and what follows from it for the kernel.

use std::{fmt, io};

use ldoms_vdisk::{Identity, Properties};

use super::abi::{DeviceInfo, Features, MAX_DEPTH, NO_DEVICE, Params, SECTOR};
use super::{invalid, unsupported};

/// The size of an io_uring's table of buffers, where each request has a place.
const MAX_REQUESTS: usize = 1 << 14;
const MAX_IO_BYTES: u64 = 1 << 20;
/// Before Linux 6.11, zeroing 4 GiB or more at once was silently cut short.
const MAX_EXTENT: u64 = 2 << 30;

/// How data gets between a request's pages and the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DataPath {
    /// The kernel copies to and from our buffers.
    Copy,
    /// Like `Copy`, but we ask for the data of each write.
    NeedGetData,
    /// We copy, by reading and writing the character device. Linux 6.5.
    UserCopy,
    /// We register each request's pages with io_uring, which moves them to or from the file.
    /// Linux 6.15.
    ZeroCopy,
    /// Like `ZeroCopy`, but the kernel registers the pages unasked. Linux 6.16.
    AutoZeroCopy,
}

impl DataPath {
    /// Every path, by the name that it displays as.
    pub const NAMES: &[(&str, Self)] = &[
        ("auto-zero-copy", Self::AutoZeroCopy),
        ("zero-copy", Self::ZeroCopy),
        ("user-copy", Self::UserCopy),
        ("need-get-data", Self::NeedGetData),
        ("copy", Self::Copy),
    ];

    fn features(self) -> Features {
        match self {
            Self::Copy => Features::empty(),
            Self::NeedGetData => Features::NEED_GET_DATA,
            Self::UserCopy => Features::USER_COPY,
            Self::ZeroCopy => Features::SUPPORT_ZERO_COPY,
            Self::AutoZeroCopy => Features::AUTO_BUF_REG | Features::SUPPORT_ZERO_COPY,
        }
    }

    /// The first path that `features` allow.
    pub(super) fn of(features: Features) -> Self {
        first_allowed(Self::NAMES, |path| features.contains(path.features()))
    }

    pub(super) fn is_zero_copy(self) -> bool {
        matches!(self, Self::ZeroCopy | Self::AutoZeroCopy)
    }
}

/// What becomes of a device, and of its I/O, when its server dies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recovery {
    /// The block device goes away.
    None,
    /// Requests that the server held fail; new ones wait for the next server.
    Queue,
    /// All requests wait for the next server, which may see a write for the second time.
    Reissue,
    /// All requests fail until there is a new server. Linux 6.13.
    Fail,
}

impl Recovery {
    /// Every form, by the name that it displays as.
    pub const NAMES: &[(&str, Self)] = &[
        ("reissue", Self::Reissue),
        ("fail", Self::Fail),
        ("queue", Self::Queue),
        ("none", Self::None),
    ];

    fn features(self) -> Features {
        match self {
            Self::None => Features::empty(),
            Self::Queue => Features::USER_RECOVERY,
            Self::Reissue => Features::USER_RECOVERY | Features::USER_RECOVERY_REISSUE,
            Self::Fail => Features::USER_RECOVERY | Features::USER_RECOVERY_FAIL_IO,
        }
    }

    pub(super) fn of(features: Features) -> Self {
        first_allowed(Self::NAMES, |form| features.contains(form.features()))
    }
}

fn first_allowed<T: Copy>(names: &[(&str, T)], allowed: impl Fn(&T) -> bool) -> T {
    names.iter().map(|named| named.1).find(allowed).expect("the last one needs no feature")
}

fn name_of<T: PartialEq>(names: &[(&'static str, T)], value: &T) -> &'static str {
    names.iter().find(|named| named.1 == *value).expect("every value has a name").0
}

impl fmt::Display for DataPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(name_of(Self::NAMES, self))
    }
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(name_of(Self::NAMES, self))
    }
}

/// How to make a device. Start from `Config::default()` and set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The N of `/dev/ublkbN`; by default the lowest that is free.
    pub id: Option<u32>,
    /// How many queues. The kernel allows no more than there are CPUs.
    pub queues: u16,
    /// How many requests each queue holds.
    pub depth: u16,
    /// By default, zero copy if the kernel has it and the disk is a file or device; else copying.
    pub data_path: Option<DataPath>,
    /// By default [`Recovery::Reissue`], or [`Recovery::None`] if unprivileged.
    pub recovery: Option<Recovery>,
    /// Make a device that needs no `CAP_SYS_ADMIN`, and belongs to this user.
    pub unprivileged: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            id: None,
            queues: 1,
            depth: 128,
            data_path: None,
            recovery: None,
            unprivileged: false,
        }
    }
}

impl Config {
    /// The device to ask for, from a kernel that has `offered`.
    pub(super) fn plan(
        &self,
        offered: Features,
        disk: &Properties,
        disk_is_file: bool,
    ) -> io::Result<DeviceInfo> {
        let requests = usize::from(self.queues) * usize::from(self.depth);
        if requests == 0 || requests > MAX_REQUESTS || self.depth.max(self.queues) > MAX_DEPTH {
            return Err(invalid(format!(
                "{} queues of depth {} are not possible; keep each from 1 to {MAX_DEPTH}, and \
                 their product within {MAX_REQUESTS}",
                self.queues, self.depth
            )));
        }
        let page_size = super::page_size() as u64;
        if u64::from(disk.block_size) > page_size {
            return Err(unsupported(format!(
                "the disk has blocks of {} bytes, and ublk allows at most a page ({page_size}); \
                 serve it with smaller blocks, or over NBD",
                disk.block_size
            )));
        }
        Ok(DeviceInfo {
            id: self.id.unwrap_or(NO_DEVICE),
            queues: self.queues,
            depth: self.depth,
            max_io_bytes: disk.max_transfer.unwrap_or(u64::MAX).clamp(page_size, MAX_IO_BYTES)
                as u32,
            flags: self.features(offered, disk_is_file)?.bits(),
            server_flags: stamp(disk.identity),
            ..DeviceInfo::default()
        })
    }

    fn features(&self, offered: Features, disk_is_file: bool) -> io::Result<Features> {
        let best = Some(DataPath::of(offered))
            .filter(|path| path.is_zero_copy() && disk_is_file && !self.unprivileged);
        let path = self.data_path.or(best).unwrap_or(DataPath::Copy);
        let usual = if self.unprivileged { Recovery::None } else { Recovery::Reissue };
        let recovery = self.recovery.unwrap_or(usual);

        let mut wanted = path.features() | recovery.features() | Features::CMD_IOCTL_ENCODE;
        if self.unprivileged {
            if recovery != Recovery::None || !matches!(path, DataPath::Copy | DataPath::NeedGetData)
            {
                return Err(invalid(
                    "an unprivileged device can have no recovery, and no data path but copy or \
                     need-get-data; leave these options out, or run as root",
                ));
            }
            wanted |= Features::UNPRIVILEGED_DEV;
        }
        check_offered(wanted, offered)?;
        let handover =
            if recovery == Recovery::None { Features::empty() } else { Features::QUIESCE };
        Ok(wanted | (offered & (Features::UPDATE_SIZE | handover)))
    }
}

/// Fails, with the remedy, if a feature is `wanted` and not `offered`.
pub(super) fn check_offered(wanted: Features, offered: Features) -> io::Result<()> {
    const OTHER_PATH: &str = "choose another data path";
    const NEEDS: &[(Features, &str, &str, &str)] = &[
        (Features::AUTO_BUF_REG, "the data path auto-zero-copy", "6.16", OTHER_PATH),
        (Features::SUPPORT_ZERO_COPY, "the data path zero-copy", "6.15", OTHER_PATH),
        (Features::USER_COPY, "the data path user-copy", "6.5", OTHER_PATH),
        (Features::USER_RECOVERY_FAIL_IO, "the recovery `fail`", "6.13", "choose another form"),
        (Features::UPDATE_SIZE, "resizing", "6.16", "remove the device and add it again"),
        (Features::QUIESCE, "quiescing", "6.16", "add the device with the recovery `reissue`"),
    ];
    match NEEDS.iter().find(|need| wanted.difference(offered).contains(need.0)) {
        Some((_, what, version, remedy)) => Err(unsupported(format!(
            "this kernel's ublk lacks {what}; use Linux {version} or later, or {remedy}"
        ))),
        None => Ok(()),
    }
}

/// What we have the kernel keep for the next server: our mark, a version, and who the disk is.
pub(super) fn stamp(identity: Identity) -> u64 {
    let [.., a, b, c, d, e, f] = identity.0;
    u64::from_be_bytes([b'v', 1, a, b, c, d, e, f])
}

/// The shape of the block device on `disk`, for the device that the kernel granted.
pub(super) fn params(disk: &Properties, device: &DeviceInfo) -> Params {
    let physical_shift = disk.physical_block_size.ilog2() as u8;
    let max_io = device.max_io_bytes - device.max_io_bytes % disk.block_size;
    let mut params = Params {
        types: Params::TYPE_BASIC,
        attributes: Params::READ_ONLY,
        logical_block_shift: disk.block_size.ilog2() as u8,
        physical_block_shift: physical_shift,
        io_optimal_shift: physical_shift,
        io_min_shift: physical_shift,
        max_sectors: max_io / SECTOR as u32,
        sectors: disk.size / SECTOR,
        ..Params::empty()
    };
    if !disk.read_only {
        // Without a volatile cache, the kernel would send neither flushes nor FUA.
        params.attributes = Params::VOLATILE_CACHE | Params::FUA;
        params.types |= Params::TYPE_DISCARD;
        params.discard_granularity = disk.physical_block_size;
        params.max_discard_segments = 1;
        params.max_write_zeroes_sectors = (MAX_EXTENT / SECTOR) as u32;
        params.max_discard_sectors = if disk.discard { (MAX_EXTENT / SECTOR) as u32 } else { 0 };
    }
    if DataPath::of(device.features()).is_zero_copy() {
        // The pages go to the file as they are, and direct I/O needs them aligned.
        params.types |= Params::TYPE_DMA_ALIGN;
        params.dma_alignment = disk.block_size - 1;
    }
    params
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINUX_6_12: Features = Features::from_bits_retain(0x1fe);
    const LINUX_6_15: Features = Features::from_bits_retain(0x3ff);
    const LINUX_6_16: Features = Features::from_bits_retain(0x3fff);

    fn disk() -> Properties {
        Properties::new(1 << 30, Identity(*b"0123456789abcdef"))
    }

    fn flags(config: &Config, offered: Features, is_file: bool) -> Result<u64, String> {
        let planned = config.plan(offered, &disk(), is_file);
        planned.map(|device| device.flags).map_err(|error| error.to_string())
    }

    #[test]
    fn the_best_that_the_kernel_and_the_disk_allow_is_chosen() {
        let config = Config::default();
        assert_eq!(flags(&config, LINUX_6_12, true), Ok(0x58));
        assert_eq!(flags(&config, LINUX_6_15, true), Ok(0x59));
        assert_eq!(flags(&config, LINUX_6_16, true), Ok(0x1c59));
        assert_eq!(flags(&config, LINUX_6_16, false), Ok(0x1458));
        assert_eq!(flags(&Config { unprivileged: true, ..config }, LINUX_6_16, true), Ok(0x460));
    }

    #[test]
    fn what_cannot_be_had_is_refused_with_the_remedy() {
        let usual = Config::default;
        for (config, remedy) in [
            (Config { data_path: Some(DataPath::ZeroCopy), ..usual() }, "Linux 6.15"),
            (Config { data_path: Some(DataPath::AutoZeroCopy), ..usual() }, "Linux 6.16"),
            (Config { recovery: Some(Recovery::Fail), ..usual() }, "Linux 6.13"),
            (Config { recovery: Some(Recovery::Queue), unprivileged: true, ..usual() }, "as root"),
            (Config { depth: 0, ..usual() }, "from 1 to 4096"),
            (Config { depth: 4096, queues: 5, ..usual() }, "within 16384"),
        ] {
            let error = flags(&config, LINUX_6_12, true).unwrap_err();
            assert!(error.contains(remedy), "{error}");
        }
    }

    #[test]
    fn the_device_takes_its_shape_from_the_disk() {
        let mut disk = disk();
        (disk.block_size, disk.physical_block_size) = (4096, 8192);
        disk.max_transfer = Some(128 << 10);
        let device = Config::default().plan(LINUX_6_16, &disk, true).unwrap();
        assert_eq!(device.server_flags, 0x7601_6162_6364_6566);

        let shape = params(&disk, &device);
        assert_eq!((shape.logical_block_shift, shape.physical_block_shift), (12, 13));
        assert_eq!((shape.sectors, shape.max_sectors, shape.dma_alignment), (1 << 21, 256, 4095));
        assert_eq!((shape.types, shape.attributes, shape.max_discard_sectors), (0x13, 0xc, 0));
        disk.read_only = true;
        assert_eq!(params(&disk, &device).attributes, 1);
    }
}
