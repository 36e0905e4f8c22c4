//! What a device's state machine sees in one pass, and how it changes its nodes.

use std::io;
use std::str::FromStr;
use std::time::Instant;

use super::backend::Host;
use super::hypervisor::DomainId;
use super::nodes::{self, Kind};
use super::status::State;
use super::threads::{Doorbell, EngineHandle};
use super::xenstore::Xenstore;

/// Why a pass ended early.
#[derive(Debug)]
pub(super) enum Failure {
    /// The device cannot be served, for this reason.
    Refused(String),
    /// Someone changed its nodes during the pass, so another is due.
    Overtaken,
    /// It may work later.
    Io(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

pub(super) type Outcome<T = ()> = Result<T, Failure>;

/// What never changes about a device.
pub(super) struct Site {
    pub(super) kind: Kind,
    pub(super) name: String,
    pub(super) guest: DomainId,
    pub(super) backend: String,
    pub(super) frontend: String,
    pub(super) engine: EngineHandle,
    pub(super) bell: Doorbell,
}

/// The nodes that every pass starts from. States can be missed, so only the present ones count.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct View {
    pub(super) state: State,
    pub(super) frontend: State,
    pub(super) online: bool,
    pub(super) in_use: bool,
}

/// Changes to our directory that happen together or not at all. Paths are relative to it.
#[derive(Debug, Default)]
pub(super) struct Changes {
    /// States that must still be as they were read; with `None`, that must still exist.
    expected: Vec<(String, Option<State>)>,
    /// `None` removes a node.
    nodes: Vec<(String, Option<String>)>,
}

impl Changes {
    pub(super) fn set(mut self, node: impl Into<String>, value: impl ToString) -> Self {
        self.nodes.push((node.into(), Some(value.to_string())));
        self
    }

    pub(super) fn remove(mut self, node: impl Into<String>) -> Self {
        self.nodes.push((node.into(), None));
        self
    }

    pub(super) fn state(self, state: State) -> Self {
        self.set("state", state.value())
    }

    /// For changes below `prefix`, which they must not bring back if it has been removed.
    pub(super) fn within(prefix: &str) -> Self {
        Self { expected: vec![(format!("{prefix}state"), None)], nodes: Vec::new() }
    }

    /// Moves the state below `prefix`, which the toolstack may be moving too.
    pub(super) fn advance(mut self, prefix: &str, from: State, to: State) -> Self {
        self.expected.push((format!("{prefix}state"), Some(from)));
        self.set(format!("{prefix}state"), to.value())
    }
}

pub(super) struct Bus<'a> {
    pub(super) xenstore: &'a mut Xenstore,
    pub(super) host: &'a Host,
    pub(super) site: &'a Site,
    pub(super) view: View,
    /// When another pass is wanted, even if nothing happens.
    pub(super) revisit: Option<Instant>,
}

impl Bus<'_> {
    pub(super) fn look(&mut self) -> io::Result<()> {
        self.view = View {
            state: self.own_state("")?,
            frontend: State::parse(self.theirs("state")?.as_deref()),
            online: self.own_number("online")? == Some(1),
            in_use: self.own(nodes::IN_USE)?.is_some(),
        };
        Ok(())
    }

    pub(super) fn own(&mut self, node: &str) -> io::Result<Option<String>> {
        self.xenstore.read(&format!("{}/{node}", self.site.backend))
    }

    pub(super) fn own_number<T: FromStr>(&mut self, node: &str) -> io::Result<Option<T>> {
        Ok(self.own(node)?.and_then(|value| value.parse().ok()))
    }

    pub(super) fn own_state(&mut self, prefix: &str) -> io::Result<State> {
        Ok(State::parse(self.own(&format!("{prefix}state"))?.as_deref()))
    }

    pub(super) fn theirs(&mut self, node: &str) -> io::Result<Option<String>> {
        self.xenstore.read(&format!("{}/{node}", self.site.frontend))
    }

    /// A node of the frontend, which must be a number if it exists.
    pub(super) fn their_number(&mut self, node: &str) -> Outcome<Option<u32>> {
        let parse = |value: String| value.parse().map_err(|_| absurd(node, &value, "a number"));
        self.theirs(node)?.map(parse).transpose()
    }

    pub(super) fn required(&mut self, node: &str) -> Outcome<u32> {
        let missing = || Failure::Refused(format!("the guest has not written its {node}"));
        self.their_number(node)?.ok_or_else(missing)
    }

    /// Applies `changes`, unless the toolstack has moved our state or removed our directory.
    pub(super) fn publish(&mut self, mut changes: Changes) -> Outcome {
        changes.expected.push(("state".into(), Some(self.view.state)));
        let path = |node| format!("{}/{node}", self.site.backend);
        let applied = self.xenstore.transaction(|xenstore| {
            for (node, expected) in &changes.expected {
                let found = xenstore.read(&path(node))?.map(|value| State::parse(Some(&value)));
                if found.is_none_or(|found| expected.is_some_and(|state| state != found)) {
                    return Ok(false);
                }
            }
            for (node, value) in &changes.nodes {
                match value {
                    Some(value) => xenstore.write(&path(node), value)?,
                    None => xenstore.remove(&path(node))?,
                }
            }
            Ok(true)
        })?;
        if !applied {
            return Err(Failure::Overtaken);
        }
        if let Some((_, value)) = changes.nodes.iter().rfind(|(node, _)| node == "state") {
            self.view.state = State::parse(value.as_deref());
        }
        Ok(())
    }

    /// Marks the directory below `prefix` as one that we have seen.
    pub(super) fn claim(&mut self, prefix: &str) -> Outcome {
        self.publish(Changes::within(prefix).set(format!("{prefix}{}", nodes::CLAIMED), 1))
    }

    pub(super) fn is_claimed(&mut self, prefix: &str) -> io::Result<bool> {
        Ok(self.own(&format!("{prefix}{}", nodes::CLAIMED))?.is_some())
    }
}

/// Refuses a frontend's value, of which only the start is quoted.
pub(super) fn absurd(node: &str, value: &dyn ToString, expected: &str) -> Failure {
    let start: String = value.to_string().chars().take(32).collect();
    Failure::Refused(format!("the guest's {node} is {start:?}, and must be {expected}"))
}
