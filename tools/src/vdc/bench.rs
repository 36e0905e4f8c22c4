//! `bench`: reads or writes at random offsets, with a fixed number in flight.

use std::hash::{BuildHasher, RandomState};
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
    let memory = SharedRegion::anonymous((len * work.depth) as usize)?;
    let mut random = Random(RandomState::new().hash_one(0) | 1);
    for at in (0..memory.len()).step_by(8) {
        memory.write(at, &random.next().to_ne_bytes())?;
    }
    let mut submit = |disk: &mut BlockingDisk, slot: u64| {
        let (offset, buffer) =
            (random.below(size / len) * len, memory.part((slot * len) as usize, len as usize)?);
        let request = if work.op == Op::Read { Request::read } else { Request::write };
        disk.disk().submit(request(slot, offset, buffer));
        anyhow::Ok(())
    };

    let (start, mut completed, mut running) = (Instant::now(), 0, true);
    (0..work.depth).try_for_each(|slot| submit(disk, slot))?;
    while let Some(Completion { tag, result }) = disk.wait()? {
        result.context("a request failed")?;
        completed += 1;
        running &= completed % REQUESTS_PER_LOOK != 0 || start.elapsed() < work.seconds;
        if running {
            submit(disk, tag)?;
        }
    }
    Ok((completed, start.elapsed()))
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
