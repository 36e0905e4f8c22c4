//! Kills the server or the client at random moments, under writes that can be told apart.
//!
//! Every word of a block holds the number of the write that made it, and numbers only grow. The
//! client notes each ACK in a journal. So a word below the journal's is an acknowledged write that
//! was lost, or that an older one has overwritten. `tools/rigs/faults` raises `LDOMS_KILLS`.

mod common;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use common::{Folder, Random, Running, effort};
use ldoms_vdisk::{BlockingDisk, Buffers, Disk, Request};
use ldoms_vio::mock::eventually;

const BLOCKS: u64 = 32;
const BLOCK_LEN: usize = 16 << 10;
const DEPTH: usize = 16;

fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes)
}

#[test]
#[ignore = "the client's part, which the other test runs as a process"]
fn write_until_killed() {
    let Ok(life) = std::env::var("LDOMS_WRITER") else { return };
    let journal = File::options().write(true).open("journal").unwrap();
    let mut disk =
        BlockingDisk::new(Disk::open("ldc:disk,wait,timeout=120", &Default::default()).unwrap())
            .unwrap();
    let (mut random, mut free) = (Random::seeded(), Vec::from_iter(0..BLOCKS));
    for number in life.parse::<u64>().unwrap() << 32.. {
        let block = free.swap_remove(random.below(free.len() as u64) as usize);
        let data = Buffers::copy_of(&number.to_le_bytes().repeat(BLOCK_LEN / 8)).unwrap();
        disk.disk().submit(Request::write(number * BLOCKS + block, block * BLOCK_LEN as u64, data));
        if free.len() + DEPTH == BLOCKS as usize {
            let done = disk.wait().unwrap().unwrap();
            done.result.unwrap();
            let (number, block) = (done.tag / BLOCKS, done.tag % BLOCKS);
            journal.write_all_at(&number.to_le_bytes(), block * 8).unwrap();
            free.push(block);
        }
    }
}

fn start_writer(folder: &Folder, life: u64) -> Running {
    // Under QEMU, `current_exe` is a file that the host cannot run, and this is its launcher.
    let program = std::path::absolute(std::env::args_os().next().unwrap()).unwrap();
    let mut command = Command::new(program);
    command.args(["--ignored", "--nocapture"]).env("LDOMS_WRITER", life.to_string());
    Running::new(command.current_dir(&folder.0).stdin(Stdio::null()))
}

/// Checks the image against the journal, and gives the newest write in that.
fn verify(folder: &Folder) -> u64 {
    // Two readings that agree are not torn.
    let journal = eventually(|| {
        Some(folder.read("journal")).filter(|first| *first == folder.read("journal"))
    });
    for (block, (acknowledged, stored)) in
        words(&journal).zip(folder.read("image").chunks(BLOCK_LEN)).enumerate()
    {
        let oldest = words(stored).min().unwrap();
        assert!(
            oldest >= acknowledged,
            "block {block} has write {oldest:#x}, after {acknowledged:#x} was acknowledged"
        );
    }
    words(&journal).max().unwrap()
}

#[test]
fn no_acknowledged_write_is_lost_or_overtaken() {
    let (folder, mut random) = (Folder::new(), Random::seeded());
    folder.write("image", vec![0; BLOCKS as usize * BLOCK_LEN]);
    folder.write("journal", [0; BLOCKS as usize * 8]);
    let start_server = |engine| folder.start(&format!("vds --listen disk image --engine {engine}"));
    let (mut server, mut writer) = (start_server("auto"), start_writer(&folder, 1));
    for life in 2..2 + effort("LDOMS_KILLS", 8) {
        let before = verify(&folder);
        eventually(|| {
            assert!(writer.process.try_wait().unwrap().is_none(), "{:#?}", writer.rest_of_log());
            // More than were in flight, so the present server has served the present client.
            (verify(&folder) > before + 2 * DEPTH as u64).then_some(())
        });
        std::thread::sleep(Duration::from_micros(random.below(20_000)));
        // The successor starts at once, while the kernel may still be ending the last one's writes.
        if random.below(2) == 0 {
            server.process.kill().unwrap();
            server = start_server(["auto", "pool"][random.below(2) as usize]);
        } else {
            writer.process.kill().unwrap();
            writer = start_writer(&folder, life);
        }
    }
    drop(writer);
    server.terminate();
    verify(&folder);
}
