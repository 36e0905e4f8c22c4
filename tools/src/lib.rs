//! The programs of ldoms-vio.
//!
//! Each module is one program: it reads options and files, calls the libraries and prints the
//! result. The only public item of each is its `main`.

pub mod bridge;
mod cli;
mod daemon;
pub mod trace;
pub mod vdc;
pub mod vds;
pub mod vioctl;
pub mod vnet;
pub mod vsw;
