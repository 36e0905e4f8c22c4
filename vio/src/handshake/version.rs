//! The first phase: version, device class and session id.

use super::phases::Agreed;
use super::{Asked, Handshake};
use crate::ProtocolError;
use crate::wire::{Body, DeviceClass, Subtype, Version};

const NO_VERSION: Version = Version::new(0, 0);

impl Handshake {
    pub(super) fn offer_version(&mut self) {
        self.version_asked = Asked::Waiting;
        self.send(Subtype::Info, Body::Version(self.version, self.class));
    }

    /// After a reset that it has missed, Linux keeps its copy of our ring, and a second DRING_REG
    /// is a kernel BUG. Only a failed handshake frees that copy. So we offer a version that
    /// cannot be, which tells it our id, and then refuse its own offer.
    pub(super) fn fail_on_purpose(&mut self) {
        self.send(Subtype::Info, Body::Version(NO_VERSION, self.class));
        self.send(Subtype::Nack, Body::Version(NO_VERSION, self.class));
    }

    /// Answers the peer's VER_INFO, and says whether it ended an earlier session.
    pub(super) fn version_offered(
        &mut self,
        sid: u32,
        offer: Version,
        class: DeviceClass,
    ) -> Result<bool, ProtocolError> {
        // While our own offer is unanswered, a second one of theirs has only crossed it.
        let restarts = self.has_begun()
            && self.version_asked != Asked::Waiting
            && (self.peer_sid.is_some() || !self.answers());
        if restarts {
            self.forget();
        }
        // Disk devices use the id of whoever offered.
        let reply_sid = if self.is_symmetric() { self.sid } else { sid };
        if !self.works_with(class) {
            self.outbox.push((Subtype::Nack, reply_sid, Body::Version(offer, class)));
            return Err(ProtocolError::Class(class));
        }
        let version = offer.min(self.version);
        if offer.major != version.major || !self.versions.contains(&version) {
            let next_lower = if offer.major > version.major { version } else { NO_VERSION };
            self.outbox.push((Subtype::Nack, reply_sid, Body::Version(next_lower, self.class)));
            return Ok(restarts);
        }

        if self.answers() {
            (self.version, self.peer_sid, self.sid) = (version, Some(sid), reply_sid);
            self.agreed.get_or_insert_default();
        } else if restarts {
            self.sid = self.sid.wrapping_add(1);
        }
        if self.asks() && self.version_asked == Asked::No {
            self.offer_version();
        }
        self.outbox.push((Subtype::Ack, reply_sid, Body::Version(version, self.class)));
        Ok(restarts)
    }

    pub(super) fn version_answered(
        &mut self,
        subtype: Subtype,
        version: Version,
        class: DeviceClass,
    ) -> Result<(), ProtocolError> {
        if self.peer_is_stale && (subtype, version) == (Subtype::Nack, NO_VERSION) {
            self.peer_is_stale = false;
            return Ok(());
        }
        if self.version_asked != Asked::Waiting {
            return Ok(());
        }
        if subtype == Subtype::Nack && (version, class) == (self.version, self.class) {
            return Err(ProtocolError::Refused(
                "device class; check that this is the right channel",
            ));
        }
        let acceptable = self.versions.contains(&version.min(self.version))
            && version.major == self.version.major;
        if !acceptable || (subtype == Subtype::Nack && version >= self.version) {
            return Err(ProtocolError::Version(version));
        }
        self.version = self.version.min(version);
        if subtype == Subtype::Nack {
            // Solaris resets a network channel whose id changes.
            self.sid = self.sid.wrapping_add(u32::from(!self.is_symmetric()));
            self.offer_version();
        } else {
            self.version_asked = Asked::Acked;
            if !self.answers() {
                self.agreed = Some(Agreed::default());
            }
        }
        Ok(())
    }

    fn works_with(&self, peer: DeviceClass) -> bool {
        match self.class {
            DeviceClass::DISK => peer == DeviceClass::DISK_SERVER,
            DeviceClass::DISK_SERVER => peer == DeviceClass::DISK,
            DeviceClass::NETWORK | DeviceClass::NETWORK_SWITCH => {
                [DeviceClass::NETWORK, DeviceClass::NETWORK_SWITCH].contains(&peer)
            }
            ours => peer == ours,
        }
    }
}
