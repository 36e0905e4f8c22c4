//! The vDisk client, under a server that distorts its answers and writes anything to the
//! client's memory.
#![no_main]

use std::time::Duration;

use ldoms_fuzz::{Input, Peer, User, fresh_path, script, settle, step, steps};
use ldoms_hv::emulation::Listener;
use ldoms_vdisk::{Client, ClientOptions, Options, TransferMode};

ldoms_fuzz::target!();

/// Finishes the oldest request: 4 bytes of status, 8 that distort its size, 2 of offset in its
/// buffer, and the data to put there.
const ANSWER: u8 = 6;
/// The client's user makes a request.
const SUBMIT: u8 = 7;
/// Waits until a client that has hung up dials again. That takes real time, so it is done once.
const AWAIT_REDIAL: u8 = 8;

struct Server {
    listener: Listener,
    peer: Option<Peer>,
    has_waited: bool,
}

impl Server {
    fn poll(&mut self) -> bool {
        if let Some(guest) = self.listener.accept().unwrap() {
            self.peer = Some(Peer::accept(guest));
        }
        self.peer.as_mut().is_some_and(Peer::poll)
    }

    fn play(&mut self, kind: u8, step: Input) {
        match (kind, &mut self.peer) {
            (AWAIT_REDIAL, _) if !std::mem::replace(&mut self.has_waited, true) => {
                std::thread::sleep(Duration::from_millis(11));
            }
            (ANSWER, Some(peer)) => answer(peer, step),
            (..ANSWER, Some(peer)) => peer.play(kind, step),
            _ => {}
        }
    }
}

fn answer(peer: &mut Peer, mut step: Input) {
    // The client exports its ring after 16 MiB of buffers.
    const RING: u64 = 16 << 20;
    let Some(mut ack) = peer.acknowledgement().filter(|ack| ack[0] == 2) else { return };
    let mut finish = |request: &mut [u8]| {
        request[12..16].copy_from_slice(&step.array::<4>());
        Input(step.take(8)).distort(&mut request[24..32]);
        peer.write_theirs(Input(&request[40..]).long().wrapping_add(step.short() as u64), step.0);
    };
    if ack[3] == 0x41 {
        finish(&mut ack[24..]);
    } else {
        let (address, mut descriptor) = (RING + 64 * u64::from(ack[27]), [0; 64]);
        peer.read_theirs(address, &mut descriptor);
        finish(&mut descriptor[8..]);
        descriptor[0] = 4;
        peer.write_theirs(address, &descriptor);
    }
    peer.send(&ack);
}

fn run(data: &[u8]) -> bool {
    let (mut settings, mut steps) = steps(data);
    let (path, mut options) = (fresh_path(), ClientOptions::default());
    options.mode = settings.pick(&[TransferMode::Ring, TransferMode::InBand]);
    options.write_cache = settings.pick(&[None, Some(false), Some(true)]);
    options.failover.extend(settings.flag().then(|| path.clone()));
    let mut server =
        Server { listener: Listener::bind(&path, 0o600).unwrap(), peer: None, has_waited: false };

    let mut idle = 0;
    let client = Client::connect_in_turns(&path, &options, || {
        idle = if server.poll() { 0 } else { idle + 1 };
        idle < 2 || {
            idle = 0;
            steps.next().map(|mut step| server.play(step.byte() % 9, step)).is_some()
        }
    });
    let Some(Ok(disk)) = client.map(|client| client.into_disk(&Options::default())) else {
        return false;
    };

    let mut user = User::new(disk);
    for mut step in steps {
        match step.byte() % 9 {
            SUBMIT => user.submit(step),
            kind => server.play(kind, step),
        }
        settle(16, || user.poll() | server.poll());
    }
    user.successes() >= 2
}

fn seeds() -> Vec<Vec<u8>> {
    let answer = |offset: u16, data: &str| step(ANSWER, &format!("{:024x} {offset:04x} {data}", 0));
    let seed = |(mode, has_scsi): (u8, bool)| {
        let (operations, blocks) = if has_scsi { (0x3fffe, 2048) } else { (0x3fbfe, 0) };
        let attributes = format!("{:016x} 00020100 00000000 {operations:016x} {blocks:016x}", 0);
        let mut opening = vec![step(Peer::ECHO, ""), step(Peer::ECHO, &attributes)];
        opening.extend((mode == 0).then(|| step(Peer::ECHO, &format!("{:032x}", 1))));
        opening.push(step(Peer::ECHO, ""));
        opening.extend(match has_scsi {
            // A serial number; a capacity that allows UNMAP; the write cache.
            true => [answer(152, "00800001 31"), answer(174, "80"), answer(0, "00000001")],
            // The capacity; a device id; the write cache.
            false => [
                answer(0, "00000200 00000000 0000000000000800"),
                answer(0, "0000 0003 00000001 31"),
                answer(0, "00000000"),
            ],
        });
        let requests =
            (0..6).flat_map(|kind| [step(SUBMIT, &format!("{kind:02x} 0001 02")), answer(0, "")]);
        let refusal =
            [step(SUBMIT, "01 0001 02"), step(Peer::ECHO, "0006"), step(AWAIT_REDIAL, "")];
        let ending =
            if has_scsi { vec![] } else { [&refusal[..], &opening, &[answer(0, "")]].concat() };
        script(&[mode], &[opening, requests.collect(), ending].concat())
    };
    [(0, true), (0, false), (1, true), (1, false)].map(seed).into()
}
