//! A daemon under attack on the channel "target", and the guest next door.

use std::fs;

use ldoms_vio::mock::eventually;

use crate::common::{Folder, Running};

/// What an attack may add to the most memory that a daemon has ever held.
const MAX_GROWTH_KIB: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Daemon {
    Vds,
    Vsw,
}

impl Daemon {
    fn start(self, folder: &Folder) -> Running {
        folder.write("image", Vec::from_iter((0..1 << 20).map(|at| (at % 251) as u8)));
        folder.write(
            "vds.toml",
            "disk = [{channel = 'target', store = 'mem:4M'}, {channel = 'next', store = 'image'}]",
        );
        // One thread serves both, so the neighbour would feel any hang.
        folder.start(match self {
            Self::Vds => "vds --config vds.toml --workers 1",
            Self::Vsw => {
                "vsw --port target,pvid=2 --port partner,pvid=2 \
                 --port next,pvid=3,mac=2:0:0:0:0:1 --port far,pvid=3,mac=2:0:0:0:0:2"
            }
        })
    }

    /// A client that keeps `channel` busy for a moment, in a mode that depends on `round`.
    pub(crate) fn busy_client(self, channel: &str, round: u64) -> String {
        let pick = |options: &[&'static str]| options[round as usize % options.len()];
        match self {
            Self::Vds => {
                let work = pick(&[
                    "--op read",
                    "--op write",
                    "--op read --mode desc",
                    "--op write --depth 64",
                    "--depth 1",
                ]);
                format!("vdc bench {channel} {work} --seconds 0.3 --timeout 1")
            }
            Self::Vsw => {
                let mode = pick(&[
                    "dring",
                    "rx-dring-data --protocol 1.6",
                    "desc",
                    "pkt",
                    "dring --protocol 1.0",
                ]);
                format!("vnet bench {channel} partner --frame-size 300 --seconds 0.3 --mode {mode}")
            }
        }
    }

    /// Moves data and verifies it, with no error and no reconnection.
    fn use_next_door(self, folder: &Folder) {
        let mut client = folder.command(match self {
            Self::Vds => "vdc bench next --op write --depth 4 --seconds 0.2 --verify image",
            Self::Vsw => "vnet ping next --ip 192.0.2.1/24 192.0.2.2 --count 20 --size 1400 --interval 0.01 --timeout 100",
        });
        let output = client.output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

/// Runs `attack`, and checks that the daemon and its other guest come through it unharmed.
pub(crate) fn beside_a_neighbour(daemon: Daemon, attack: impl FnOnce(&Folder) + Send) {
    let folder = Folder::new();
    let mut victim = daemon.start(&folder);
    let _far = (daemon == Daemon::Vsw).then(|| folder.start("vnet up far --ip 192.0.2.2/24"));
    let process = format!("/proc/{}", victim.process.id());
    let descriptors = || fs::read_dir(format!("{process}/fd")).unwrap().count();
    let mappings =
        || fs::read_to_string(format!("{process}/maps")).unwrap().matches("memfd:").count();
    let peak_kib = || {
        let status = fs::read_to_string(format!("{process}/status")).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let mapped_when_idle = mappings();
    daemon.use_next_door(&folder);
    let before = (descriptors(), peak_kib());

    std::thread::scope(|scope| {
        let attacker = scope.spawn(|| attack(&folder));
        while !attacker.is_finished() {
            daemon.use_next_door(&folder);
        }
    });
    eventually(|| (descriptors() <= before.0 && mappings() <= mapped_when_idle).then_some(()));
    assert!(peak_kib() < before.1 + MAX_GROWTH_KIB, "from {} to {} KiB", before.1, peak_kib());
    folder.succeeds(&daemon.busy_client("target", 0).replace("--timeout 1", "--timeout 120"));
    victim.terminate();
    let log = victim.rest_of_log();
    assert!(log.len() < 1000 && !log.concat().contains("panicked"), "{log:#?}");
}
