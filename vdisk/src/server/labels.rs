//! The operations on labels. Each reads the label afresh, since a guest may write it as plain blocks.

use super::export::Slices;
use super::steps::{Halt, Steps};
use crate::Identity;
use crate::label::{DeviceId, Geometry, Label, SliceDisk, SunLabel, Vtoc};
use crate::wire::{self, EfiHeader, Status};

impl Steps<'_> {
    fn label(&mut self) -> Result<Option<Label>, Halt> {
        Label::read(self.export.blocks(), self.export.block_size() as u32, |start, len| {
            self.read(start, len)
        })
    }

    /// The label that an unlabelled disk is said to have.
    fn default_label(&self) -> SunLabel {
        SunLabel::default_for(self.export.blocks(), self.export.block_size() as u32)
    }

    fn sun_label(&mut self) -> Result<SunLabel, Halt> {
        match self.label()? {
            Some(Label::Sun(label)) => Ok(*label),
            // Solaris looks for a GPT only after this very status.
            Some(Label::Gpt(_)) => Err(Status::ENOTSUP.into()),
            None => Ok(self.default_label()),
        }
    }

    pub(super) fn slices(&mut self) -> Result<Slices, Halt> {
        let mut slices = Slices::default();
        let range = |start: u64, blocks| start..start.saturating_add(blocks);
        match self.label()? {
            Some(Label::Sun(label)) => {
                slices = label.vtoc().partitions.map(|slice| range(slice.start, slice.blocks));
            }
            Some(Label::Gpt(gpt)) => {
                for partition in gpt.partitions.iter().filter(|partition| partition.index < 7) {
                    slices[partition.index as usize] = range(partition.start, partition.blocks);
                }
                slices[7] = 0..self.export.blocks();
            }
            None => {}
        }
        Ok(slices)
    }

    pub(super) fn get_geometry(&mut self) -> Result<Geometry, Halt> {
        self.export.geometry.map_or_else(|| Ok(self.sun_label()?.geometry()), Ok)
    }

    pub(super) fn set_geometry(&mut self, payload: &[u8]) -> Result<(), Halt> {
        let geometry = wire::geometry_from(payload).filter(|geometry| {
            let fits = |disk: &SliceDisk| {
                disk.sun_label().is_some_and(|label| disk.accepts(geometry, &label.vtoc()))
            };
            geometry.cylinder_blocks() > 0 && self.export.synthetic.as_ref().is_none_or(fits)
        });
        self.export.geometry = Some(geometry.ok_or(Status::EINVAL)?);
        Ok(())
    }

    pub(super) fn get_vtoc(&mut self) -> Result<[u8; 336], Halt> {
        Ok(wire::vtoc_to(&self.sun_label()?.vtoc(), self.export.block_size() as u16))
    }

    pub(super) fn set_vtoc(&mut self, payload: &[u8]) -> Result<(), Halt> {
        let (vtoc, sector_size) = wire::vtoc_from(payload).ok_or(Status::EINVAL)?;
        let mut label = match self.label()? {
            Some(Label::Sun(label)) => *label,
            _ => self.default_label(),
        };
        let geometry = self.export.geometry.unwrap_or(label.geometry());
        if sector_size != self.export.block_size() as u16 || !self.has_room_for(&vtoc) {
            return Err(Status::EINVAL.into());
        }
        if let Some(synthetic) = &self.export.synthetic {
            return if synthetic.accepts(&geometry, &vtoc) {
                Ok(())
            } else {
                Err(Status::EINVAL.into())
            };
        }
        label.set(&geometry, &vtoc)?;
        let stored = label.vtoc().partitions;
        let is_spare = |block: &u64| {
            stored.iter().all(|slice| !(slice.start..slice.start + slice.blocks).contains(block))
        };
        let backups: Vec<u64> = geometry
            .backup_blocks()
            .filter(|block| is_spare(block) && self.holds(*block, 1))
            .collect();
        for block in [0].into_iter().chain(backups) {
            self.write(block, &label.to_bytes(), true)?;
        }
        self.export.geometry = None;
        Ok(())
    }

    fn has_room_for(&self, vtoc: &Vtoc) -> bool {
        let mut used = vtoc.partitions.iter().filter(|slice| slice.blocks > 0);
        used.all(|slice| {
            slice.start.checked_add(slice.blocks).is_some_and(|end| end <= self.export.blocks())
        })
    }

    /// The id that a Solaris server left in the image or else one made from the store's identity,
    /// which needs no place on the disk.
    pub(super) fn get_device_id(&mut self) -> Result<DeviceId, Halt> {
        let identity = self.export.disk.properties().identity;
        if self.export.synthetic.is_some() {
            return Ok(Identity::from_name(format!("slice of {identity}")).into());
        }
        // Solaris asks first of all, even while another guest has the disk reserved.
        if !self.export.disk.has_access() {
            return Ok(identity.into());
        }
        let place = self.label()?.and_then(|label| match label {
            Label::Sun(label) => label.geometry().device_id_block(),
            Label::Gpt(gpt) => gpt.device_id_block(),
        });
        let stored = match place.filter(|block| self.holds(*block, 1)) {
            Some(block) => DeviceId::parse(&self.read(block, 1)?).ok(),
            None => None,
        };
        Ok(stored.unwrap_or(identity.into()))
    }

    pub(super) fn get_efi(&mut self, payload: &mut [u8]) -> Result<(), Halt> {
        let (block, data) = efi_parts(payload)?;
        data.copy_from_slice(&self.read(block, data.len())?[..data.len()]);
        Ok(())
    }

    pub(super) fn set_efi(&mut self, payload: &mut [u8]) -> Result<(), Halt> {
        let (block, data) = efi_parts(payload)?;
        self.write(block, data, true)
    }
}

fn efi_parts(payload: &mut [u8]) -> Result<(u64, &mut [u8]), Status> {
    let EfiHeader { block, len } = EfiHeader::parse(payload).ok_or(Status::EINVAL)?;
    let data = usize::try_from(len).ok().and_then(|len| payload[EfiHeader::LEN..].get_mut(..len));
    Ok((block, data.filter(|data| !data.is_empty()).ok_or(Status::EINVAL)?))
}
