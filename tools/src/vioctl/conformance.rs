//! `vioctl conformance`: runs the hypercall suite between two devices that are joined.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::ensure;
use ldoms_hv::conformance::{self, MEMORY_SIZE, Side, Subject};
use ldoms_hv::device::{self, Device};
use ldoms_hv::{Endpoint, Hypercalls, Region};

use crate::cli;

/// Where the module is stricter than the hypervisor, and what it must answer there.
const REFUSALS: [&str; 8] = [
    "tx_qconf n=65536: EINVAL",
    // The entry never reaches the hypervisor.
    "copy entry outside RAM: ENOACCESS",
    "mapin copy-only: ENOTSUPPORTED",
    "mapin empty: ENOTSUPPORTED",
    "mapin index 16: ENOTSUPPORTED",
    "mapin rw: ENOTSUPPORTED",
    "unmap: ENOTSUPPORTED",
    "unmap twice: ENOTSUPPORTED",
];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// One end of a channel that has carried nothing since the domain was bound.
    device: PathBuf,
    /// Its other end, in this same domain.
    peer: PathBuf,
}

struct Ends([Device; 2]);

impl Subject for Ends {
    fn calls(&mut self, side: Side) -> (&mut dyn Hypercalls, u64) {
        let id = self.0[side as usize].channel();
        (&mut self.0[side as usize], id)
    }

    fn memory(&self, side: Side) -> (u64, &Region) {
        let memory = self.0[side as usize].real_memory();
        (memory.base(), memory.region())
    }

    fn map_table_changed(&mut self, entries: Range<u64>) {
        // One entry is bad on purpose. The copies that follow show what took effect.
        let _ = self.0[Side::A as usize].map_table_changed(entries);
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let [a, b] = [&arguments.device, &arguments.peer].map(|path| {
        ensure!(device::is_device(path), "{}: name a device in {}", path.display(), device::FOLDER);
        Ok(Device::open(path, MEMORY_SIZE)?)
    });
    let (mut recorded, mut refused, mut wrong) = (0, 0, Vec::new());
    conformance::run(&mut Ends([a?, b?]), &mut |answer| {
        let same_call =
            |refusal: &&str| refusal.split(": ").next() == answer.got.split(": ").next();
        match REFUSALS.into_iter().find(same_call) {
            None if answer.got == answer.expected => recorded += 1,
            Some(refusal) if answer.got == refusal => refused += 1,
            due => wrong.push(format!("-{}\n+{}", due.unwrap_or(answer.expected), answer.got)),
        }
    });
    wrong.iter().try_for_each(cli::print_line)?;
    let differ = wrong.len();
    cli::print_line(format_args!(
        "{recorded} answers as on Sun's hypervisor, {refused} refusals by the module, {differ} wrong"
    ))?;
    ensure!(differ == 0, "answers differ; check that the two ends are joined, and unused");
    Ok(())
}
