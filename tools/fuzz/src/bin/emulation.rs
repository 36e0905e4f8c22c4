//! An emulated endpoint, under a peer that sends any set-up messages and descriptors, and then
//! writes anything to its control page and its memory.
#![no_main]

use std::fs::File;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

use ldoms_fuzz::{Input, script, step, steps};
use ldoms_hv::emulation::Emulated;
use ldoms_hv::{Direction, Endpoint, Hypercalls, LDC_GROUP, PAGE_SIZE, Rights, SharedRegion, Wake};
use rustix::net::{
    AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
    sendmsg, socketpair,
};

ldoms_fuzz::target!();

/// Sends a message: 3 bytes that each choose a descriptor or none, then its bytes.
const MESSAGE: u8 = 0;
/// These two write: 2 bytes of offset, then the data.
const CONTROL: u8 = 1;
const MEMORY: u8 = 2;
const QUEUES: u8 = 3;
/// Reaches for the peer's memory: a cookie, and 2 bytes of length.
const ACCESS: u8 = 4;

const ENTRIES: u64 = 8;
const PAGE: u64 = PAGE_SIZE as u64;

/// Large enough, but not sealed.
static PLAIN_FILE: LazyLock<File> = LazyLock::new(|| {
    let file = tempfile::tempfile().unwrap();
    file.set_len(8 * PAGE).unwrap();
    file
});

fn run(data: &[u8]) -> bool {
    let (ours, theirs) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::NONBLOCK, None)
            .unwrap();
    let (memory, memory_file) = SharedRegion::sealed(8 * PAGE_SIZE).unwrap();
    let (control, control_file) = SharedRegion::sealed(PAGE_SIZE).unwrap();
    let files =
        [None, Some(memory_file.as_fd()), Some(control_file.as_fd()), Some(PLAIN_FILE.as_fd())];

    // Our pages: the two queues, one for copies, and one that nothing may touch.
    let mut end = Emulated::on_socket(ours, 4 * PAGE_SIZE).unwrap();
    let base = end.real_memory().base();
    end.set_version(LDC_GROUP, 1, 0).unwrap();
    end.tx_qconf(0, base, ENTRIES).unwrap();
    end.rx_qconf(0, base + PAGE, ENTRIES).unwrap();

    let (mut has_hung_up, mut got_packets, mut got_memory) = (false, false, false);
    for mut step in steps(data).1 {
        match step.byte() % 7 {
            MESSAGE => {
                send(&theirs, &[(); 3].map(|()| step.pick(&files)), step.0);
                let is_over = end.take_wakeups().is_err();
                assert!(is_over || !has_hung_up, "a hang-up is for good");
                has_hung_up = is_over;
            }
            CONTROL => _ = control.write(step.short(), step.0),
            MEMORY => _ = memory.write(step.short(), step.0),
            QUEUES => got_packets |= work_queues(&mut end, step),
            ACCESS => got_memory |= access(&mut end, step),
            5 => _ = (end.arm(Wake::from_bits_truncate(step.byte())), end.claim(step.long())),
            _ if step.flag() => end.tx_qconf(0, base, ENTRIES).unwrap(),
            _ => end.rx_qconf(0, base + PAGE, ENTRIES).unwrap(),
        }
    }
    let spare = end.real_memory().at(base + 3 * PAGE, PAGE).unwrap().get::<[u8; PAGE_SIZE]>(0);
    assert!(spare.unwrap() == [0; PAGE_SIZE], "a page outside the queues was written");
    got_packets && got_memory
}

fn send(socket: &OwnedFd, files: &[Option<BorrowedFd>], bytes: &[u8]) {
    let (mut space, files) =
        ([MaybeUninit::uninit(); 64], Vec::from_iter(files.iter().flatten().copied()));
    let mut rights = SendAncillaryBuffer::new(&mut space);
    assert!(files.is_empty() || rights.push(SendAncillaryMessage::ScmRights(&files)));
    let _ = sendmsg(socket, &[IoSlice::new(bytes)], &mut rights, SendFlags::NOSIGNAL);
}

/// Takes what has come and sends a few packets. Says whether any had come.
fn work_queues(end: &mut Emulated, mut step: Input) -> bool {
    let (Ok(rx), Ok(tx)) = (end.rx_get_state(0), end.tx_get_state(0)) else { return false };
    for offset in [rx.head, rx.tail, tx.head, tx.tail] {
        assert!(offset < ENTRIES * 64 && offset.is_multiple_of(64), "a queue's end is at {offset}");
    }
    if step.flag() {
        end.rx_set_qhead(0, rx.tail).unwrap();
    }
    let _ = end.tx_set_qtail(0, (tx.tail + u64::from(step.byte()) * 64) % (ENTRIES * 64));
    rx.head != rx.tail
}

/// Tries each way to the peer's memory, and says whether copying worked.
fn access(end: &mut Emulated, mut step: Input) -> bool {
    let (cookie, len) = (step.long(), step.short());
    if let Ok(window) = end.window(cookie, len, step.pick(&[Rights::MAP_READ, Rights::MAP_WRITE])) {
        assert!(window.len() <= len);
        window.fill(1);
    }
    if let Ok(mapped) = end.mapin(0, cookie)
        && step.flag()
    {
        let page = mapped.address & !(PAGE - 1);
        end.mapped(page, PAGE_SIZE).unwrap().fill(2);
        end.unmap(page).unwrap();
    }
    let (direction, local) =
        (step.pick(&[Direction::IN, Direction::OUT]), end.real_memory().base() + 2 * PAGE);
    let copied = end.copy(0, direction, cookie, local, len as u64);
    copied.inspect(|&copied| assert!(copied <= len as u64)).is_ok()
}

fn seeds() -> Vec<Vec<u8>> {
    let steps = [
        step(MESSAGE, "010200 4c444345 0001 0001 0000000080000000 0000000000010000"),
        // A transmit queue of 8 entries, a receive queue, and a map table of 4 entries.
        step(
            CONTROL,
            "0000 0000000000000002 0000000080000004 0000000000000000 0000000000000001 0000000080002003",
        ),
        step(CONTROL, "0080 0000000000000003"),
        step(MEMORY, "2000 0000000080004630 0000000000000000 0000000080006630 0000000000000000"),
        step(QUEUES, "01 02"),
        step(CONTROL, "0100 0000000000000001"),
        step(CONTROL, "0180 0000000000000103"),
        step(QUEUES, "01 01"),
        step(ACCESS, "0000000000001f00 0200 00 01 00"),
        step(ACCESS, "0000000000002000 0200 01 01 01"),
        step(MESSAGE, "030000 4c444345 0001 0003 0000000000000007 0000000000000000"),
        step(MESSAGE, "000000 00"),
    ];
    vec![script(&[], &steps)]
}
