//! A blkif backend, under a frontend that writes anything to its ring and its pages.
#![no_main]

use ldoms_bridge::xen::fuzzing::DataPath;
use ldoms_fuzz::ring::{self, PUSH, WRITE};
use ldoms_fuzz::{Medium, script, step, steps};

ldoms_fuzz::target!();

fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let medium = Medium::new(&mut settings);
    let (wide, write_cache, persistent) =
        (settings.flag(), settings.flag(), settings.pick(&[0, 2, 64]));
    ring::play(DataPath::block(medium.disk(), wide, write_cache, persistent), 32, &medium, steps)
}

fn seeds() -> Vec<Vec<u8>> {
    let segments = "01000000 00070000 02000000 04070000 03000000 00030000";
    let seed = |wide: bool, persistent| {
        let padding = if wide { "00000000" } else { "" };
        let request = |start: &str, rest: &str| {
            step(PUSH, &format!("{start} {padding} 0100000000000000 0800000000000000 {rest}"))
        };
        let steps = [
            step(WRITE, &format!("0000 {segments}")),
            request("01030000", segments),
            request("00030000", segments),
            request("02010000", segments),
            request("03000000", ""),
            request("05000000", "1000000000000000"),
            request("06000300", "00000000 00000000"),
        ];
        script(&[0, wide.into(), 1, persistent], &steps)
    };
    vec![seed(true, 0), seed(false, 1), seed(true, 2)]
}
