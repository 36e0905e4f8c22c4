//! An input is a list of steps. Most targets take their settings from the first.

use ldoms_vio::mock::hex;

/// Lies between steps. Unlike a length, it survives a mutation that inserts or removes bytes.
const SEPARATOR: [u8; 2] = [0xfa, 0xce];
const MAX_STEPS: usize = 80;

/// The bytes of one step. Numbers are big-endian, and zeros follow the end.
#[derive(Default)]
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// Up to `len` bytes.
    pub fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let (mut array, bytes) = ([0; N], self.take(N));
        array[..bytes.len()].copy_from_slice(bytes);
        array
    }

    pub fn byte(&mut self) -> u8 {
        u8::from_be_bytes(self.array())
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    pub fn short(&mut self) -> usize {
        u16::from_be_bytes(self.array()).into()
    }

    pub fn long(&mut self) -> u64 {
        u64::from_be_bytes(self.array())
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// Flips those bits of `bytes` that are set in the rest, so that zeros leave them valid.
    pub fn distort(self, bytes: &mut [u8]) {
        bytes.iter_mut().zip(self.0).for_each(|(byte, mask)| *byte ^= mask);
    }
}

/// The first step, and the others.
pub fn steps(data: &[u8]) -> (Input<'_>, impl Iterator<Item = Input<'_>>) {
    let mut rest = Some(data);
    let mut all = std::iter::from_fn(move || {
        let bytes = rest?;
        let end = bytes.windows(2).position(|pair| pair == SEPARATOR);
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
        Some(Input(&bytes[..end.unwrap_or(bytes.len())]))
    });
    (all.next().unwrap_or_default(), all.take(MAX_STEPS))
}

/// The step that is `kind`, and then the bytes that `text` spells.
pub fn step(kind: u8, text: &str) -> Vec<u8> {
    [vec![kind], hex(text)].concat()
}

/// The input whose first step is `settings`.
pub fn script(settings: &[u8], steps: &[Vec<u8>]) -> Vec<u8> {
    [&[settings.to_vec()], steps].concat().join(&SEPARATOR[..])
}
