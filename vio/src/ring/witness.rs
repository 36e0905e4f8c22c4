//! Reports to observers each descriptor that changes hands.

use std::sync::atomic::{AtomicU8, Ordering};

use ldoms_ldc::trace::{Buffers, Event, Flow, Probe};

use super::State;

#[derive(Debug)]
pub(super) struct Witness {
    ring: u64,
    descriptor_size: usize,
    /// The state last reported for each descriptor, so that polling one reports it once.
    states: Box<[AtomicU8]>,
}

impl Witness {
    pub(super) fn new(ring: u64, count: u32, descriptor_size: usize) -> Self {
        Self { ring, descriptor_size, states: (0..count).map(|_| AtomicU8::new(0)).collect() }
    }

    /// We are about to store `header` (`Sent`), or have loaded it. `read` copies the descriptor.
    #[cold]
    pub(super) fn report(
        &self,
        (probe, buffers): (&Probe, Buffers<'_>),
        flow: Flow,
        index: u32,
        header: &[u8],
        read: impl FnOnce(&mut [u8]) -> bool,
    ) {
        let Some(last) = self.states.get(index as usize) else { return };
        let is_news = last.swap(header[0], Ordering::Relaxed) != header[0] || flow == Flow::Sent;
        if !is_news || ![State::READY, State::DONE].contains(&State(header[0])) {
            return;
        }
        let mut bytes = vec![0; self.descriptor_size];
        if read(&mut bytes) {
            bytes[..header.len()].copy_from_slice(header);
            probe
                .report(flow, Event::Descriptor { ring: self.ring, index, bytes: &bytes, buffers });
        }
    }
}
