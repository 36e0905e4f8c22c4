//! The guest's side of a session: the handshake's answers, and the requests as they arrive.

use ldoms_ldc::{Cookie, Memory};
use ldoms_vio::ring::{HEADER_SIZE, ImportedRing, RingError, State, Walk};
use ldoms_vio::wire::{Attributes, Body, RingData, RingRegistration, Subtype, Version};
use ldoms_vio::{Device, Port, ProtocolError, Refusal};
use zerocopy::IntoBytes;

use super::export::Export;
use crate::TransferMode;
use crate::wire::{Descriptor, DiskAttributes, V1_2};

/// The specification's code for ring mode from 1.2 on. No known client sends it.
const RING_AS_A_BIT: u8 = 4;

/// Where a request came from, which is where its answer goes.
#[derive(Debug)]
pub(super) enum Origin {
    Ring { ident: u64, index: u32, ack: Option<RingData> },
    InBand { sequence: u64, handle: u64, bytes: Vec<u8> },
}

/// What comes next from the guest.
#[derive(Debug)]
pub(super) enum Arrival {
    Request(Descriptor, Origin),
    /// The ring has no more: send this once the earlier requests have been answered.
    End(RingData),
}

#[derive(Debug, Default)]
pub(super) struct Guest {
    pub(super) mode: TransferMode,
    rings: Vec<(u64, ImportedRing)>,
    walk: Option<Walk>,
    /// Those of the latest request. Empty if it names more than it holds.
    pub(super) cookies: Vec<Cookie>,
}

impl Guest {
    #[inline]
    fn ring(&self, ident: u64) -> Result<&ImportedRing, RingError> {
        find(&self.rings, ident)
    }

    #[inline]
    pub(super) fn is_walking(&self) -> bool {
        self.walk.is_some()
    }

    #[inline]
    pub(super) fn begin_walk(&mut self, request: RingData) -> Result<(), RingError> {
        let ring = self.ring(request.ident)?;
        // Reading it first would cost a second cache miss, to mark it.
        ring.prefetch(request.start);
        self.walk = Some(Walk::new(request, ring.count())?);
        Ok(())
    }

    /// Copies the next descriptor of the walk, if there is a walk. An error comes with the
    /// message to refuse.
    #[inline]
    pub(super) fn walk_on(
        &mut self,
        memory: &Memory,
    ) -> Option<Result<Arrival, (RingData, RingError)>> {
        let mut walk = self.walk.take()?;
        let arrival = self.take(&mut walk, memory).map_err(|error| (*walk.request(), error));
        if matches!(arrival, Ok(Arrival::Request(..))) && !walk.is_finished() {
            self.walk = Some(walk);
        }
        Some(arrival)
    }

    #[inline]
    fn take(&mut self, walk: &mut Walk, memory: &Memory) -> Result<Arrival, RingError> {
        let ident = walk.request().ident;
        let ring = find(&self.rings, ident)?;
        let Some((index, wants_ack)) = walk.take(ring, memory)? else {
            return Ok(Arrival::End(walk.final_ack()));
        };
        let mut bytes = [0; Descriptor::LEN];
        ring.read(memory, index, HEADER_SIZE, &mut bytes)?;
        let descriptor = Descriptor::parse(&bytes);
        let cookies_at = HEADER_SIZE + Descriptor::LEN;
        let cookies = resize(&mut self.cookies, &descriptor, ring.descriptor_size() - cookies_at);
        ring.read(memory, index, cookies_at, cookies)?;
        ring.set_state(memory, index, State::ACCEPTED)?;
        // Linux and Solaris need an ACK for each message, whatever the descriptor asks for.
        let last = walk.is_finished().then(|| walk.final_ack());
        let ack = last.or_else(|| wants_ack.then(|| walk.progress_ack(index)));
        Ok(Arrival::Request(descriptor, Origin::Ring { ident, index, ack }))
    }

