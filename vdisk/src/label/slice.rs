//! The disk that a guest sees when a backend is exported as a single slice.

use std::ops::Range;

use super::{Geometry, Gpt, GptPartition, Guid, SunLabel, SunPartition, Vtoc};
use crate::{Identity, Properties};

const RESERVED_BLOCKS: u64 = 16384;
const GPT_HEAD_BLOCKS: u64 = 34;
const GPT_TAIL_BLOCKS: u64 = 33;
/// From this size on, a slice gets a GPT.
const SUN_LIMIT: u64 = 2 << 40;

/// Where a run of a [`SliceDisk`]'s blocks comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// From the backend.
    Backend {
        /// The backend's block at which the run starts.
        start: u64,
        /// The run's length.
        blocks: u64,
    },
    /// From [`SliceDisk::read_synthetic`].
    Synthetic {
        /// The run's length.
        blocks: u64,
    },
}

/// A whole disk whose slice 0 is the backend, with a label around it that is stored nowhere.
#[derive(Debug, Clone)]
pub struct SliceDisk {
    block_size: u32,
    blocks: u64,
    backend: Range<u64>,
    sun: Option<SunLabel>,
    /// The bytes that are not zeros, each run with its first block.
    runs: Vec<(u64, Vec<u8>)>,
}

impl SliceDisk {
    /// The disk around `backend`: with a Sun label below 2 TiB, and otherwise a GPT.
    pub fn new(backend: &Properties) -> Self {
        Self::with_sun_label(backend).unwrap_or_else(|| Self::with_gpt(backend))
    }

    fn with_sun_label(backend: &Properties) -> Option<Self> {
        let (blocks, block_size) = (backend.blocks(), backend.block_size);
        let mut geometry = Geometry::default_for(blocks, block_size);
        let cylinder = geometry.cylinder_blocks();
        geometry.ncyl = u16::try_from(blocks / cylinder + 1).ok()?;
        (geometry.acyl, geometry.intrlv, geometry.pcyl) = (2, 1, geometry.ncyl.checked_add(2)?);

        let mut vtoc = Vtoc::generated("DiskSlice", backend.size, &geometry);
        let whole_cylinders = blocks - blocks % cylinder;
        vtoc.partitions[0] =
            SunPartition { tag: 0, flags: 0, start: cylinder, blocks: whole_cylinders };
        let label = SunLabel::new(&geometry, &vtoc).ok().filter(|_| backend.size < SUN_LIMIT)?;
        let places = [0].into_iter().chain(geometry.backup_blocks());
        Some(Self {
            block_size,
            blocks: blocks + 3 * cylinder,
            backend: cylinder..cylinder + blocks,
            runs: places.map(|block| (block, label.to_bytes().to_vec())).collect(),
            sun: Some(label),
        })
    }

    fn with_gpt(properties: &Properties) -> Self {
        let Properties { identity, block_size, .. } = *properties;
        let backend = GPT_HEAD_BLOCKS..GPT_HEAD_BLOCKS + properties.blocks();
        let blocks = backend.end + RESERVED_BLOCKS + GPT_TAIL_BLOCKS;
        let partition = |index, kind, start, blocks| {
            let guid = Identity::from_name(format!("{index} of {identity}")).into();
            GptPartition { index, kind, guid, start, blocks, attributes: 0, name: String::new() }
        };
        let mut gpt = Gpt::new(identity.into(), blocks);
        gpt.partitions = vec![
            partition(0, Guid::SOLARIS_USR, backend.start, properties.blocks()),
            partition(8, Guid::SOLARIS_RESERVED, backend.end, RESERVED_BLOCKS),
        ];
        let runs = gpt.to_runs(blocks, block_size).expect("the disk was sized to fit").into();
        Self { block_size, blocks, backend, sun: None, runs }
    }

    /// The size of the whole disk.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The label, unless it is a GPT.
    pub fn sun_label(&self) -> Option<&SunLabel> {
        self.sun.as_ref()
    }

    /// The blocks that I/O by slice number may reach: slice 0 is the backend, and slice 2 (7 under
    /// a GPT) the whole disk.
    pub fn slice(&self, number: u8) -> Option<Range<u64>> {
        match (number, &self.sun) {
            (0, _) => Some(self.backend.clone()),
            (2, Some(_)) | (7, None) => Some(0..self.blocks),
            _ => None,
        }
    }

    /// The first run of the `blocks` blocks at `start`. Ask again for what follows it.
    pub fn locate(&self, start: u64, blocks: u64) -> Extent {
        if self.backend.contains(&start) {
            let blocks = blocks.min(self.backend.end - start);
            Extent::Backend { start: start - self.backend.start, blocks }
        } else {
            let before_backend = self.backend.start.checked_sub(start);
            Extent::Synthetic { blocks: blocks.min(before_backend.unwrap_or(blocks)) }
        }
    }

    /// Fills `bytes` from block `start` on, with labels where they are and zeros elsewhere.
    pub fn read_synthetic(&self, start: u64, bytes: &mut [u8]) {
        let distance = |from: u64, to: u64| {
            let bytes = to.saturating_sub(from).saturating_mul(self.block_size.into());
            usize::try_from(bytes).unwrap_or(usize::MAX)
        };
        bytes.fill(0);
        for (first, run) in &self.runs {
            let source = run.get(distance(*first, start)..).unwrap_or_default();
            let target = bytes.get_mut(distance(start, *first)..).unwrap_or_default();
            target.iter_mut().zip(source).for_each(|(to, from)| *to = *from);
        }
    }

    /// Whether a write of `bytes` to synthetic blocks at `start` may be reported as done: each
    /// block is what is there already, or a Sun label that [fits](Self::accepts) in place of ours.
    pub fn accepts_write(&self, start: u64, bytes: &[u8]) -> bool {
        let mut present = vec![0; self.block_size as usize];
        bytes.chunks(present.len()).enumerate().all(|(index, block)| {
            self.read_synthetic(start.saturating_add(index as u64), &mut present);
            let fits = |label: SunLabel| self.accepts(&label.geometry(), &label.vtoc());
            block == present
                || (SunLabel::parse(&present).is_ok() && SunLabel::parse(block).is_ok_and(fits))
        })
    }

    /// Whether a label puts every block where ours does. An installer may rewrite the label
    /// with other tags and names; such a change succeeds, and changes nothing.
    pub fn accepts(&self, geometry: &Geometry, vtoc: &Vtoc) -> bool {
        let shape = |of: &Geometry| (of.ncyl, of.acyl, of.nhead, of.nsect);
        let places =
            |of: &Vtoc| of.partitions.map(|p| (p.blocks > 0).then_some((p.start, p.blocks)));
        self.sun.as_ref().is_some_and(|ours| {
            shape(&ours.geometry()) == shape(geometry) && places(&ours.vtoc()) == places(vtoc)
        })
    }
}
