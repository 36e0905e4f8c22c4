//! Where records come from: a file, standard input or a running daemon.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::capture::{Capture, Channel, Selection, create_file};
use super::protocol::{Follower, Step, per_channel};
use crate::cli::{self, values};
use crate::daemon::control::{self, Request};

#[derive(clap::Args)]
pub(super) struct Input {
    /// A capture or a hex dump; - for standard input
    #[arg(required_unless_present = "control", conflicts_with_all = ["control", "payloads", "seconds"])]
    file: Option<PathBuf>,
    /// Follow the daemon that has this control socket, until interrupted
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
struct Scope {
    /// Only this channel: its path, or the last part of that
    #[arg(long, value_name = "NAME")]
    channel: Option<String>,
    /// Have the daemon record disk data and Ethernet frames too
    #[arg(long)]
    payloads: bool,
    /// Leave the daemon after this long
    #[arg(long, value_name = "N", value_parser = values::seconds)]
    seconds: Option<Duration>,
}

#[derive(clap::Args)]
pub(super) struct RecordArguments {
    /// The daemon's control socket
    #[arg(long, value_name = "SOCKET")]
    control: PathBuf,
    /// Write the capture here, in place of standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    scope: Scope,
}

pub(super) fn record(arguments: &RecordArguments) -> anyhow::Result<()> {
    let path = arguments.output.as_deref().filter(|path| *path != Path::new("-"));
    ensure!(
        path.is_some() || !io::stdout().is_terminal(),
        "a capture is binary; name a file with --output, or use `ldc-trace show --control`"
    );
    let mut capture = arguments.scope.attach(&arguments.control)?;
    let mut output = match path {
        Some(path) => create_file(path)?,
        None => io::stdout().as_fd().try_clone_to_owned()?.into(),
    };
    tracing::info!("recording");
    io::copy(&mut capture, &mut output)
        .and_then(|_| output.flush())
        .context("the recording broke off")
}

impl Scope {
    /// The daemon's capture. It ends properly after a signal, or when the time is up.
    fn attach(&self, socket: &Path) -> anyhow::Result<impl Read + use<>> {
        let stop = cli::stop_on_signal()?;
        let selection = Selection { channel: self.channel.clone(), payloads: self.payloads };
        let (_, capture) = control::open::<()>(socket, &Request::Record(selection))?;
        let (stream, end) =
            (capture.get_ref().try_clone()?, self.seconds.map(|time| Instant::now() + time));
        cli::spawn("timer", move || {
            while !stop.is_requested() && end.is_none_or(|end| Instant::now() < end) {
                std::thread::sleep(Duration::from_millis(20));
            }
            stream.shutdown(Shutdown::Write)
        })?;
        Ok(capture)
    }

    fn includes(&self, channel: &Channel) -> bool {
        let wanted = self.channel.as_ref();
        wanted.is_none_or(|name| *name == channel.label || Path::new(&channel.path).ends_with(name))
    }
}

impl Input {
    /// Whether records come as they happen, so that output should not wait in a buffer.
    pub(super) fn is_live(&self) -> bool {
        self.file.as_ref().is_none_or(|path| !path.is_file())
    }

    /// Whether writing to `path` would destroy the input.
    pub(super) fn is_at(&self, path: &Path) -> bool {
        let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        self.file.as_deref().and_then(identity).is_some_and(|ours| Some(ours) == identity(path))
    }

    /// Gives `each` the records of the chosen channels. An error may follow any number of them.
    pub(super) fn follow(
        &self,
        mut each: impl FnMut(&Step<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (name, capture) = self.open()?;
        let (mut followers, mut found, mut is_ours) = (Vec::<Follower>::new(), false, false);
        let result = capture.read(|record| {
            if !self.scope.includes(record.channel) {
                return Ok(());
            }
            found = true;
            each(&per_channel(&mut followers, &record).follow(record))
                .inspect_err(|_| is_ours = true)
        });
        if is_ours { result } else { result.context(name.clone()) }?;
        match &self.scope.channel {
            Some(channel) if !found && self.file.is_some() => {
                anyhow::bail!(
                    "{name} has no channel {channel}; `ldc-trace show` names those that it has"
                )
            }
            _ => Ok(()),
        }
    }

    fn open(&self) -> anyhow::Result<(String, Capture)> {
        let path = self.control.as_ref().or(self.file.as_ref()).context("name a file")?;
        let name = path.display().to_string();
        Ok(match name.as_str() {
            _ if self.control.is_some() => (name, Capture(Box::new(self.scope.attach(path)?))),
            "-" => ("standard input".into(), Capture(Box::new(io::stdin()))),
            _ => {
                let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
                (name, Capture(Box::new(file)))
            }
        })
    }
}
