//! `vioctl doctor`: what this machine can do, and how to get the rest. It changes nothing.

use std::fs;
use std::path::Path;

use ldoms_vdisk::{Disk, Engine, Options};
use nix::unistd::{AccessFlags, access};
use serde_json::json;

use crate::cli;

const CAP_NET_ADMIN: u32 = 12;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// What is wrong, and the remedy.
type Verdict = Result<(), (String, &'static str)>;

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let machine = Machine(Path::new("/"));
    let verdicts = [
        ("emulation", "channels on Unix sockets", emulation()),
        ("io_uring", "the fastest file I/O", io_uring()),
        ("tap", "vsw --uplink, vnet tap", machine.tap()),
        ("ublk", "vio-bridge ublk", machine.ublk()),
        ("xen", "vio-bridge xen", machine.xen()),
        ("sun4v", "channels to other domains", machine.sun4v()),
    ];
    if arguments.json {
        let features = verdicts.map(|(name, purpose, verdict)| {
            let (problem, remedy) = verdict.err().unzip();
            (name.into(), json!({"available": problem.is_none(), "for": purpose, "problem": problem, "remedy": remedy}))
        });
        return cli::print_line(cli::json(&serde_json::Map::from_iter(features).into()));
    }
    verdicts.into_iter().try_for_each(|(name, purpose, verdict)| match verdict {
        Ok(()) => cli::print_line(format_args!("{name:10} yes  {purpose}")),
        Err((problem, remedy)) => {
            let problem = cli::printable(&problem);
            cli::print_line(format_args!("{name:10} no   {purpose}: {problem}\n{:16}{remedy}", ""))
        }
    })
}

fn emulation() -> Verdict {
    let remedy = "allow memfd_create and Unix sockets in this sandbox";
    ldoms_hv::emulation::pair(1 << 20).map(drop).map_err(|error| (error.to_string(), remedy))
}

/// Opens a scratch image as `vds --engine io-uring` would.
fn io_uring() -> Verdict {
    let image = tempfile::NamedTempFile::new()
        .and_then(|image| image.as_file().set_len(4096).map(|()| image));
    let image = image.map_err(|error| {
        (format!("cannot try it: {error}"), "set TMPDIR to a folder that you can write to")
    })?;
    let mut options = Options::default();
    options.engine = Engine::IoUring;
    let remedy =
        "threads stand in for it; or set kernel.io_uring_disabled=0, and allow it in seccomp";
    Disk::open(image.path(), &options)
        .map(drop)
        .map_err(|error| (anyhow::Error::from(error).root_cause().to_string(), remedy))
}

/// The root of the files that tell of a machine.
struct Machine<'a>(&'a Path);

impl Machine<'_> {
    fn tap(&self) -> Verdict {
        self.device("dev/net/tun", "run `modprobe tun`; `vnet up` and `vnet ping` need no TAP")?;
        let status = self.text("proc/self/status");
        let bits = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
        let remedy = "run as root, or have root run `ip tuntap add NAME mode tap user $USER`";
        require(
            bits.is_some_and(|bits| bits >> CAP_NET_ADMIN & 1 == 1),
            "making one needs CAP_NET_ADMIN",
            remedy,
        )
    }

    fn ublk(&self) -> Verdict {
        let modules = self.text(&format!(
            "lib/modules/{}/modules.dep",
            self.text("proc/sys/kernel/osrelease").trim()
        ));
        let remedy = if modules.contains("/ublk_drv.ko") {
            "run `modprobe ublk_drv`"
        } else {
            "boot a kernel that has CONFIG_BLK_DEV_UBLK, or use `vio-bridge nbd`"
        };
        self.device("dev/ublk-control", remedy)
    }

    fn xen(&self) -> Verdict {
        let remedy = "boot Linux as Xen's dom0 (Debian: xen-system-amd64), or as a driver domain";
        require(self.text("sys/hypervisor/type").trim() == "xen", "this is no Xen domain", remedy)?;
        self.device("dev/xen/gntdev", "run `modprobe xen-gntdev`")?;
        self.device("dev/xen/evtchn", "run `modprobe xen-evtchn`")?;
        let has_store = ["run/xenstored/socket", "dev/xen/xenbus", "proc/xen/xenbus"]
            .iter()
            .any(|path| self.has(path));
        require(has_store, "there is no way to xenstore", "start xenstored")
    }

    fn sun4v(&self) -> Verdict {
        let remedy =
            "it takes Linux on a SPARC T-series or M-series machine; sockets serve anywhere else";
        require(self.has("dev/mdesc"), "this is no sun4v domain", remedy)?;
        let remedy = "build the module in hv/linux, and run `modprobe ldcdev`";
        require(self.has("sys/module/ldcdev"), "the ldcdev module is not loaded", remedy)?;
        let remedy = "add a device with ldm, and unbind Linux's own driver from its port";
        require(self.has("dev/ldc"), "there is no channel in /dev/ldc", remedy)
    }

    fn device(&self, path: &str, remedy: &'static str) -> Verdict {
        require(self.has(path), &format!("there is no /{path}"), remedy)?;
        let is_allowed = access(&self.0.join(path), AccessFlags::R_OK | AccessFlags::W_OK).is_ok();
        require(
            is_allowed,
            &format!("you may not use /{path}"),
            "run as root, or add a udev rule for it",
        )
    }

    fn has(&self, path: &str) -> bool {
        self.0.join(path).exists()
    }

    fn text(&self, path: &str) -> String {
        fs::read_to_string(self.0.join(path)).unwrap_or_default()
    }
}

fn require(holds: bool, problem: &str, remedy: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err((problem.into(), remedy)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is a remedy that must be given, and the file that following it makes.
    fn cure(examine: fn(&Machine<'_>) -> Verdict, steps: &[(&str, &str, &str)]) {
        let root = tempfile::tempdir().unwrap();
        for (remedy, path, content) in steps {
            let (problem, given) = examine(&Machine(root.path())).unwrap_err();
            assert!(given.contains(remedy), "{problem}: {given}");
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
        assert_eq!(examine(&Machine(root.path())), Ok(()));
    }

    #[test]
    fn each_remedy_leads_to_the_next() {
        cure(
            |machine| machine.tap(),
            &[
                ("modprobe tun", "dev/net/tun", ""),
                ("ip tuntap", "proc/self/status", "CapEff:\t0000000000000800\n"),
                ("ip tuntap", "proc/self/status", "CapEff:\t0000000000001000\n"),
            ],
        );
        cure(
            |machine| machine.ublk(),
            &[
                ("boot a kernel", "proc/sys/kernel/osrelease", "6.12\n"),
                (
                    "boot a kernel",
                    "lib/modules/6.12/modules.dep",
                    "kernel/drivers/block/ublk_drv.ko.xz:",
                ),
                ("modprobe ublk_drv", "dev/ublk-control", ""),
            ],
        );
        cure(
            |machine| machine.xen(),
            &[
                ("dom0", "sys/hypervisor/type", "xen\n"),
                ("xen-gntdev", "dev/xen/gntdev", ""),
                ("xen-evtchn", "dev/xen/evtchn", ""),
                ("xenstored", "dev/xen/xenbus", ""),
            ],
        );
        cure(
            |machine| machine.sun4v(),
            &[
                ("SPARC", "dev/mdesc", ""),
                ("modprobe ldcdev", "sys/module/ldcdev/refcnt", ""),
                ("ldm", "dev/ldc/port", ""),
            ],
        );
    }
}