    pub(super) fn take_in_band(
        &mut self,
        sequence: u64,
        handle: u64,
        bytes: &[u8],
    ) -> Result<Arrival, ProtocolError> {
        if self.mode != TransferMode::InBand {
            return Err(ProtocolError::OutOfTurn("DESC_DATA"));
        }
        let (head, rest) =
            bytes.split_first_chunk().ok_or(Refusal::new("an in-band request is too short"))?;
        let descriptor = Descriptor::parse(head);
        let cookies = resize(&mut self.cookies, &descriptor, rest.len());
        cookies.copy_from_slice(&rest[..cookies.len()]);
        Ok(Arrival::Request(descriptor, Origin::InBand { sequence, handle, bytes: bytes.to_vec() }))
    }

    /// Gives the guest the status and size in `descriptor`.
    #[inline]
    pub(super) fn answer(
        &self,
        port: &mut Port,
        descriptor: &Descriptor,
        origin: Origin,
    ) -> Result<(), RingError> {
        let answer = descriptor.answer();
        match origin {
            Origin::Ring { ident, index, ack } => {
                // A guest that has withdrawn the ring no longer wants the answer.
                let (Ok(ring), Some(memory)) = (self.ring(ident), port.memory()) else {
                    return Ok(());
                };
                ring.write(memory, index, HEADER_SIZE + Descriptor::ANSWER_AT, answer)?;
                ring.set_state(memory, index, State::DONE)?;
                if let Some(ack) = ack {
                    port.send(Subtype::Ack, Body::Ring(ack));
                }
            }
            // OpenBoot wants the reply as long as the request.
            Origin::InBand { sequence, handle, mut bytes } => {
                bytes[Descriptor::ANSWER_AT..][..answer.len()].copy_from_slice(&answer);
                port.send(Subtype::Ack, Body::InBand { sequence, handle, descriptor: &bytes });
            }
        }
        Ok(())
    }
}

#[inline]
fn find(rings: &[(u64, ImportedRing)], ident: u64) -> Result<&ImportedRing, RingError> {
    let found = rings.iter().find(|(known, _)| *known == ident);
    found.map(|(_, ring)| ring).ok_or(RingError::Unknown(ident))
}

/// Makes room for a request's cookies, if `room` bytes can hold them, and gives their bytes.
#[inline]
fn resize<'a>(cookies: &'a mut Vec<Cookie>, request: &Descriptor, room: usize) -> &'a mut [u8] {
    let len = Some(request.cookies_len()).filter(|len| *len <= room).unwrap_or(0);
    cookies.resize(len / size_of::<Cookie>(), Cookie::default());
    cookies.as_mut_bytes()
}

/// The server's part in the handshake.
pub(super) struct Greeter<'a> {
    pub(super) guest: &'a mut Guest,
    pub(super) export: &'a mut Export,
}

impl Device for Greeter<'_> {
    fn answer_attributes(
        &mut self,
        version: Version,
        theirs: &Attributes,
        _: &Memory,
    ) -> Result<Attributes, Refusal> {
        let asked = DiskAttributes::parse(theirs);
        self.guest.mode = match asked.mode {
            DiskAttributes::IN_BAND => TransferMode::InBand,
            DiskAttributes::RING => TransferMode::Ring,
            RING_AS_A_BIT if version >= V1_2 => TransferMode::Ring,
            mode => return Err(Refusal::new(format_args!("disks have no transfer mode {mode}"))),
        };
        self.export.resize();
        Ok(self.export.attributes(version, &asked).to_bytes())
    }

    fn import_ring(
        &mut self,
        ident: u64,
        ring: &RingRegistration,
        memory: &Memory,
    ) -> Result<(), Refusal> {
        if self.guest.mode != TransferMode::Ring {
            return Err(Refusal::new("the client asked for in-band mode, and registered a ring"));
        }
        let ring = ImportedRing::new(ring, HEADER_SIZE + Descriptor::LEN, memory);
        self.guest.rings.push((ident, ring.map_err(Refusal::new)?));
        Ok(())
    }

    fn ring_unregistered(&mut self, ident: u64) {
        self.guest.rings.retain(|(known, _)| *known != ident);
    }
}
