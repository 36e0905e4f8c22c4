//! A played xenstored, and the tests of our client.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, mpsc};

use super::{PATIENCE, wait_until};
use crate::xen::xenstore::Xenstore;

type Nodes = BTreeMap<String, String>;
type Reply = Result<String, &'static str>;

fn frame(kind: u32, payload: &str) -> Vec<u8> {
    [[kind, 0, 0, payload.len() as u32].map(u32::to_ne_bytes).as_flattened(), payload.as_bytes()]
        .concat()
}

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Writes a node and makes its parents, or with `None` removes it and its children.
fn change(nodes: &mut Nodes, path: &str, value: Option<&str>) {
    let Some(value) = value else { return nodes.retain(|node, _| !is_within(node, path)) };
    path.match_indices('/').for_each(|(at, _)| _ = nodes.entry(path[..at].into()).or_default());
    nodes.insert(path.into(), value.into());
}

#[derive(Default)]
struct State {
    nodes: Nodes,
    permissions: Nodes,
    running: BTreeSet<String>,
    /// The connection's number, the path and the token.
    watches: BTreeSet<(usize, String, String)>,
    /// Each with the frames for its writer, and the signal that it has come to an empty one.
    connections: Vec<(UnixStream, mpsc::Sender<Vec<u8>>, mpsc::Receiver<()>)>,
}

impl State {
    fn change(&mut self, path: &str, value: Option<&str>) {
        change(&mut self.nodes, path, value);
        self.fire(path);
    }

    fn fire(&self, path: &str) {
        for (number, watched, token) in &self.watches {
            if is_within(path, watched) || is_within(watched, path) {
                let path = path.max(watched);
                let _ = self.connections[*number].1.send(frame(15, &format!("{path}\0{token}\0")));
            }
        }
    }
}

struct Transaction {
    before: Nodes,
    nodes: Nodes,
    touched: Vec<String>,
    changes: Vec<(String, Option<String>)>,
}

struct Client {
    number: usize,
    transaction: Option<Transaction>,
}

impl Client {
    fn answer(&mut self, state: &mut State, kind: u32, payload: &str) -> Reply {
        let (path, rest) = payload.split_once('\0').unwrap();
        let argument = rest.trim_end_matches('\0');
        self.transaction.iter_mut().for_each(|it| it.touched.push(path.into()));
        let nodes = self.transaction.as_ref().map_or(&state.nodes, |it| &it.nodes);
        match kind {
            1 => {
                return list(nodes, path)
                    .and_then(|all| (all.len() <= 4096).then_some(all).ok_or("E2BIG"));
            }
            2 => return nodes.get(path).cloned().ok_or("ENOENT"),
            4 => {
                state.watches.insert((self.number, path.into(), argument.into()));
                state.fire(path);
            }
            5 => _ = state.watches.remove(&(self.number, path.into(), argument.into())),
            6 => {
                let (before, nodes) = (nodes.clone(), nodes.clone());
                self.transaction =
                    Some(Transaction { before, nodes, touched: vec![], changes: vec![] });
                return Ok("7\0".into());
            }
            7 => self.end(state, path == "T")?,
            11 | 12 => self.change(state, path, Some(rest)),
            13 => self.change(state, path, None),
            14 => _ = state.permissions.insert(path.into(), argument.replace('\0', " ")),
            17 => return Ok(if state.running.contains(path) { "T\0" } else { "F\0" }.into()),
            22 => {
                let all = list(nodes, path)? + "\0";
                let rest = &all[argument.parse().unwrap()..];
                let end = rest[..rest.len().min(4000)].rfind('\0').unwrap();
                return Ok(format!("{}\0{}", all.len(), &rest[..=end]));
            }
            _ => return Err("ENOSYS"),
        }
        Ok("OK\0".into())
    }

    fn change(&mut self, state: &mut State, path: &str, value: Option<&str>) {
        let Some(transaction) = &mut self.transaction else { return state.change(path, value) };
        change(&mut transaction.nodes, path, value);
        transaction.changes.push((path.into(), value.map(str::to_owned)));
    }

    fn end(&mut self, state: &mut State, commit: bool) -> Result<(), &'static str> {
        let Transaction { before, touched, changes, .. } = self.transaction.take().unwrap();
        if commit && touched.iter().any(|path| before.get(path) != state.nodes.get(path)) {
            return Err("EAGAIN");
        }
        let changes = changes.iter().filter(|_| commit);
        changes.for_each(|(path, value)| state.change(path, value.as_deref()));
        Ok(())
    }
}

fn list(nodes: &Nodes, path: &str) -> Reply {
    nodes.get(path).ok_or("ENOENT")?;
    let below = nodes.keys().filter_map(|node| node.strip_prefix(path)?.strip_prefix('/'));
    Ok(below.filter(|name| !name.contains('/')).flat_map(|name| [name, "\0"]).collect())
}

#[derive(Clone, Default)]
pub(super) struct Daemon(Arc<Mutex<State>>);

