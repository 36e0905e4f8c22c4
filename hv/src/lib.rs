//! The sun4v LDC hypercalls.

#![cfg_attr(not(feature = "std"), no_std)]

mod region;
#[cfg(feature = "std")]
mod shared;

pub use region::{OutOfBounds, Region, Word};
#[cfg(feature = "std")]
pub use shared::SharedRegion;
