//! Measures how many frames a switch carries between two clients.

use std::time::{Duration, Instant};

use ldoms_vio::reactor::{Activity, Context, Sleep, Stop};

use crate::driver::{Driver, Face};
use crate::frame::{HEADER_LEN, MIN_FRAME};
use crate::sink::BATCH;
use crate::{Agreement, Client, ClientConfig, Error, Frame, MacAddress, Mode};

/// IEEE 802's first ethertype for experiments.
const ETHERTYPE: u16 = 0x88b5;
/// A frame's payload is its number, then a pattern.
const NUMBER_LEN: usize = size_of::<u64>();
/// Every frame's number and length is checked, and every byte of one in this many.
const SAMPLE: u64 = 256;
/// Frames that stay away for this long have been dropped.
const GIVE_UP: Duration = Duration::from_millis(500);
/// A switch on a busy machine may not have run at all yet, which is no fault of its ports.
const FIRST_FRAME_PATIENCE: Duration = Duration::from_secs(5);

/// The result of [`bench()`], with both directions summed.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct BenchReport {
    /// What the first client agreed with the switch.
    pub agreement: Agreement,
    /// The length of each frame.
    pub frame_size: usize,
    /// Frames sent.
    pub sent: u64,
    /// Frames that arrived, in order.
    pub received: u64,
    /// From the first frame sent to the last one received.
    pub elapsed: Duration,
}

impl BenchReport {
    /// Frames received in a second.
    pub fn received_per_second(&self) -> f64 {
        self.received as f64 / self.elapsed.as_secs_f64()
    }

    /// Their bits.
    pub fn bits_per_second(&self) -> f64 {
        self.received_per_second() * self.frame_size as f64 * 8.0
    }
}

/// Has two clients, on this thread, send each other frames for `duration`.
///
/// Each keeps no more in flight than a switch's port holds, so the rate is one without loss.
pub fn bench(
    clients: [ClientConfig; 2],
    frame_size: usize,
    duration: Duration,
    stop: &Stop,
) -> Result<BenchReport, Error> {
    let [first, second] = clients;
    let pair = Pair {
        clients: [Client::connect(first)?, Client::connect(second)?],
        flows: None,
        sending: true,
    };
    let mut driver = Driver::new(pair, stop)?;
    driver
        .run_until(None, |pair| pair.clients.iter().all(|client| client.agreement().is_some()))?;
    let agreement = driver.face_mut().begin(frame_size)?;

    let start = Instant::now();
    driver.run_until(Some(start + duration), |_| false)?;
    driver.face_mut().sending = false;
    driver.run_until(Some(start + FIRST_FRAME_PATIENCE), |pair| {
        pair.flows.iter().flatten().any(|flow| flow.received > 0)
    })?;
    driver.run_until(None, |pair| pair.flows.iter().flatten().all(|flow| flow.in_flight() == 0))?;

    let flows = || driver.face().flows.iter().flatten();
    let (sent, received) =
        (flows().map(|flow| flow.sent).sum(), flows().map(|flow| flow.received).sum());
    if flows().any(|flow| flow.damaged) {
        return Err(Error::Bench("frames arrived damaged or out of order".into()));
    } else if received == 0 {
        return Err(Error::Bench(
            "no frame arrived; are both ports on one switch and in one VLAN?".into(),
        ));
    }
    let end = flows().filter_map(|flow| flow.last_arrival).max().unwrap_or(start);
    let elapsed = end.saturating_duration_since(start).max(duration);
    Ok(BenchReport { agreement, frame_size, sent, received, elapsed })
}

struct Pair {
    clients: [Client; 2],
    /// What each client sends, once both are connected.
    flows: Option<[Flow; 2]>,
    sending: bool,
}

impl Pair {
    fn begin(&mut self, frame_size: usize) -> Result<Agreement, Error> {
        let agreed =
            self.clients.each_ref().map(|client| *client.agreement().expect("both are connected"));
        let longest = usize::from(agreed[0].mtu().min(agreed[1].mtu()).get()) + HEADER_LEN;
        if !(MIN_FRAME..=longest).contains(&frame_size) {
            let range = format!("{MIN_FRAME} to {longest} bytes");
            return Err(Error::Bench(format!(
                "frames must have {range}; more needs a higher MTU at both ends"
            )));
        }
        let (frames, bytes) = match agreed[0].mode {
            Mode::Dring => (768, 512 << 10),
            Mode::RxDringData => (384, 512 << 10),
            _ => (128, 64 << 10),
        };
        let window = (bytes / frame_size).clamp(1, frames) as u64;
        let [a, b] = self.clients.each_ref().map(Client::address);
        self.flows =
            Some([(a, b), (b, a)].map(|(from, to)| Flow::new(from, to, frame_size, window)));
        Ok(agreed[0])
    }
}

