//! The control socket's protocol, and its client.
//!
//! A connection carries one request and one reply, each a line of JSON. After the reply to
//! `record` comes a capture, until the client shuts down its own half.

mod server;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub(super) use server::{Server, Socket};

use crate::trace::Selection;

const VERSION: u32 = 1;
/// Removing a disk waits for its writes to become durable.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub(crate) enum Request {
    Status,
    Reload,
    /// Relative paths start from `folder`.
    Add {
        kind: String,
        settings: serde_json::Value,
        folder: PathBuf,
    },
    Remove {
        kind: String,
        channel: PathBuf,
        folder: PathBuf,
    },
    Record(Selection),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply<T> {
    Ok(T),
    Error(String),
}

/// Sends a request, and gives its result.
pub(crate) fn call<T: DeserializeOwned>(socket: &Path, request: &Request) -> anyhow::Result<T> {
    open(socket, request).map(|(result, _)| result)
}

/// As [`call`], and also gives whatever follows the reply.
pub(crate) fn open<T: DeserializeOwned>(
    socket: &Path,
    request: &Request,
) -> anyhow::Result<(T, BufReader<UnixStream>)> {
    let mut request = serde_json::to_value(request).context("a path is not UTF-8")?;
    request["version"] = VERSION.into();
    let (line, rest) = exchange(socket, &request).map_err(|error| explain(socket, &error))?;
    match serde_json::from_slice(&line) {
        Ok(Reply::Ok(result)) => Ok((result, rest)),
        Ok(Reply::Error(text)) => Err(anyhow!(text)),
        Err(_) => Err(anyhow!(
            "{}: no daemon's answer came; check that this is a control socket",
            socket.display()
        )),
    }
}

fn exchange(
    socket: &Path,
    request: &serde_json::Value,
) -> io::Result<(Vec<u8>, BufReader<UnixStream>)> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    let (mut reader, mut line) = (BufReader::new(stream), Vec::new());
    (&mut reader).take(MAX_REPLY).read_until(b'\n', &mut line)?;
    reader.get_ref().set_read_timeout(None)?;
    Ok((line, reader))
}

fn explain(socket: &Path, error: &io::Error) -> anyhow::Error {
    let cause = match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            "no daemon is listening; start one with --control, or check the path".into()
        }
        io::ErrorKind::PermissionDenied => {
            "only the user who started the daemon, or root, may use it".into()
        }
        io::ErrorKind::WouldBlock => "the daemon does not answer".into(),
        _ if error.raw_os_error() == Some(nix::libc::EPROTOTYPE) => {
            "this is a channel; name the socket that the daemon was given with --control".into()
        }
        _ => error.to_string(),
    };
    anyhow!("{}: {cause}", socket.display())
}
