//! What the fuzz targets share. Each target is a file in `src/bin`, with two functions:
//!
//! - `seeds` makes valid inputs, which take the fuzzer past handshakes and checksums;
//! - `run` plays one input, asserts what must hold, and says whether it reached the data path.

pub mod commands;
mod input;
mod medium;
mod peer;
pub mod ring;
mod user;

use std::path::PathBuf;

pub use input::{Input, script, step, steps};
pub use medium::Medium;
pub use peer::Peer;
pub use user::User;

/// Makes a fuzz target of the `run` and `seeds` beside it.
#[macro_export]
macro_rules! target {
    () => {
        libfuzzer_sys::fuzz_target!(init: $crate::sow(seeds(), run), |data: &[u8]| {
            run(data);
        });
    };
}

/// Writes the seeds to the folder that `FUZZ_CORPUS` names. One that no longer reaches the data
/// path is an error: the target would go on running, and test little.
pub fn sow(seeds: Vec<Vec<u8>>, run: fn(&[u8]) -> bool) {
    let Some(corpus) = std::env::var_os("FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
        assert!(run(seed), "seed {number} does not reach the data path");
    }
}

/// Calls `turn` until it has twice said that nothing happened, and says whether that came about.
pub fn settle(limit: usize, mut turn: impl FnMut() -> bool) -> bool {
    let mut idle = 0;
    (0..limit).any(|_| {
        idle = if turn() { 0 } else { idle + 1 };
        idle == 2
    })
}

/// A path that no earlier run has had, in this process's folder. libFuzzer exits without
/// destructors, so `tools/fuzz/run` sets `TMPDIR` and removes the folder.
pub fn fresh_path() -> PathBuf {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
    static COUNT: AtomicU64 = AtomicU64::new(0);
    FOLDER.path().join(format!("{:010}", COUNT.fetch_add(1, Ordering::Relaxed)))
}
