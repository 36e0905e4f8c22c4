//! A client that runs until it is stopped, as its control socket sees it.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ldoms_vnet::{Client, Error};

use crate::daemon::status::Unit;
use crate::daemon::{Service, Starting};

/// The client belongs to its loop, which leaves a copy of its state this often.
const REFRESH: Duration = Duration::from_millis(250);
/// For ever, in effect: no one can ask for the state.
const NEVER: Duration = Duration::from_secs(3600);

#[derive(Clone, Default)]
struct Snapshot(Arc<Mutex<Vec<Unit>>>);

impl Service for Snapshot {
    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        Ok(self.0.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }
}

/// Runs `face`, which has a `client`, until the stop is requested.
pub(super) fn serve<F>(
    starting: Starting,
    channel: &Path,
    face: &mut F,
    client: fn(&F) -> &Client,
    run_for: fn(&mut F, Duration) -> Result<(), Error>,
) -> anyhow::Result<()> {
    let (snapshot, period) =
        (Snapshot::default(), if starting.has_control() { REFRESH } else { NEVER });
    let refresh = |face: &F| {
        *snapshot.0.lock().unwrap_or_else(PoisonError::into_inner) = units(channel, client(face))
    };
    refresh(face);
    let _running = starting.ready("vnet", snapshot.clone())?;
    loop {
        match run_for(face, period) {
            Ok(()) => refresh(face),
            Err(Error::Stopped) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}

fn units(channel: &Path, client: &Client) -> Vec<Unit> {
    let units = client.channels().enumerate().map(|(index, status)| {
        let name = if index == 0 { channel.display().to_string() } else { format!("peer {index}") };
        Unit::port(name, status.agreement.as_ref(), &status.counters)
    });
    units.collect()
}
