//! The calls that follow each handshake: they learn which disk this is, and restore our settings.
//!
//! A server may refuse anything that it has offered, so no refusal here is an error.

use super::call::Call;
use super::{DiskInfo, scsi};
use crate::Claim;
use crate::wire::{self, Capacity, Operation};

/// As long as Solaris's client makes it.
pub(super) const DEVICE_ID_LEN: usize = 144;

/// What the client has asked of the server, and must ask again on a new connection.
#[derive(Debug, Default)]
pub(super) struct Settings {
    pub(super) write_cache: Option<bool>,
    pub(super) claim: Option<Claim>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Probe {
    Capacity,
    Geometry,
    Serial,
    DeviceId,
    Discard,
    Claim,
    SetCache,
    GetCache,
}

impl Probe {
    const ALL: [Self; 8] = {
        use Probe::*;
        [Capacity, Geometry, Serial, DeviceId, Discard, Claim, SetCache, GetCache]
    };

    /// The first probe after `last` that is needed and offered.
    pub(super) fn next(
        last: Option<Self>,
        info: &DiskInfo,
        settings: &Settings,
    ) -> Option<(Self, Call)> {
        let later = Self::ALL.into_iter().skip(last.map_or(0, |last| last as usize + 1));
        let mut calls = later.filter_map(|probe| Some((probe, probe.call(info, settings)?)));
        calls.find(|(_, call)| info.operations.contains(call.operation))
    }

    fn call(self, info: &DiskInfo, settings: &Settings) -> Option<Call> {
        match self {
            Self::Capacity => (!has_size(info)).then(|| Call::query(Operation::GET_CAPACITY, 16)),
            Self::Geometry => (!has_size(info)).then(|| Call::query(Operation::GET_DISKGEOM, 24)),
            // The serial number comes first, because a device id may change with the label.
            Self::Serial => Some(scsi::serial_number()),
            Self::DeviceId => {
                info.name.is_none().then(|| Call::query(Operation::GET_DEVID, DEVICE_ID_LEN))
            }
            Self::Discard => (!info.is_read_only()).then(scsi::capacity),
            Self::Claim => settings.claim.map(|claim| set_access(Some(claim - Claim::PREEMPT))),
            Self::SetCache => settings.write_cache.map(set_write_cache),
            Self::GetCache => Some(Call::query(Operation::GET_WCE, 8)),
        }
    }

    pub(super) fn learn(self, reply: &[u8], info: &mut DiskInfo) {
        match self {
            Self::Capacity => {
                let known = Capacity::parse(reply).filter(|size| size.blocks != u64::MAX);
                info.blocks = known.map_or(info.blocks, |size| size.blocks);
            }
            Self::Geometry => {
                let geometry = wire::geometry_from(reply).unwrap_or_default();
                info.blocks = u64::from(geometry.ncyl) * geometry.cylinder_blocks();
            }
            Self::Serial => info.name = Some((Operation::SCSICMD, reply.to_vec())),
            Self::DeviceId => {
                info.name = wire::device_id_from(reply).map(|id| (Operation::GET_DEVID, id.bytes))
            }
            Self::Discard => info.discard = reply.get(14).is_some_and(|flags| flags & 0x80 != 0),
            Self::Claim | Self::SetCache => {}
            Self::GetCache => {
                info.write_cache = reply.first_chunk().map(|setting| *setting != [0; 4])
            }
        }
    }
}

pub(super) fn set_access(claim: Option<Claim>) -> Call {
    Call::control(Operation::SET_ACCESS, claim.map_or(0, wire::claim_to).to_be_bytes())
}

pub(super) fn set_write_cache(enabled: bool) -> Call {
    Call::control(Operation::SET_WCE, u32::from(enabled).to_be_bytes())
}

fn has_size(info: &DiskInfo) -> bool {
    info.blocks > 0 && info.blocks.checked_mul(info.block_size.into()).is_some()
}

/// Refuses a disk that cannot be used, or cannot take the place of the one that we had.
pub(super) fn vet(new: &DiskInfo, old: Option<&DiskInfo>) -> Result<(), &'static str> {
    if !has_size(new) {
        return Err("the server does not know the disk's size");
    }
    let Some(old) = old else { return Ok(()) };
    let is_other = new
        .name
        .as_ref()
        .zip(old.name.as_ref())
        .is_some_and(|(new, old)| new.0 == old.0 && new.1 != old.1);
    if is_other || new.block_size != old.block_size || new.is_slice != old.is_slice {
        return Err("the server now offers a different disk; serve the first one again");
    }
    if new.max_transfer < old.max_transfer {
        return Err("the server now takes only shorter transfers; open the disk again");
    }
    Ok(())
}
