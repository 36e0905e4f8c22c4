//! The daemon as a process: its user, and its service manager.

use std::ffi::{CString, OsStr};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, ensure};
use nix::unistd::{self, Uid, User};

/// Takes a name or a number.
pub(super) fn find_user(name: &str) -> anyhow::Result<User> {
    let user =
        name.parse().map_or_else(|_| User::from_name(name), |id| User::from_uid(Uid::from_raw(id)));
    let user = user
        .ok()
        .flatten()
        .with_context(|| format!("there is no user {name}; create it, or name another"))?;
    let we = Uid::effective();
    ensure!(
        we.is_root() || we == user.uid,
        "only root can become {name}; start as root, or leave out --user"
    );
    Ok(user)
}

/// The C library applies each change to every thread.
pub(super) fn become_user(user: &User) -> anyhow::Result<()> {
    if Uid::effective() == user.uid {
        return Ok(());
    }
    unistd::initgroups(&CString::new(user.name.as_str())?, user.gid)
        .and_then(|()| unistd::setresgid(user.gid, user.gid, user.gid))
        .and_then(|()| unistd::setresuid(user.uid, user.uid, user.uid))
        .with_context(|| format!("cannot become {}", user.name))
}

/// Tells the service manager, if there is one (sd_notify(3)).
pub(super) fn notify(state: &str) {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET")
        && let Err(error) = send(&socket, state)
    {
        tracing::warn!("cannot tell {state} to {}: {error}", socket.display());
    }
}

fn send(socket: &OsStr, state: &str) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address).map(drop)
}
