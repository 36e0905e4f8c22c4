//! The disks or ports that a daemon has, and how they change while it runs.

use std::path::{self, Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{bail, ensure};

use super::status::Unit;
use super::{Service, refuse};

pub(super) const NO_FILE: &str = "this daemon was started without a configuration file";

/// A daemon whose units can be opened and closed one by one.
pub(crate) trait Host: Send + Sync + 'static {
    /// The settings of one unit.
    type Settings: Clone + PartialEq + Send;
    /// What a unit is called.
    const KIND: &str;

    fn channel(settings: &Self::Settings) -> &Path;
    /// Reads what `vioctl` sent. Paths in it are relative to `folder`.
    fn parse(&self, settings: serde_json::Value, folder: &Path) -> anyhow::Result<Self::Settings>;
    /// Reads the configuration file, and checks all that can be checked without opening anything.
    fn read(&self, file: &Path) -> anyhow::Result<Vec<Self::Settings>>;
    /// Whether `new` needs something that one of `old` holds. An error if it is bound to fail anyway.
    fn must_wait(&self, new: &Self::Settings, old: &[&Self::Settings]) -> anyhow::Result<bool>;
    fn open(&self, settings: &Self::Settings) -> anyhow::Result<()>;
    fn close(&self, channel: &Path) -> anyhow::Result<()>;
    fn units(&self) -> anyhow::Result<Vec<Unit>>;
}

#[derive(Clone)]
struct Entry<S> {
    settings: S,
    /// A reload leaves the others alone, unless the file names their channel.
    is_from_file: bool,
}

pub(crate) struct Roster<H: Host> {
    host: H,
    file: Option<PathBuf>,
    entries: Mutex<Vec<Entry<H::Settings>>>,
}

impl<H: Host> Roster<H> {
    /// `open` are the units that `host` has opened already.
    pub(crate) fn new(host: H, file: Option<PathBuf>, open: Vec<H::Settings>) -> Self {
        let entries =
            open.into_iter().map(|settings| Entry { settings, is_from_file: file.is_some() });
        Self { entries: Mutex::new(entries.collect()), host, file }
    }

    fn entries(&self) -> MutexGuard<'_, Vec<Entry<H::Settings>>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens `new` and closes `old`, or else puts everything back.
    fn replace(
        &self,
        entries: &mut Vec<Entry<H::Settings>>,
        old: &[Entry<H::Settings>],
        new: &[&H::Settings],
    ) -> anyhow::Result<()> {
        let (mut opened, mut closed) = (Vec::new(), Vec::new());
        let Err(error) = self.attempt(old, new, &mut opened, &mut closed) else { return Ok(()) };
        for settings in opened {
            let _ = self.host.close(H::channel(settings));
        }
        for settings in closed {
            if let Err(error) = self.host.open(settings) {
                tracing::error!("a {} is lost, for it cannot be opened again: {error:#}", H::KIND);
                entries.retain(|entry| entry.settings != *settings);
            }
        }
        Err(error)
    }

    fn attempt<'a>(
        &self,
        old: &'a [Entry<H::Settings>],
        new: &[&'a H::Settings],
        opened: &mut Vec<&'a H::Settings>,
        closed: &mut Vec<&'a H::Settings>,
    ) -> anyhow::Result<()> {
        // All that can fail without disturbing an old unit comes first.
        let (mut waiting, holders) =
            (Vec::new(), Vec::from_iter(old.iter().map(|entry| &entry.settings)));
        for &settings in new {
            if self.host.must_wait(settings, &holders)? {
                waiting.push(settings);
            } else {
                self.host.open(settings)?;
                opened.push(settings);
            }
        }
        for Entry { settings, .. } in old {
            closed.push(settings);
            self.host.close(H::channel(settings))?;
        }
        waiting
            .into_iter()
            .try_for_each(|settings| self.host.open(settings).map(|()| opened.push(settings)))
    }
}

impl<H: Host> Service for Roster<H> {
    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        self.host.units()
    }

    fn add(&self, kind: &str, settings: serde_json::Value, folder: &Path) -> anyhow::Result<()> {
        if kind != H::KIND {
            return refuse(kind);
        }
        let (settings, mut entries) = (self.host.parse(settings, folder)?, self.entries());
        let channel = H::channel(&settings);
        let is_taken = entries.iter().any(|entry| same(H::channel(&entry.settings), channel));
        ensure!(
            !is_taken,
            "{} has a {kind} already; remove it first, or choose another channel",
            channel.display()
        );
        self.host.open(&settings)?;
        tracing::info!("{}: added a {kind}", channel.display());
        entries.push(Entry { settings, is_from_file: false });
        Ok(())
    }

    fn remove(&self, kind: &str, channel: &Path, folder: &Path) -> anyhow::Result<()> {
        if kind != H::KIND {
            return refuse(kind);
        }
        let mut entries = self.entries();
        let find = |is_it: &dyn Fn(&Path) -> bool| {
            entries.iter().position(|entry| is_it(H::channel(&entry.settings)))
        };
        // The name that the status shows is good from any folder.
        let Some(index) =
            find(&|known| same(known, &folder.join(channel))).or(find(&|known| known == channel))
        else {
            bail!("there is no {kind} on {}; `vioctl status` lists them", channel.display());
        };
        let Entry { settings, .. } = entries.remove(index);
        tracing::info!("{}: removing the {kind}", H::channel(&settings).display());
        self.host.close(H::channel(&settings))
    }

    fn reload(&self) -> anyhow::Result<String> {
        let Some(file) = &self.file else { bail!(NO_FILE) };
        let (mut entries, wanted) = (self.entries(), self.host.read(file)?);
        let is_governed = |entry: &Entry<H::Settings>| {
            entry.is_from_file
                || wanted
                    .iter()
                    .any(|settings| same(H::channel(settings), H::channel(&entry.settings)))
        };
        let old: Vec<_> = entries
            .iter()
            .filter(|entry| is_governed(entry) && !wanted.contains(&entry.settings))
            .cloned()
            .collect();
        let new: Vec<_> = wanted
            .iter()
            .filter(|settings| entries.iter().all(|entry| entry.settings != **settings))
            .collect();
        self.replace(&mut entries, &old, &new)?;

        let changes = format!(
            "{}s opened: {}, closed: {}, untouched: {}",
            H::KIND,
            new.len(),
            old.len(),
            entries.len() - old.len()
        );
        entries.retain(|entry| !is_governed(entry));
        entries.extend(wanted.into_iter().map(|settings| Entry { settings, is_from_file: true }));
        Ok(changes)
    }
}

/// Whether two paths name one file, which need not exist.
pub(crate) fn same(one: &Path, other: &Path) -> bool {
    let resolve = |path: &Path| path.canonicalize().or_else(|_| path::absolute(path)).ok();
    one == other || resolve(one).is_some_and(|one| Some(one) == resolve(other))
}

/// Checks that a channel could be made.
pub(crate) fn check_folder(channel: &Path) -> anyhow::Result<()> {
    let folder = channel.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(Path::is_dir),
        "{}: its folder does not exist; make it",
        channel.display()
    );
    Ok(())
}
