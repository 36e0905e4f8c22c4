//! `demo`: the whole stack on real sockets in a temporary folder, with threads for the domains.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use ldoms_vdisk::{BlockingDisk, Client, Disk, Server, Service};
use ldoms_vio::reactor::Stop;
use ldoms_vnet::{ClientConfig, Guest, HostAddress, PortConfig, Switch, SwitchConfig};

use crate::cli::{self, print_line};
use crate::vdc::bench::{self, Random};
use crate::vdc::{copy, open_disk};

/// A build without optimisation is some thirty times slower.
const DISK_MIB: usize = if cfg!(debug_assertions) { 4 } else { 64 };
const TCP_MIB: u64 = 2 * DISK_MIB as u64;
const MEASURING_TIME: Duration = Duration::from_millis(500);
const PINGS: u32 = 5;
const PING_PATIENCE: Duration = Duration::from_secs(30);

pub(super) fn run() -> anyhow::Result<()> {
    let stop = cli::stop_on_signal()?;
    let folder = tempfile::Builder::new().prefix("ldoms-vio-").tempdir();
    let folder = folder.context("cannot make a temporary folder; set TMPDIR to a writable one")?;
    show_disk(folder.path())?;
    show_network(folder.path(), &stop)?;
    folder.close().context("cannot remove the temporary folder")?;
    print_line("All checks passed.")
}

fn show(label: &str, text: String) -> anyhow::Result<()> {
    print_line(format_args!("  {label:<12}{text}"))
}

fn show_disk(folder: &Path) -> anyhow::Result<()> {
    print_line("vDisk: a guest, a channel, a disk server and an image file")?;
    let (image, channel) = (folder.join("disk.img"), folder.join("disk"));
    File::create(&image)?.set_len((DISK_MIB << 20) as u64)?;
    let mut server = Server::default();
    server.add(Service::listen(
        &channel,
        Disk::open(&image, &Default::default())?,
        &Default::default(),
    )?)?;

    let client = Client::connect(&channel, &Default::default())?;
    let info = client.info();
    let (protocol, mode) = (info.protocol, info.mode);
    show(
        "negotiated",
        format!("protocol {protocol}, {mode}, {} blocks of {} bytes", info.blocks, info.block_size),
    )?;
    let mut disk = open_disk(client)?;
    write_and_verify(&mut disk, &image)?;
    for depth in [1, 32] {
        let work = bench::Arguments {
            op: bench::Op::Read,
            block_size: 4096,
            depth,
            seconds: MEASURING_TIME,
            verify: Some(image.clone()),
        };
        let (requests, time) = bench::measure(&mut disk, &work)?;
        let iops = requests as f64 / time.as_secs_f64();
        show("random read", format!("{iops:.0} IOPS of 4 KiB, {depth} in flight"))?;
    }
    Ok(server.shut_down()?)
}

fn write_and_verify(disk: &mut BlockingDisk, image: &Path) -> anyhow::Result<()> {
    let mut random = Random(1);
    let words: Vec<_> = (0..DISK_MIB << 17).map(|_| random.next().to_ne_bytes()).collect();
    let bytes = words.as_flattened();
    let rate = |start: Instant| {
        format!("{DISK_MIB} MiB at {:.0} MiB/s", DISK_MIB as f64 / start.elapsed().as_secs_f64())
    };

    let (start, mut writer) = (Instant::now(), copy::Writer::new(disk, 0, false)?);
    writer.write(bytes)?;
    writer.finish()?;
    show("write", format!("{}, each request synced", rate(start)))?;
    ensure!(std::fs::read(image)? == bytes, "the image does not hold what was written");

    let (start, mut unread) = (Instant::now(), bytes);
    copy::read(disk, 0..bytes.len() as u64, |part| {
        unread = unread.strip_prefix(part).context("the disk gave back other bytes")?;
        Ok(())
    })?;
    ensure!(unread.is_empty(), "the disk gave back too few bytes");
    show("read", format!("{}, verified", rate(start)))
}

fn show_network(folder: &Path, stop: &Stop) -> anyhow::Result<()> {
    print_line("vNet: two guests, their channels and a switch")?;
    let ports = ["net0", "net1", "net2", "net3"].map(|name| folder.join(name));
    let mut switch = Switch::new(SwitchConfig::default())?;
    ports.iter().try_for_each(|port| switch.add_port(PortConfig::new(port)))?;
    let [first, second, third, fourth] = ports.map(ClientConfig::new);
    beside(
        move |done| switch.run(done),
        || {
            converse([first, second], stop)?;
            let report = ldoms_vnet::bench([third, fourth], 64, MEASURING_TIME, stop)?;
            show(
                "frames",
                format!("{:.0} of 64 bytes received each second", report.received_per_second()),
            )
        },
    )
}

fn converse([near, far]: [ClientConfig; 2], stop: &Stop) -> anyhow::Result<()> {
    let (ours, theirs): (HostAddress, HostAddress) =
        ("192.0.2.1/24".parse()?, "192.0.2.2/24".parse()?);
    let (connected, wait) = std::sync::mpsc::channel();
    let answer = move |done: &Stop| {
        let mut guest = Guest::connect(far, theirs, done)?;
        let _ = connected.send(());
        guest.serve()
    };
    beside(answer, || {
        wait.recv()?;
        let (mut guest, target) = (Guest::connect(near, ours, stop)?, theirs.ip());
        show("negotiated", guest.agreement().to_string())?;
        let mut best = Duration::MAX;
        for _ in 0..PINGS {
            best = best.min(guest.ping(target, 56, PING_PATIENCE)?.context("a ping was lost")?);
        }
        show(
            "ping",
            format!(
                "{PINGS} of {PINGS} answered by {target}, the fastest in {} us",
                best.as_micros()
            ),
        )?;
        let rate = guest.echo(target, TCP_MIB << 20)?.bits_per_second() / 1e6;
        show("TCP echo", format!("{TCP_MIB} MiB each way at {rate:.0} Mbit/s, verified"))
    })
}

/// Runs `service` on a thread for as long as `work` takes.
fn beside(
    service: impl FnOnce(&Stop) -> Result<(), ldoms_vnet::Error> + Send,
    work: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let done = Stop::new()?;
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| service(&done));
        let result = work();
        done.request();
        thread.join().map_err(|_| anyhow!("a thread has panicked"))??;
        result
    })
}
