//! Runs the programs as their users do.

#![allow(dead_code, reason = "each test program uses a part")]

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

/// The folder in which a test's programs run. Their command lines are split at spaces.
pub(crate) struct Folder(pub(crate) TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let program = Path::new(env!("CARGO_BIN_EXE_vioctl")).with_file_name(words.next().unwrap());
        let mut command = Command::new(program);
        command.args(words).current_dir(&self.0).env_remove("RUST_LOG");
        command
    }

    /// Gives stdout.
    #[track_caller]
    pub(crate) fn succeeds(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// A failure is one line; wrong usage may add advice. Neither makes or removes a file.
    #[track_caller]
    pub(crate) fn refuses(&self, line: &str, status: i32, message: &str) {
        let before = self.names();
        let mut program = self.spawn(line);
        let said = program.await_log(message);
        let said = [said, program.rest_of_log()].concat();
        assert_eq!(program.process.wait().unwrap().code(), Some(status), "{line}: {said:?}");
        assert!(status == 2 || said.len() == 1, "{line}: {said:?}");
        assert_eq!(self.names(), before, "{line}");
    }

    pub(crate) fn spawn(&self, line: &str) -> Running {
        Running::new(&mut self.command(line))
    }

    #[track_caller]
    pub(crate) fn start(&self, line: &str) -> Running {
        let daemon = self.spawn(line);
        daemon.await_log(if line.starts_with("vnet") { "is up as" } else { "ready" });
        daemon
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.path(name)).unwrap().permissions().mode() & 0o777
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}

/// Dropping it kills the process.
pub(crate) struct Running {
    pub(crate) process: Child,
    log: mpsc::Receiver<String>,
}

impl Running {
    pub(crate) fn new(command: &mut Command) -> Self {
        let mut process = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, (sender, log)) = (process.stderr.take().unwrap(), mpsc::channel());
        let mut lines = BufReader::new(stderr).lines().map_while(Result::ok);
        std::thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        Self { process, log }
    }

    /// What a process that has ended still had to say.
    pub(crate) fn rest_of_log(&self) -> Vec<String> {
        std::iter::from_fn(|| self.line()).collect()
    }

    pub(crate) fn line(&self) -> Option<String> {
        self.log.recv_timeout(Duration::from_secs(120)).ok()
    }

    #[track_caller]
    pub(crate) fn await_log(&self, text: &str) -> Vec<String> {
        let mut seen = Vec::new();
        while !seen.last().is_some_and(|line: &String| line.contains(text)) {
            let Some(line) = self.line() else { panic!("no {text:?} in {seen:#?}") };
            seen.push(line);
        }
        seen
    }

    #[track_caller]
    pub(crate) fn terminate(&mut self) {
        kill(Pid::from_raw(self.process.id() as i32), Signal::SIGTERM).unwrap();
        assert_eq!(self.process.wait().unwrap().code(), Some(0));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// How long a test goes on: the number in an environment variable, or else `usual`.
pub(crate) fn effort(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or(usual, |number| number.parse().unwrap())
}

/// A linear congruential generator, whose seed is `LDOMS_SEED`.
pub(crate) struct Random(u64);

impl Random {
    pub(crate) fn seeded() -> Self {
        Self(effort("LDOMS_SEED", 1))
    }

    pub(crate) fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        self.0.rotate_left(32)
    }

    pub(crate) fn below(&mut self, limit: u64) -> u64 {
        u64::from(self.next() as u32) % limit
    }
}
