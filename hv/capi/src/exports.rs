//! The functions of `ldoms_channel.h`. Naming a symbol and reading C's arguments is unsafe.
//!
//! Pointers that the header requires to be valid arrive as references.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::error::Error;
use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;

use ldoms_hv::emulation::Listener;
use ldoms_hv::{Direction, Hypercalls, QueueState, Status, Table};
use nix::errno::Errno;
use nix::libc;

use crate::channel::{Channel, Source, c_text};

/// An emulated endpoint's only channel id.
const ID: u64 = 0;

type Out<'a> = &'a mut MaybeUninit<u64>;

/// `struct ldoms_memory`.
#[repr(C)]
pub(crate) struct Memory {
    pub(crate) memfd: c_int,
    pub(crate) base: u64,
    pub(crate) size: u64,
}

thread_local! {
    static OPEN_ERROR: RefCell<CString> = RefCell::default();
}

/// # Safety
/// `path` is a C string.
unsafe fn open(
    path: *const c_char,
    memory: &Memory,
    source: impl FnOnce(&Path) -> Result<Source, Box<dyn Error>>,
) -> Option<Box<Channel>> {
    // SAFETY: the caller's promise.
    let path = Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes()));
    let channel = duplicate(memory.memfd)
        .and_then(|memfd| Channel::open(source(path)?, memfd, memory.base, memory.size));
    channel.map(Box::new).map_err(|why| OPEN_ERROR.set(c_text(why))).ok()
}

fn duplicate(memfd: c_int) -> Result<OwnedFd, Box<dyn Error>> {
    // SAFETY: the call touches no memory, and fails if the number is no descriptor.
    let copy = Errno::result(unsafe { libc::fcntl(memfd, libc::F_DUPFD_CLOEXEC, 0) })
        .map_err(|cause| format!("cannot use descriptor {memfd} as the memfd: {}", cause.desc()))?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn ldoms_channel_connect(
    path: *const c_char,
    memory: &Memory,
) -> Option<Box<Channel>> {
    // SAFETY: the header asks for a C string.
    unsafe { open(path, memory, |path| Ok(Source::dial(path)?)) }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn ldoms_channel_listen(
    path: *const c_char,
    mode: u32,
    memory: &Memory,
) -> Option<Box<Channel>> {
    // SAFETY: the header asks for a C string.
    unsafe { open(path, memory, |path| Ok(Source::Listen(Listener::bind(path, mode)?))) }
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn ldoms_open_error() -> *const c_char {
    OPEN_ERROR.with_borrow(|why| why.as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn ldoms_channel_close(channel: Option<Box<Channel>>) {
    drop(channel);
}

#[unsafe(no_mangle)]
extern "C" fn ldoms_channel_fd(channel: &Channel) -> c_int {
    channel.descriptor().as_raw_fd()
}

#[unsafe(no_mangle)]
extern "C" fn ldoms_channel_poll(channel: &mut Channel) -> bool {
    channel.poll()
}

#[unsafe(no_mangle)]
extern "C" fn ldoms_channel_why_down(channel: &Channel) -> *const c_char {
    channel.why_down().map_or(ptr::null(), CStr::as_ptr)
}

#[unsafe(no_mangle)]
extern "C" fn ldoms_mapped(channel: &Channel, address: u64, len: u64) -> *mut u8 {
    let bytes = len.try_into().ok().and_then(|len| channel.endpoint.mapped(address, len).ok());
    bytes.map_or(ptr::null_mut(), |bytes| bytes.as_ptr())
}

/// Defines hypercalls as `name(arguments) -> (results) = what gives the results`.
macro_rules! hypercalls {
    ($endpoint:ident; $($name:ident($($argument:ident),*) -> ($($result:ident),*) = $call:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(channel: &mut Channel, $($argument: u64,)* $($result: Out<'_>,)*) -> u64 {
            let $endpoint = &mut channel.endpoint;
            answer($call, [$($result),*])
        }
    )*};
}

hypercalls! {
    hv;
    ldoms_set_version(group, major, minor) -> (granted) =
        hv.set_version(group, major, minor).map(|granted| [granted]);
    ldoms_tx_qconf(base, entries) -> () = hv.tx_qconf(ID, base, entries).map(nothing);
    ldoms_tx_qinfo() -> (base, entries) = hv.tx_qinfo(ID).map(table);
    ldoms_tx_get_state() -> (head, tail, state) = hv.tx_get_state(ID).map(queue);
    ldoms_tx_set_qtail(tail) -> () = hv.tx_set_qtail(ID, tail).map(nothing);
    ldoms_rx_qconf(base, entries) -> () = hv.rx_qconf(ID, base, entries).map(nothing);
    ldoms_rx_qinfo() -> (base, entries) = hv.rx_qinfo(ID).map(table);
    ldoms_rx_get_state() -> (head, tail, state) = hv.rx_get_state(ID).map(queue);
    ldoms_rx_set_qhead(head) -> () = hv.rx_set_qhead(ID, head).map(nothing);
    ldoms_set_map_table(base, entries) -> () = hv.set_map_table(ID, base, entries).map(nothing);
    ldoms_get_map_table() -> (base, entries) = hv.get_map_table(ID).map(table);
    ldoms_copy(direction, cookie, local, len) -> (copied) =
        hv.copy(ID, Direction(direction), cookie, local, len).map(|copied| [copied]);
    ldoms_mapin(cookie) -> (address, rights) =
        hv.mapin(ID, cookie).map(|page| [page.address, page.rights.bits().into()]);
    ldoms_unmap(address) -> () = hv.unmap(address).map(nothing);
    ldoms_revoke(cookie, revocation) -> () = hv.revoke(ID, cookie, revocation).map(nothing);
}

fn answer<const N: usize>(outcome: Result<[u64; N], Status>, results: [Out<'_>; N]) -> u64 {
    match outcome {
        Ok(values) => {
            for (result, value) in results.into_iter().zip(values) {
                result.write(value);
            }
            0
        }
        Err(status) => status.0,
    }
}

fn nothing((): ()) -> [u64; 0] {
    []
}

fn table(table: Table) -> [u64; 2] {
    [table.base, table.entries]
}

fn queue(state: QueueState) -> [u64; 3] {
    [state.head, state.tail, state.channel as u64]
}
