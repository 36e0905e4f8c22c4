//! Many services, spread over a few threads.

use std::io;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::JoinHandle;

use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Remote, Sleep, Task, TaskSet};

use super::{Service, ServiceStatus};

/// Runs services on worker threads. They can be added and removed while the others run.
///
/// Dropping it [shuts it down](Self::shut_down).
#[derive(Debug)]
pub struct Server {
    max_workers: NonZero<usize>,
    workers: Vec<(Remote<Worker>, JoinHandle<()>)>,
    /// Each service's channel and worker, in the order in which they were added.
    channels: Vec<(PathBuf, usize)>,
}

impl Default for Server {
    /// A server with a worker for each processor.
    fn default() -> Self {
        Self::new(std::thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN))
    }
}

impl Server {
    /// A server with no service yet. It starts threads as it needs them, up to `workers`.
    pub fn new(workers: NonZero<usize>) -> Self {
        Self { max_workers: workers, workers: Vec::new(), channels: Vec::new() }
    }

    /// Starts a service, which has never been polled, on the worker that has the fewest.
    pub fn add(&mut self, service: Service) -> io::Result<()> {
        if self.workers.len() < self.max_workers.get() {
            self.workers.push(Worker::spawn()?);
        }
        let load = |worker: &usize| self.channels.iter().filter(|(_, on)| on == worker).count();
        let (channel, on) =
            (service.channel().into(), (0..self.workers.len()).min_by_key(load).unwrap_or(0));
        self.workers[on].0.call(|worker| worker.add(service)).ok_or_else(worker_died)?;
        self.channels.push((channel, on));
        Ok(())
    }

    /// Answers what the service on `channel` has taken, syncs its disk and closes both.
    pub fn remove(&mut self, channel: &Path) -> io::Result<()> {
        let position = self.channels.iter().position(|(known, _)| known == channel);
        let unknown =
            || io::Error::new(io::ErrorKind::NotFound, format!("{channel:?} is not served"));
        self.close(position.ok_or_else(unknown)?).recv().map_err(|_| worker_died())?
    }

    /// What each service is doing, in the order in which they were added.
    pub fn status(&self) -> Vec<ServiceStatus> {
        let answers = self.workers.iter().filter_map(|(remote, _)| remote.call(Worker::status));
        let mut all: Vec<ServiceStatus> = answers.flatten().collect();
        all.sort_by_cached_key(|status| {
            self.channels.iter().position(|(known, _)| *known == status.channel)
        });
        all
    }

    /// [Removes](Self::remove) every service. An error is the first disk that could not be synced.
    pub fn shut_down(&mut self) -> io::Result<()> {
        let closing: Vec<_> = (0..self.channels.len()).map(|_| self.close(0)).collect();
        let results: Vec<_> =
            closing.iter().map(|end| end.recv().map_err(|_| worker_died())?).collect();
        for (remote, thread) in self.workers.drain(..) {
            remote.call(|worker| worker.dismissed = true);
            let _ = thread.join();
        }
        results.into_iter().collect()
    }

    fn close(&mut self, position: usize) -> mpsc::Receiver<io::Result<()>> {
        let ((channel, on), (sender, receiver)) = (self.channels.remove(position), mpsc::channel());
        self.workers[on].0.call(move |worker| worker.close(&channel, sender));
        receiver
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            tracing::warn!("{error}");
        }
    }
}

fn worker_died() -> io::Error {
    io::Error::other("a worker thread has ended")
}

struct Worker {
    reactor: Reactor,
    slots: Slots,
    dismissed: bool,
}

struct Slots(Vec<Option<Slot>>);

struct Slot {
    service: Service,
    /// Who waits for it to close.
    remover: Option<mpsc::Sender<io::Result<()>>>,
}

impl Worker {
    fn spawn() -> io::Result<(Remote<Self>, JoinHandle<()>)> {
        let mut worker =
            Self { reactor: Reactor::new()?, slots: Slots(Vec::new()), dismissed: false };
        let inbox = Inbox::new(&mut worker.reactor)?;
        let remote = inbox.remote();
        let thread = std::thread::Builder::new().name("vds".into()).spawn(move || {
            while !worker.dismissed {
                if let Err(error) = worker.reactor.turn(&mut worker.slots, None) {
                    return tracing::error!("a worker cannot wait for events: {error}");
                }
                while let Some(call) = inbox.take() {
                    call(&mut worker);
                }
            }
        })?;
        Ok((remote, thread))
    }

    fn add(&mut self, service: Service) {
        let slots = &mut self.slots.0;
        let index = slots.iter().position(Option::is_none).unwrap_or_else(|| {
            slots.push(None);
            slots.len() - 1
        });
        slots[index] = Some(Slot { service, remover: None });
        self.reactor.wake(index);
    }

    fn close(&mut self, channel: &Path, remover: mpsc::Sender<io::Result<()>>) {
        for (index, slot) in self.slots.0.iter_mut().enumerate() {
            if let Some(slot) = slot.as_mut().filter(|slot| slot.service.channel() == channel) {
                slot.service.close();
                slot.remover = Some(remover);
                return self.reactor.wake(index);
            }
        }
    }

    fn status(&mut self) -> Vec<ServiceStatus> {
        self.slots.0.iter().flatten().map(|slot| slot.service.status()).collect()
    }
}

impl TaskSet for Slots {
    fn poll_task(&mut self, index: usize, cx: &mut Context) -> Activity {
        let Some(Slot { service, remover }) = &mut self.0[index] else { return Activity::Idle };
        let activity = service.poll(cx);
        if let Some(result) = service.closed() {
            let channel = service.channel();
            let result = result.map_err(|error| {
                io::Error::other(format!("{channel:?}: cannot sync the disk: {error}"))
            });
            let remover = remover.take();
            // The socket and the image's lock are gone by the time the remover hears.
            self.0[index] = None;
            remover.map(|remover| remover.send(result));
        }
        activity
    }

    fn arm_task(&mut self, index: usize, cx: &mut Context) -> Sleep {
        self.0[index].as_mut().map_or(Sleep::Forever, |slot| slot.service.arm(cx))
    }
}
