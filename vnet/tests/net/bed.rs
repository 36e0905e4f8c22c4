//! A switch and its clients, each on a thread whose loop really sleeps: a lost wake-up is a hang.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ldoms_vio::mock::eventually;
use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Remote, Sleep, Stop, Task};
use ldoms_vnet::{
    Agreement, Client, ClientConfig, Error, Frame, MacAddress, PortConfig, PortStatus, Protocol,
    Switch, SwitchConfig,
};
use tempfile::TempDir;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
/// The switch's address, unless a test gives it another.
pub(crate) const SWITCH: MacAddress = mac(0xff);

/// 02:00:00:00:00:`number`.
pub(crate) const fn mac(number: u8) -> MacAddress {
    MacAddress::new([2, 0, 0, 0, 0, number])
}

pub(crate) fn protocol(minor: u16) -> Protocol {
    Protocol::new(minor).unwrap()
}

/// A frame of `len` bytes and type 0x88b5, whose content differs with `seed`.
pub(crate) fn frame(to: MacAddress, from: MacAddress, len: usize, seed: usize) -> Vec<u8> {
    let mut frame = [&to.octets()[..], &from.octets(), &[0x88, 0xb5]].concat();
    frame.extend((seed as u32).to_be_bytes());
    // Copied, since making each byte takes minutes under QEMU.
    static PERIOD: LazyLock<Vec<u8>> = LazyLock::new(|| (1..=251).collect());
    let filler = PERIOD.repeat(len / 251 + 2);
    frame.extend_from_slice(&filler[seed % 251..][frame.len().min(len)..len]);
    frame
}

/// `frame` with one more 802.1Q tag, outermost.
pub(crate) fn tagged(frame: &[u8], vlan: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0x00], &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// A thread that is stopped and joined on drop.
struct Worker(Stop, Option<JoinHandle<()>>);

impl Worker {
    fn spawn(work: impl FnOnce(&Stop) + Send + 'static) -> Self {
        let stop = Stop::new().unwrap();
        Self(stop.clone(), Some(std::thread::spawn(move || work(&stop))))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.request();
        let ended_well = self.1.take().unwrap().join().is_ok();
        assert!(ended_well || std::thread::panicking());
    }
}

pub(crate) struct Bed {
    worker: Option<Worker>,
    pub(crate) switch: Remote<Switch>,
    folder: TempDir,
    ports: AtomicU32,
}

impl Bed {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(adjust: impl FnOnce(&mut SwitchConfig)) -> Self {
        let (worker, switch) = start_switch(adjust);
        let (folder, ports) = (tempfile::tempdir().unwrap(), AtomicU32::new(0));
        Self { worker: Some(worker), switch, folder, ports }
    }

    /// Ends the switch, and starts one with no port. Its ports get the same paths in turn.
    pub(crate) fn restart(&mut self) {
        self.worker = None;
        let (worker, switch) = start_switch(|_| {});
        (self.worker, self.switch, self.ports) = (Some(worker), switch, AtomicU32::new(0));
    }

    /// A path that nothing has yet.
    pub(crate) fn path(&self) -> PathBuf {
        self.folder.path().join(self.ports.fetch_add(1, Ordering::Relaxed).to_string())
    }

    pub(crate) fn port(&self) -> PathBuf {
        self.port_with(|_| {})
    }

    pub(crate) fn port_with(&self, adjust: impl FnOnce(&mut PortConfig)) -> PathBuf {
        self.try_port(adjust).unwrap()
    }

    pub(crate) fn try_port(&self, adjust: impl FnOnce(&mut PortConfig)) -> Result<PathBuf, Error> {
        let mut config = PortConfig::new(self.path());
        adjust(&mut config);
        let channel = config.channel.clone();
        self.switch.call(|switch| switch.add_port(config)).unwrap().map(|()| channel)
    }

    pub(crate) fn status(&self, port: &Path) -> PortStatus {
        let port = port.to_owned();
        let find = move |switch: &mut Switch| switch.ports().find(|status| status.channel == port);
        self.switch.call(find).flatten().unwrap()
    }

    #[track_caller]
    pub(crate) fn wait(&self, port: &Path, until: impl Fn(&PortStatus) -> bool) -> PortStatus {
        eventually(|| Some(self.status(port)).filter(&until))
    }

    /// A client with address [`mac`]`(number)`, on a port of its own.
    pub(crate) fn station(&self, number: u8) -> Station {
        self.join(&self.port(), number, |_| {})
    }

    /// Connects a client to `port`, and waits until both ends are up.
    pub(crate) fn join(
        &self,
        port: &Path,
        number: u8,
        adjust: impl FnOnce(&mut ClientConfig),
    ) -> Station {
        let station = Station::start(port, number, adjust);
        station.agreement();
        self.wait(port, |status| status.agreement.is_some_and(|agreed| agreed.peer == mac(number)));
        station
    }
}

