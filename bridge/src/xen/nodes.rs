//! Where devices live in xenstore, and the nodes that are ours and in no Xen header.

use std::io;

use ldoms_vdisk::{Engine, Media, Options};

use super::hypervisor::DomainId;
use super::xenstore::Xenstore;

/// Written when the backend first sees a directory. Without it, the directory is a new one.
pub(super) const CLAIMED: &str = "claimed";
/// The frontend has been told that its rings are served, by this process or an earlier one.
pub(super) const IN_USE: &str = "in-use";
/// Names the medium, once the store has been opened.
pub(super) const IDENTITY: &str = "identity";
/// A flush has failed, so the guest must not go on as if nothing had happened.
pub(super) const LOST_WRITES: &str = "lost-writes";
/// Why the device or the unit is not served.
pub(super) const ERROR: &str = "error";
/// 0 makes each write durable before its response.
pub(super) const WRITE_CACHE: &str = "write-cache";
/// 0 keeps persistent grants from being offered.
pub(super) const PERSISTENT: &str = "persistent-enable";
/// The kind of medium, once it is known.
pub(super) const MEDIA: &str = "media";
/// The directory of a SCSI host's units.
pub(super) const UNITS: &str = "vscsi-devs";

/// The directories below `backend` that we serve. The kernel's backends claim `vbd` and `vscsi`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Block,
    Scsi,
    /// A disk that `xl` made with `backendtype=tap`, and will remove.
    Tap,
}

impl Kind {
    pub(super) const ALL: [Self; 3] = [Self::Block, Self::Scsi, Self::Tap];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Block => "vio-vbd",
            Self::Scsi => "vio-vscsi",
            Self::Tap => "vbd3",
        }
    }
}

pub(super) fn backend_root(backend: DomainId) -> String {
    format!("/local/domain/{backend}/backend")
}

/// Removes a device's backend directory, and its guest's if that is then empty.
pub(super) fn remove_backend(xenstore: &mut Xenstore, path: &str) -> io::Result<()> {
    xenstore.remove(path)?;
    match path.rsplit_once('/') {
        Some((guest, _)) if xenstore.list(guest)?.is_empty() => xenstore.remove(guest),
        _ => Ok(()),
    }
}

pub(super) fn flag(on: bool) -> String {
    u8::from(on).to_string()
}

pub(super) fn media_name(media: Media) -> &'static str {
    match media {
        Media::Cd => "cd",
        Media::Dvd => "dvd",
        _ => "fixed",
    }
}

const ENGINES: [(Engine, &str); 2] = [(Engine::IoUring, "io-uring"), (Engine::Pool, "pool")];

/// A store and how to open it, as a directory holds them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Source {
    pub(super) store: String,
    pub(super) options: Options,
}

impl Source {
    pub(super) fn nodes(&self) -> Vec<(&'static str, String)> {
        let options = &self.options;
        let mode = if options.read_only { "r" } else { "w" };
        let mut nodes = vec![("params", self.store.clone()), ("mode", mode.into())];
        let flags = [
            ("exclusive", options.exclusive),
            ("shared", options.shared),
            ("direct", options.direct),
            ("raw", options.raw),
        ];
        nodes.extend(flags.iter().filter(|(_, on)| *on).map(|(name, _)| (*name, flag(true))));
        nodes.extend(options.block_size.map(|size| ("block-size", size.to_string())));
        nodes.extend(options.media.map(|media| (MEDIA, media_name(media).into())));
        let engine = ENGINES.iter().find(|(engine, _)| *engine == options.engine);
        nodes.extend(engine.map(|(_, name)| ("io-engine", (*name).into())));
        nodes
    }

    pub(super) fn read(xenstore: &mut Xenstore, directory: &str) -> io::Result<Self> {
        let mut read =
            |node| xenstore.read(&format!("{directory}/{node}")).map(Option::unwrap_or_default);
        let mut options = Options::default();
        options.read_only = read("mode")? != "w";
        options.exclusive = read("exclusive")? == "1";
        options.shared = read("shared")? == "1";
        options.direct = read("direct")? == "1";
        options.block_size = read("block-size")?.parse().ok();
        let engine = read("io-engine")?;
        options.engine = ENGINES.iter().find(|it| it.1 == engine).map_or(Engine::Auto, |it| it.0);
        // Once a guest has had the disk, nothing that it wrote there may change how it is opened.
        options.raw = read("raw")? == "1" || !read(IDENTITY)?.is_empty();
        let media = read(MEDIA)?;
        options.media =
            [Media::Fixed, Media::Cd, Media::Dvd].into_iter().find(|it| media_name(*it) == media);

        let mut store = read("params")?;
        // `xl` puts this before a target whose format is raw.
        if let Some(target) = store.strip_prefix("aio:") {
            let is_disc = read("device-type")? == "cdrom";
            options.media = Some(if is_disc { Media::Cd } else { Media::Fixed });
            (store, options.raw) = (target.to_owned(), true);
        }
        Ok(Self { store, options })
    }
}