impl Face for Pair {
    fn poll(&mut self, cx: &mut Context) -> Result<Activity, Error> {
        let (mut activity, now) = (Activity::Idle, cx.now());
        for (index, client) in self.clients.iter_mut().enumerate() {
            let Some(flows) = &mut self.flows else {
                activity |= client.poll(cx, |_| {})?;
                continue;
            };
            activity |= flows[index].forget_lost(now);
            if self.sending {
                activity |= flows[index].send(client, now);
            }
            let incoming = &mut flows[1 - index];
            activity |= client.poll(cx, |frame| incoming.receive(frame, now))?;
        }
        Ok(activity)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let give_up = self.flows.iter().flatten().filter_map(Flow::give_up_at).min();
        self.clients
            .iter_mut()
            .fold(give_up.into(), |sleep: Sleep, client| sleep.min(client.arm(cx)))
    }
}

/// One direction.
struct Flow {
    source: MacAddress,
    frame: Vec<u8>,
    copy: Vec<u8>,
    window: u64,
    sent: u64,
    received: u64,
    /// Frames with lower numbers have arrived or are lost.
    settled: u64,
    next_expected: u64,
    damaged: bool,
    last_sent: Option<Instant>,
    last_arrival: Option<Instant>,
}

impl Flow {
    fn new(source: MacAddress, destination: MacAddress, frame_size: usize, window: u64) -> Self {
        let mut frame =
            [&destination.octets()[..], &source.octets(), &ETHERTYPE.to_be_bytes()].concat();
        frame.extend((HEADER_LEN..frame_size).map(|index| (index % 251) as u8));
        Self {
            source,
            frame,
            copy: Vec::new(),
            window,
            sent: 0,
            received: 0,
            settled: 0,
            next_expected: 0,
            damaged: false,
            last_sent: None,
            last_arrival: None,
        }
    }

    fn in_flight(&self) -> u64 {
        self.sent.saturating_sub(self.settled)
    }

    fn send(&mut self, client: &mut Client, now: Instant) -> Activity {
        let room = (self.window - self.in_flight()).min(BATCH as u64);
        if room == 0 || !client.has_room() {
            return Activity::Idle;
        }
        for _ in 0..room {
            self.frame[HEADER_LEN..][..NUMBER_LEN].copy_from_slice(&self.sent.to_be_bytes());
            if Frame::new(&mut self.frame).and_then(|frame| client.send(&frame)).is_err() {
                break;
            }
            self.sent += 1;
        }
        self.last_sent = Some(now);
        Activity::Busy
    }

    #[inline]
    fn receive(&mut self, frame: &Frame<'_>, now: Instant) {
        if frame.source() != self.source || frame.ethertype() != ETHERTYPE {
            return;
        }
        let number = frame.payload().get(0).map_or(u64::MAX, u64::from_be);
        if frame.len() != self.frame.len() || !(self.next_expected..self.sent).contains(&number) {
            self.damaged = true;
            return;
        }
        if number.is_multiple_of(SAMPLE) {
            frame.copy_to(&mut self.copy);
            self.damaged |=
                self.copy[HEADER_LEN + NUMBER_LEN..] != self.frame[HEADER_LEN + NUMBER_LEN..];
        }
        self.next_expected = number + 1;
        self.settled = self.settled.max(self.next_expected);
        self.received += 1;
        self.last_arrival = Some(now);
    }

    fn give_up_at(&self) -> Option<Instant> {
        self.last_sent
            .max(self.last_arrival)
            .filter(|_| self.in_flight() > 0)
            .map(|time| time + GIVE_UP)
    }

    fn forget_lost(&mut self, now: Instant) -> Activity {
        let lost = self.give_up_at().is_some_and(|time| now >= time);
        if lost {
            self.settled = self.sent;
        }
        Activity::busy_if(lost)
    }
}