impl Daemon {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub(super) fn connect(&self) -> Xenstore {
        let (theirs, ours) = UnixStream::pair().unwrap();
        let (sender, frames) = mpsc::channel::<Vec<u8>>();
        let (mut writer, mut state) = (ours.try_clone().unwrap(), self.state());
        let (caught_up, signal) = mpsc::channel();
        state.connections.push((ours.try_clone().unwrap(), sender, signal));
        let (daemon, number) = (self.clone(), state.connections.len() - 1);
        std::thread::spawn(move || {
            let mut frames =
                frames.iter().filter(|frame| !frame.is_empty() || caught_up.send(()).is_err());
            frames.try_for_each(|frame| writer.write_all(&frame))
        });
        std::thread::spawn(move || daemon.serve(ours, Client { number, transaction: None }));
        Xenstore::on(theirs.into())
    }

    fn serve(&self, mut stream: UnixStream, mut client: Client) -> std::io::Result<()> {
        loop {
            let mut header = [[0; 4]; 4];
            stream.read_exact(header.as_flattened_mut())?;
            let [kind, _, transaction, len] = header.map(u32::from_ne_bytes);
            assert_eq!(transaction == 7, client.transaction.is_some());
            let mut payload = String::new();
            (&stream).take(len.into()).read_to_string(&mut payload)?;
            let mut state = self.state();
            let reply = match client.answer(&mut state, kind, &payload) {
                Ok(reply) => frame(kind, &reply),
                Err(name) => frame(16, &format!("{name}\0")),
            };
            let _ = state.connections[client.number].1.send(reply);
        }
    }

    pub(super) fn get(&self, path: &str) -> Option<String> {
        self.state().nodes.get(path).cloned()
    }

    pub(super) fn set(&self, path: &str, value: impl ToString) {
        self.state().change(path, Some(&value.to_string()));
    }

    /// Writes nodes of one directory at once.
    pub(super) fn set_all(&self, directory: &str, nodes: &[(&str, &str)]) {
        let mut state = self.state();
        nodes
            .iter()
            .for_each(|(node, value)| state.change(&format!("{directory}/{node}"), Some(value)));
    }

    pub(super) fn remove(&self, path: &str) {
        self.state().change(path, None);
    }

    pub(super) fn permissions(&self, path: &str) -> String {
        self.state().permissions[path].clone()
    }

    pub(super) fn set_running(&self, domain: u16, running: bool) {
        let mut state = self.state();
        if running {
            state.running.insert(domain.to_string());
        } else {
            state.running.remove(&domain.to_string());
            state.fire("@releaseDomain");
        }
    }

    /// Waits until every event so far is in its client's socket.
    #[cfg(fuzzing)]
    pub(super) fn deliver_events(&self) {
        for (_, frames, caught_up) in &self.state().connections {
            let _ = frames.send(Vec::new()).map(|()| caught_up.recv());
        }
    }

    pub(super) fn hang_up(&self) {
        self.state()
            .connections
            .iter()
            .for_each(|(stream, ..)| _ = stream.shutdown(Shutdown::Both));
    }

    #[track_caller]
    pub(super) fn await_value(&self, path: &str, value: Option<&str>) {
        wait_until(&format!("{path} to be {value:?}"), || self.get(path).as_deref() == value);
    }
}

#[test]
fn a_transaction_that_is_overtaken_is_repeated_but_not_for_ever() {
    let daemon = Daemon::default();
    let (mut client, mut runs) = (daemon.connect(), 0);
    let mut copy = |disturbed_runs| {
        client.transaction(|client| {
            let value = client.read("/a")?.unwrap_or_default();
            runs += 1;
            if runs <= disturbed_runs {
                daemon.set("/a", runs);
            }
            client.write("/b", &value)
        })
    };
    copy(2).unwrap();
    assert!(copy(u32::MAX).unwrap_err().to_string().contains("keep changing"));
    assert_eq!(daemon.get("/b").unwrap(), "2");
}

#[test]
fn a_flood_of_events_among_replies_becomes_one() {
    let daemon = Daemon::default();
    let mut client = daemon.connect();
    client.watch("/a", "token").unwrap();
    (0..500).for_each(|number| daemon.set(&format!("/a/{number}"), number));
    assert_eq!(client.read("/a/499").unwrap().unwrap(), "499");
    assert!(client.has_events(PATIENCE));
    assert_eq!(client.take_events().unwrap(), BTreeSet::from(["token".into()]));
}

#[test]
fn a_directory_longer_than_a_message_is_listed_in_parts() {
    let daemon = Daemon::default();
    let names: Vec<_> = (0..300).map(|number| format!("{number:040}")).collect();
    names.iter().for_each(|name| daemon.set(&format!("/a/{name}"), ""));
    assert_eq!(daemon.connect().list("/a").unwrap(), names);
}

#[test]
fn what_would_end_the_connection_is_not_sent() {
    let mut client = Daemon::default().connect();
    assert!(client.write("/a", &"x".repeat(4096)).is_err() && client.write("/a\0b", "").is_err());
    assert_eq!(client.read("/a").unwrap(), None);
}
