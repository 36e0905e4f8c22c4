//! A sun4v guest with no operating system, which takes the place of OpenBoot.
//!
//! It lists its channels, runs the conformance suite between channels 1 and 2, which the hypervisor
//! must have joined, and prints every answer. `tools/rigs/sun4v/run` builds and boots it.
#![cfg(all(feature = "image", target_arch = "sparc64"))]
#![no_std]
// It runs on bare memory, entered from assembly.
#![allow(unsafe_code)]

use core::fmt::{self, Write};

use ldoms_hv::conformance::{self, MEMORY_SIZE, Side, Subject};
use ldoms_hv::md::Description;
use ldoms_hv::{Hypercalls, LDC_GROUP, Region, Status, Trap};

/// The MMU is off, so these are real addresses too. `image.ld` keeps the image below them.
const DESCRIPTION: u64 = 0x8020_0000;
const DESCRIPTION_CAPACITY: u64 = 2 << 20;
const SUITE_MEMORY: u64 = 0x8040_0000;

// SAFETY: the hypervisor starts the image in privileged mode, and calls name only the areas above.
const HYPERVISOR: Trap = unsafe { Trap::new() };

struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            while HYPERVISOR.cons_putchar(byte) == Err(Status::EWOULDBLOCK) {}
        }
        Ok(())
    }
}

macro_rules! say {
    ($($text:tt)*) => {{
        let _ = write!(Console, "{}\r\n", format_args!($($text)*));
    }};
}

/// Both ends of one channel, in this domain.
struct Loop {
    hypervisor: Trap,
    memory: &'static Region,
}

impl Subject for Loop {
    fn calls(&mut self, side: Side) -> (&mut dyn Hypercalls, u64) {
        (&mut self.hypervisor, if side == Side::A { 1 } else { 2 })
    }

    fn memory(&self, _: Side) -> (u64, &Region) {
        (SUITE_MEMORY, self.memory)
    }
}

fn list_channels() {
    let needed = HYPERVISOR.mach_desc_size().expect("no machine description");
    let size = HYPERVISOR.mach_desc(DESCRIPTION, DESCRIPTION_CAPACITY).expect("mach_desc failed");
    assert_eq!(size, needed);
    // SAFETY: the hypervisor has finished writing these bytes, and nothing else uses them.
    let bytes = unsafe { core::slice::from_raw_parts(DESCRIPTION as *const u8, size as usize) };
    let description = Description::parse(bytes).expect("bad machine description");
    say!("machine description: {size} bytes, {} nodes", description.nodes().count());
    let endpoints = description.nodes().filter(|node| node.name() == "channel-endpoint");
    endpoints.filter_map(|node| node.integer("id")).for_each(|id| say!("channel {id}"));
}

#[unsafe(no_mangle)]
extern "C" fn guest_main() -> ! {
    let mut hypervisor = HYPERVISOR;
    hypervisor.set_version(Trap::CORE_GROUP, 1, 1).expect("no core API");
    say!("");
    list_channels();

    // SAFETY: the guest has this memory, and nothing else uses it.
    let memory = unsafe { Region::from_raw(SUITE_MEMORY as *mut u8, MEMORY_SIZE) };
    memory.fill(0);
    let differences = conformance::run(&mut Loop { hypervisor, memory }, &mut |answer| {
        say!("answer: {}", answer.got);
    });
    say!("LDC version: {:?}", HYPERVISOR.get_version(LDC_GROUP));
    say!("differences: {differences}");
    halt()
}

#[unsafe(no_mangle)]
extern "C" fn unexpected_trap(kind: u64, address: u64) -> ! {
    panic!("trap {kind:#x} at {address:#x}")
}

#[panic_handler]
fn panic(panic: &core::panic::PanicInfo<'_>) -> ! {
    say!("{panic}");
    halt()
}

fn halt() -> ! {
    say!("halted");
    loop {
        core::hint::spin_loop();
    }
}
