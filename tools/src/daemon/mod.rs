//! What all daemons share: the control socket, reloading, dropping privileges and telling systemd.
//!
//! Call [`Options::prepare`] before opening anything or starting any thread, and
//! [`Starting::ready`] once everything is open.

pub(crate) mod control;
mod roster;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod sandbox;
pub(crate) mod status;
mod system;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use ldoms_vio::reactor::Stop;
use nix::sys::signal::{SigSet, Signal};
pub(crate) use roster::{Host, Roster, check_folder, same};
use status::Unit;

use crate::cli;

/// What a daemon does for its administrator. The calls come from other threads than its own.
pub(crate) trait Service: Send + Sync + 'static {
    /// The state of each disk or port.
    fn units(&self) -> anyhow::Result<Vec<Unit>>;

    /// Adds a unit of `kind`. Paths in its `settings` are relative to `folder`.
    fn add(&self, kind: &str, _settings: serde_json::Value, _folder: &Path) -> anyhow::Result<()> {
        refuse(kind)
    }

    /// Removes the unit of `kind` on a channel, whose path may be relative to `folder`.
    fn remove(&self, kind: &str, _channel: &Path, _folder: &Path) -> anyhow::Result<()> {
        refuse(kind)
    }

    /// Reads the configuration again, and says what changed.
    fn reload(&self) -> anyhow::Result<String> {
        bail!(roster::NO_FILE)
    }
}

fn refuse(kind: &str) -> anyhow::Result<()> {
    bail!("this daemon cannot add or remove a {kind}; check which control socket you named")
}

/// The options of a daemon that needs its privileges to the end.
#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Privileged {
    /// Take commands from vioctl and ldc-trace on this socket
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
}

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    #[command(flatten)]
    common: Privileged,
    /// Become this user once everything is open
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Do not confine the running daemon with seccomp
    #[arg(long)]
    no_sandbox: bool,
}

impl Privileged {
    pub(crate) fn prepare(&self) -> anyhow::Result<Starting> {
        SigSet::from(Signal::SIGHUP).thread_block().context("cannot block SIGHUP")?;
        let stop = cli::stop_on_signal()?;
        cli::raise_descriptor_limit();
        // Whoever sees a channel's socket may count on this one.
        let socket = self.control.as_deref().map(control::Socket::bind).transpose()?;
        Ok(Starting { stop, user: None, sandbox: false, socket })
    }
}

impl Options {
    pub(crate) fn prepare(&self) -> anyhow::Result<Starting> {
        let user = self.user.as_deref().map(system::find_user).transpose()?;
        Ok(Starting { user, sandbox: !self.no_sandbox, ..self.common.prepare()? })
    }
}

pub(crate) struct Starting {
    /// Requested by SIGTERM and SIGINT.
    pub(crate) stop: Stop,
    user: Option<nix::unistd::User>,
    sandbox: bool,
    socket: Option<control::Socket>,
}

impl Starting {
    pub(crate) fn has_control(&self) -> bool {
        self.socket.is_some()
    }

    /// `program` is the name that the status bears.
    pub(crate) fn ready(
        self,
        program: &'static str,
        service: impl Service,
    ) -> anyhow::Result<Running> {
        if let Some(user) = &self.user {
            system::become_user(user)?;
        }
        let service: Arc<dyn Service> = Arc::new(service);
        let control = self.socket.map(|socket| socket.serve(program, &service)).transpose()?;
        let reloaded = Arc::downgrade(&service);
        cli::spawn("reload", move || {
            while SigSet::from(Signal::SIGHUP).wait().is_ok()
                && let Some(service) = reloaded.upgrade()
            {
                let _ = reload(&*service);
            }
        })?;
        if self.sandbox {
            #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
            if let Err(error) = sandbox::enter() {
                tracing::warn!(
                    "running with no seccomp filter ({error}); --no-sandbox ends this warning"
                );
            }
        }
        system::notify("READY=1");
        Ok(Running { _control: control, _service: service })
    }
}

/// Dropping it closes the control socket, ends the recordings and lets go of the service.
#[must_use]
pub(crate) struct Running {
    _control: Option<control::Server>,
    _service: Arc<dyn Service>,
}

impl Drop for Running {
    fn drop(&mut self) {
        system::notify("STOPPING=1");
    }
}

fn reload(service: &dyn Service) -> anyhow::Result<String> {
    let outcome = service.reload().context("not reloaded");
    match &outcome {
        Ok(changes) => tracing::info!("reloaded; {changes}"),
        Err(error) => tracing::error!("{error:#}"),
    }
    outcome
}
