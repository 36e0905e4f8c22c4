//! `bench`: reads or writes at random offsets, with a fixed number in flight.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use ldoms_hv::SharedRegion;
use ldoms_vdisk::{BlockingDisk, Completion, Request};
use serde_json::json;

use super::Report;
use crate::cli::values;

const MAX_MEMORY: u64 = 1 << 30;
/// Reading the clock for each request would show in the result.
const REQUESTS_PER_LOOK: u64 = 8;
const REQUESTS_PER_SAMPLE: u64 = 8192;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// What to measure
    #[arg(long, value_enum, default_value = "read")]
    pub(crate) op: Op,
    /// The size of each request
    #[arg(long, value_name = "SIZE", default_value = "4k", value_parser = values::size)]
    pub(crate) block_size: u64,
    /// How many requests are in flight
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u64).range(1..=4096))]
    pub(crate) depth: u64,
    /// For how long
    #[arg(long, value_name = "N", default_value = "5", value_parser = values::seconds)]
    pub(crate) seconds: Duration,
    /// Compare a sample of the data with the server's image, which this names
    #[arg(long, value_name = "FILE")]
    pub(crate) verify: Option<PathBuf>,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op {
    Read,
    Write,
}

/// How many requests completed, and in what time.
pub(crate) fn measure(
    disk: &mut BlockingDisk,
    work: &Arguments,
) -> anyhow::Result<(u64, Duration)> {
    let (properties, len) = (disk.disk().properties(), work.block_size);
    let (size, unit) = (properties.size, properties.block_size.into());
    ensure!(
        (1..=size).contains(&len) && len.is_multiple_of(unit),
        "--block-size must be a multiple of {unit}, and at most the disk's {size} bytes"
    );
    ensure!(
        len.saturating_mul(work.depth) <= MAX_MEMORY,
        "--block-size times --depth must be at most 1G"
    );
    let memory = disk.disk().allocate((len * work.depth) as usize)?;
    let mut random = Random(RandomState::new().hash_one(0) | 1);
    for at in (0..memory.len()).step_by(8) {
        memory.write(at, &random.next().to_ne_bytes())?;
    }
    let buffers = (0..memory.len()).step_by(len as usize).map(|at| memory.part(at, len as usize));
    let buffers = buffers.collect::<Result<Vec<_>, _>>()?;
    let open = |path: &PathBuf| {
        File::open(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let image = work.verify.as_ref().map(open).transpose()?;
    let mut submit = |disk: &mut BlockingDisk, slot: usize| {
        let offset = random.below(size / len) * len;
        let request = if work.op == Op::Read { Request::read } else { Request::write };
        disk.disk().submit(request(slot as u64, offset, buffers[slot].clone()));
        offset
    };

    let (start, mut completed, mut running) = (Instant::now(), 0, true);
    let mut offsets: Vec<u64> = (0..buffers.len()).map(|slot| submit(disk, slot)).collect();
    while let Some(Completion { tag, result }) = disk.wait()? {
        result.context("a request failed")?;
        let slot = tag as usize;
        if let Some(image) = image.as_ref().filter(|_| completed % REQUESTS_PER_SAMPLE == 0) {
            // Another write may have gone to the same place since.
            let candidates = if work.op == Op::Read { &buffers[slot..=slot] } else { &buffers };
            check_sample(image, offsets[slot], candidates)?;
        }
        completed += 1;
        running &= completed % REQUESTS_PER_LOOK != 0 || start.elapsed() < work.seconds;
        if running {
            offsets[slot] = submit(disk, slot);
        }
    }
    Ok((completed, start.elapsed()))
}

/// Checks that each word at `offset` of the image is the one in some of `buffers`.
fn check_sample(image: &File, offset: u64, buffers: &[SharedRegion]) -> anyhow::Result<()> {
    let mut stored = vec![0; buffers[0].len()];
    image.read_exact_at(&mut stored, offset).context("cannot read the image")?;
    let holds = |at, word| buffers.iter().any(|buffer| buffer.get::<[u8; 8]>(at) == Ok(word));
    let matches = (0..).step_by(8).zip(stored.as_chunks().0).all(|(at, word)| holds(at, *word));
    ensure!(matches, "the image has other bytes at offset {offset}; check that it is this disk's");
    Ok(())
}

pub(super) fn report(mut disk: BlockingDisk, work: &Arguments) -> Report {
    let (requests, time) = measure(&mut disk, work)?;
    let iops = requests as f64 / time.as_secs_f64();
    let hundredths = |value: f64| (value * 100.0).round() / 100.0;
    Ok(json!({
        "op": if work.op == Op::Read { "read" } else { "write" },
        "block_size": work.block_size,
        "depth": work.depth,
        "seconds": hundredths(time.as_secs_f64()),
        "requests": requests,
        "iops": hundredths(iops),
        "mib_per_second": hundredths(iops * work.block_size as f64 / f64::from(1 << 20)),
        "mean_latency_us": hundredths(work.depth as f64 / iops * 1e6),
    }))
}

/// A xorshift generator: fast, and random enough for offsets and filler.
pub(crate) struct Random(pub(crate) u64);

impl Random {
    pub(crate) fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }

    fn below(&mut self, limit: u64) -> u64 {
        ((u128::from(self.next()) * u128::from(limit)) >> 64) as u64
    }
}
