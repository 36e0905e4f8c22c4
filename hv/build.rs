//! Assembles the trap instructions, where they are wanted and can exist.

fn main() {
    println!("cargo::rerun-if-changed=src/trap/stubs.S");
    #[cfg(feature = "trap")]
    if std::env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "sparc64") {
        cc::Build::new().file("src/trap/stubs.S").compile("ldoms_hv_traps");
    }
}
