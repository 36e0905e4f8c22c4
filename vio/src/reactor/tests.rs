use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use super::*;

struct Reader {
    socket: UnixStream,
    polls: usize,
    received: usize,
    alarm: Option<Instant>,
}

fn reader() -> (Reader, UnixStream) {
    let (socket, other) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    (Reader { socket, polls: 0, received: 0, alarm: None }, other)
}

impl Task for Reader {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        if self.polls == 0 {
            cx.watch(self.socket.as_fd()).unwrap();
        }
        self.polls += 1;
        self.alarm.take_if(|alarm| *alarm <= cx.now());
        if !cx.is_readable(self.socket.as_fd()) {
            return Activity::Idle;
        }
        let got = self.socket.read(&mut [0]).is_ok();
        if !got {
            cx.drained(self.socket.as_fd());
        }
        self.received += usize::from(got);
        Activity::busy_if(got)
    }

    fn arm(&mut self, _: &mut Context) -> Sleep {
        self.alarm.into()
    }
}

#[test]
fn a_parked_task_is_not_polled_while_its_neighbour_works() {
    let ((idle, _keep), (busy, mut feed)) = (reader(), reader());
    let (mut reactor, mut tasks) = (Reactor::new().unwrap(), [idle, busy]);
    reactor.wake(0);
    reactor.wake(1);
    reactor.turn(&mut tasks[..], None).unwrap();
    feed.write_all(&[0; 100]).unwrap();
    while tasks[1].received < 100 {
        reactor.turn(&mut tasks[..], None).unwrap();
    }
    assert_eq!(tasks[0].polls, 1);
}

#[test]
fn a_timer_wakes_its_task_without_polling_meanwhile() {
    let (mut task, _keep) = reader();
    task.alarm = Some(Instant::now() + Duration::from_millis(30));
    let mut reactor = Reactor::new().unwrap();
    let mut tasks = [task];
    reactor.wake(0);
    while tasks[0].alarm.is_some() {
        reactor.turn(&mut tasks[..], None).unwrap();
    }
    assert!(tasks[0].polls <= 2, "{}", tasks[0].polls);
}

#[test]
fn a_stop_ends_a_sleep() {
    let (mut reactor, stop) = (Reactor::new().unwrap(), Stop::new().unwrap());
    reactor.wake_on(&stop).unwrap();
    let (mut task, _keep) = reader();
    let remote = stop.clone();
    std::thread::spawn(move || remote.request());
    while !stop.is_requested() {
        reactor.drive(&mut task, None).unwrap();
    }
    assert_eq!(task.received, 0);
}
