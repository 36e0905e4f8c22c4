//! The disk core as a Xen backend in user space: blkif block devices and vscsiif SCSI hosts.
//!
//! A [`Backend`] runs in dom0 or a driver domain, and serves the devices that it finds in
//! xenstore. A [`Toolstack`] puts them there, and so does `xl`.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use ldoms_bridge::xen::{Attachment, Backend, Config, Toolstack};
//! use ldoms_vdisk::{Disk, Options};
//! use ldoms_vio::reactor::Stop;
//!
//! let backend = Backend::new(Config::default(), |store, options| Disk::open(store, options))?;
//! let stop = Stop::new()?;
//! std::thread::spawn(move || backend.run(&stop));
//!
//! let mut toolstack = Toolstack::open(Duration::from_secs(30))?;
//! let guest = toolstack.find_domain("web")?;
//! toolstack.attach(guest, "xvdb".parse()?, &Attachment::new("/srv/web.img", Options::default()))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// One thread talks to xenstore: `backend` finds devices, `device` is their state machine, and
// `blkif` and `vscsi` supply their nodes. Each device has an `engine` on a worker thread, which
// takes requests from its `link` and gives them to the `server` of its protocol.
mod address;
mod backend;
mod backing;
mod blkif;
mod bus;
mod device;
mod engine;
mod hypervisor;
mod link;
mod linux;
mod memory;
mod nodes;
mod ring;
mod status;
#[cfg(any(test, fuzzing))]
mod tests;
mod threads;
mod toolstack;
mod vscsi;
mod xenstore;

pub use address::Address;
pub use backend::{Backend, Config, Monitor};
pub use status::{Connection, Counters, DeviceStatus, State};
pub use toolstack::{Attachment, Toolstack};

#[cfg(fuzzing)]
pub use tests::fuzzing;
