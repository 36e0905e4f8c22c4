//! The hypervisor itself, through `ta 0x80` and `ta 0xff`, which only assembly can issue.
#![allow(unsafe_code)]

use crate::Status;
use crate::numbered::{Numbered, Results, outcome};

const SET_VERSION: u64 = 0x00;
const GET_VERSION: u64 = 0x03;
const MACH_DESC: u64 = 0x01;
const CONS_PUTCHAR: u64 = 0x61;

type Stub = unsafe extern "C" fn(function: u64, registers: &mut [u64; 5]) -> u64;

unsafe extern "C" {
    fn ldoms_hv_fast_trap(function: u64, registers: &mut [u64; 5]) -> u64;
    fn ldoms_hv_core_trap(function: u64, registers: &mut [u64; 5]) -> u64;
}

/// The provider of [`Hypercalls`](crate::Hypercalls) for kernels, boot loaders and standalone guests.
#[derive(Debug, Clone)]
pub struct Trap(());

impl Trap {
    /// The API group to negotiate, as version 1, before the machine description or the console.
    pub const CORE_GROUP: u64 = 0x001;

    /// Gives access to the hypervisor.
    ///
    /// # Safety
    /// The code must run in privileged mode on sun4v. The hypervisor and the peer write to the real
    /// addresses that calls and map tables name, so each of those must be memory that is reached
    /// only through a [`Region`](crate::Region) for as long as they can.
    pub const unsafe fn new() -> Self {
        Self(())
    }

    /// The major and minor version of `group` that are in use; major 0 if it is off.
    pub fn get_version(&self, group: u64) -> Result<(u64, u64), Status> {
        let (status, registers) = self.trap(ldoms_hv_core_trap, GET_VERSION, [group, 0, 0, 0, 0]);
        outcome(status, registers).map(|[major, minor, _]| (major, minor))
    }

    /// The size of buffer that [`mach_desc`](Self::mach_desc) needs.
    pub fn mach_desc_size(&self) -> Result<u64, Status> {
        match self.trap(ldoms_hv_fast_trap, MACH_DESC, [0; 5]) {
            (status, [size, ..]) if status == 0 || Status(status) == Status::EINVAL => Ok(size),
            (status, _) => Err(Status(status)),
        }
    }

    /// Copies the [machine description](crate::md) to real address `buffer`, a multiple of 16, and
    /// gives its size. `EINVAL` means that `len` is too small.
    pub fn mach_desc(&self, buffer: u64, len: u64) -> Result<u64, Status> {
        self.call(MACH_DESC, [buffer, len, 0, 0, 0]).map(|[size, ..]| size)
    }

    /// Writes a byte to the console. `EWOULDBLOCK` means that the console is behind.
    pub fn cons_putchar(&self, byte: u8) -> Result<(), Status> {
        self.call(CONS_PUTCHAR, [byte.into(), 0, 0, 0, 0]).map(drop)
    }

    fn trap(&self, stub: Stub, function: u64, mut registers: [u64; 5]) -> (u64, [u64; 5]) {
        // SAFETY: whoever made `self` vouched for the privilege and for every real address.
        let status = unsafe { stub(function, &mut registers) };
        (status, registers)
    }
}

impl Numbered for Trap {
    fn negotiate(&mut self, group: u64, major: u64, minor: u64) -> Result<u64, Status> {
        let arguments = [group, major, minor, 0, 0];
        let (status, registers) = self.trap(ldoms_hv_core_trap, SET_VERSION, arguments);
        outcome(status, registers).map(|[granted, ..]| granted)
    }

    fn call(&self, function: u64, arguments: [u64; 5]) -> Result<Results, Status> {
        let (status, registers) = self.trap(ldoms_hv_fast_trap, function, arguments);
        outcome(status, registers)
    }
}
