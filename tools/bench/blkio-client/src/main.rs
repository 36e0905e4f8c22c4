//! Random reads or writes on a vhost-user-blk socket, with a polling queue. Prints the IOPS.
//!
//! Usage: `blkio-client SOCKET read|write BLOCK_SIZE DEPTH SECONDS IMAGE`

use std::error::Error;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use blkio::{Blkio, Blkioq, ReqFlags};

const REQUESTS_PER_SAMPLE: u64 = 8192;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [socket, op, len, depth, seconds, image] = &arguments[..] else {
        return Err("expected SOCKET read|write BLOCK_SIZE DEPTH SECONDS IMAGE".into());
    };
    let (len, depth): (usize, usize) = (len.parse()?, depth.parse()?);
    let (time, image) = (Duration::from_secs_f64(seconds.parse()?), File::open(image)?);

    let mut device = Blkio::new("virtio-blk-vhost-user")?;
    device.set_str("path", socket)?;
    device.connect()?;
    device.set_i32("num-queues", 0)?;
    device.set_i32("num-poll-queues", 1)?;
    let mut queue = device.start()?.poll_queues.pop().ok_or("no queue")?;
    let memory = device.alloc_mem_region(len * depth)?;
    device.map_mem_region(&memory)?;
    let buffer = |slot: usize| (memory.addr + slot * len) as *mut u8;
    // SAFETY: the region is ours, that long, and not yet in use.
    unsafe { buffer(0).write_bytes(0xa5, len * depth) };

    let (blocks, mut random) =
        (device.get_u64("capacity")? / len as u64, u64::from(std::process::id()) << 32 | 1);
    let mut submit = |queue: &mut Blkioq, slot: usize| {
        random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let offset = (((random >> 32) * blocks) >> 32) * len as u64;
        if op == "read" {
            queue.read(offset, buffer(slot), len, slot, ReqFlags::empty());
        } else {
            queue.write(offset, buffer(slot), len, slot, ReqFlags::empty());
        }
        offset
    };

    let (start, mut completed, mut in_flight) = (Instant::now(), 0, depth);
    let mut offsets: Vec<u64> = (0..depth).map(|slot| submit(&mut queue, slot)).collect();
    let mut completions: Vec<_> = (0..depth).map(|_| MaybeUninit::uninit()).collect();
    while in_flight > 0 {
        let count = queue.do_io(&mut completions, 1, None, None)?;
        let running = start.elapsed() < time;
        for completion in &completions[..count] {
            // SAFETY: `do_io` has filled that many.
            let blkio::Completion { user_data: slot, ret, .. } =
                *unsafe { completion.assume_init_ref() };
            assert_eq!(ret, 0, "a request failed");
            if completed % REQUESTS_PER_SAMPLE == 0 {
                let mut stored = vec![0; len];
                image.read_exact_at(&mut stored, offsets[slot])?;
                // SAFETY: the slot's request has ended, so the server leaves its buffer alone.
                let moved = unsafe { std::slice::from_raw_parts(buffer(slot), len) };
                assert!(stored == moved, "the image has other bytes");
            }
            completed += 1;
            if running {
                offsets[slot] = submit(&mut queue, slot);
            } else {
                in_flight -= 1;
            }
        }
    }
    println!("{:.0}", completed as f64 / start.elapsed().as_secs_f64());
    Ok(())
}
