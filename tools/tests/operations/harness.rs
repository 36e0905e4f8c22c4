//! Runs the programs in a folder of their own. Command lines are split at spaces.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use ldoms_vio::mock::eventually;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

pub(crate) struct Folder(TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let program = Path::new(env!("CARGO_BIN_EXE_vioctl")).with_file_name(words.next().unwrap());
        let mut command = Command::new(program);
        command.args(words).current_dir(&self.0).env_remove("RUST_LOG").env_remove("NOTIFY_SOCKET");
        command
    }

    /// The exit status, stdout and stderr.
    pub(crate) fn outcome(&self, line: &str) -> (i32, String, String) {
        let output = self.command(line).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        (output.status.code().unwrap_or(-1), text(&output.stdout), text(&output.stderr))
    }

    /// Gives stdout.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> String {
        let (status, stdout, stderr) = self.outcome(line);
        assert_eq!(status, 0, "{line}: {stdout}{stderr}");
        stdout
    }

    /// Expects exit status 1 with `message` on stderr, and gives stdout.
    #[track_caller]
    pub(crate) fn fail(&self, line: &str, message: &str) -> String {
        let (status, stdout, stderr) = self.outcome(line);
        assert!(status == 1 && stderr.contains(message), "{line}: {status}: {stdout}{stderr}");
        stdout
    }

    /// The unit called `name` of the daemon whose control socket is `ctl`, or null.
    pub(crate) fn unit(&self, name: &str) -> Value {
        let status = objects(&self.run("vioctl status --control ctl --json")).remove(0);
        let is_it = |unit: &&Value| Path::new(unit["name"].as_str().unwrap()).ends_with(name);
        status["units"].as_array().unwrap().iter().find(is_it).cloned().unwrap_or_default()
    }

    /// Starts a program, and waits until it has logged that it is at work.
    #[track_caller]
    pub(crate) fn start(&self, line: &str) -> Running {
        let running = Running::new(self.command(line));
        running.await_log(match line.split(' ').next() {
            Some("ldc-trace") => "recording",
            Some("vnet") => "is up as",
            Some("vio-bridge") => "nbd+unix:",
            _ => "ready",
        });
        running
    }
}

/// One JSON object from each line.
pub(crate) fn objects(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Dropping it kills the process.
pub(crate) struct Running {
    process: Child,
    /// Both stdout and stderr.
    log: NamedTempFile,
}

impl Running {
    pub(crate) fn new(mut command: Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(&log).unwrap();
        let process =
            command.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn().unwrap();
        Self { process, log }
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    #[track_caller]
    pub(crate) fn await_log(&self, text: &str) {
        eventually(|| self.log().contains(text).then_some(()));
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id() as i32), signal).unwrap();
    }

    /// Waits for it to succeed, and gives its log.
    #[track_caller]
    pub(crate) fn finish(mut self) -> String {
        let status = eventually(|| self.process.try_wait().unwrap());
        assert!(status.success(), "{status}: {}", self.log());
        self.log()
    }

    #[track_caller]
    pub(crate) fn stop(self) -> String {
        self.signal(Signal::SIGTERM);
        self.finish()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
