//! The emulated LDC hypercalls as a static library for C.
//!
//! `include/ldoms_channel.h` is the interface, and says what callers must promise. This crate adds
//! one thing to [`ldoms_hv::emulation`]: a channel that outlives its peers, as one on hardware does.

mod channel;
mod exports;
#[cfg(test)]
mod tests;