fn start_switch(adjust: impl FnOnce(&mut SwitchConfig)) -> (Worker, Remote<Switch>) {
    let mut config = SwitchConfig::default();
    config.address = Some(SWITCH);
    adjust(&mut config);
    let mut switch = Switch::new(config).unwrap();
    let remote = switch.remote();
    (Worker::spawn(move |stop| switch.run(stop).unwrap()), remote)
}

/// A client that a test sends and receives frames through.
pub(crate) struct Station {
    _worker: Worker,
    remote: Remote<Pump>,
    received: mpsc::Receiver<Result<Vec<u8>, Error>>,
    pub(crate) address: MacAddress,
    pub(crate) port: PathBuf,
}

impl Station {
    pub(crate) fn start(port: &Path, number: u8, adjust: impl FnOnce(&mut ClientConfig)) -> Self {
        let mut config = ClientConfig::new(port);
        config.address = mac(number);
        adjust(&mut config);
        let (mut reactor, (sender, received)) = (Reactor::new().unwrap(), mpsc::channel());
        let (client, inbox) = (Client::connect(config).unwrap(), Inbox::new(&mut reactor).unwrap());
        let mut pump = Pump { client, outgoing: VecDeque::new(), received: sender, failed: false };
        let remote = inbox.remote();
        let worker = Worker::spawn(move |stop| {
            reactor.wake_on(stop).unwrap();
            while !stop.is_requested() && !pump.failed {
                reactor.drive(&mut pump, None).unwrap();
                while let Some(call) = inbox.take() {
                    call(&mut pump);
                }
            }
        });
        Self { _worker: worker, remote, received, address: mac(number), port: port.into() }
    }

    pub(crate) fn call<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Client) -> R + Send + 'static,
    ) -> R {
        self.remote.call(|pump| work(&mut pump.client)).expect("the client runs")
    }

    #[track_caller]
    pub(crate) fn wait(&self, until: fn(&mut Client) -> bool) {
        eventually(|| self.call(until).then_some(()));
    }

    #[track_caller]
    pub(crate) fn agreement(&self) -> Agreement {
        eventually(|| self.call(|client| client.agreement().copied()))
    }

    pub(crate) fn send(&self, frame: &[u8]) {
        self.send_all([frame.to_vec()]);
    }

    pub(crate) fn send_all(&self, frames: impl IntoIterator<Item = Vec<u8>>) {
        self.send_paced(frames.into_iter().map(|frame| (Duration::ZERO, frame)).collect());
    }

    /// Sends each frame after its pause.
    pub(crate) fn send_paced(&self, frames: Vec<(Duration, Vec<u8>)>) {
        self.remote.call(|pump| pump.outgoing.extend(frames)).expect("the client runs");
    }

    #[track_caller]
    pub(crate) fn receive(&self) -> Vec<u8> {
        self.received.recv_timeout(PATIENCE).expect("a frame").unwrap()
    }

    /// Why the first handshake failed.
    #[track_caller]
    pub(crate) fn failure(&self) -> String {
        self.received.recv_timeout(PATIENCE).expect("a failure").unwrap_err().to_string()
    }

    /// Sends a frame, and checks that it is the next that `to` gets: so all that this station
    /// sent before has either been received by the test or was not delivered.
    #[track_caller]
    pub(crate) fn reaches(&self, to: &Station) {
        let marker = frame(to.address, self.address, 77, 0xffff);
        self.send(&marker);
        assert_eq!(to.receive(), marker);
    }
}

struct Pump {
    client: Client,
    outgoing: VecDeque<(Duration, Vec<u8>)>,
    received: mpsc::Sender<Result<Vec<u8>, Error>>,
    failed: bool,
}

impl Pump {
    fn can_send(&mut self) -> bool {
        !self.outgoing.is_empty() && self.client.has_room()
    }

    fn send(&mut self) -> Activity {
        let activity = Activity::busy_if(self.can_send());
        while self.can_send() {
            let (pause, mut bytes) = self.outgoing.pop_front().unwrap();
            let start = Instant::now();
            while start.elapsed() < pause {
                std::hint::spin_loop();
            }
            self.client.send(&Frame::new(&mut bytes).unwrap()).unwrap();
            if !pause.is_zero() {
                break;
            }
        }
        activity
    }
}

impl Task for Pump {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        let sent = self.send();
        let polled = self.client.poll(cx, |frame| {
            let mut bytes = Vec::new();
            frame.copy_to(&mut bytes);
            let _ = self.received.send(Ok(bytes));
        });
        sent | polled.unwrap_or_else(|error| {
            self.failed = true;
            let _ = self.received.send(Err(error));
            Activity::Busy
        })
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let sleep = self.client.arm(cx);
        if self.can_send() { Sleep::No } else { sleep }
    }
}
