//! The Internet checksum (RFC 1071).

/// A one's-complement sum. Every part added, but the last, must have an even length.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sum(u64);

impl Sum {
    /// The sum is the same in either byte order, so it is taken in the machine's.
    pub(super) fn add(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let mut last = [0; 4];
        last[..rest.len()].copy_from_slice(rest);
        let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Self(self.0 + words.iter().map(value).sum::<u64>() + value(&last))
    }

    /// The sum in 16 bits.
    pub(super) fn folded(mut self) -> [u8; 2] {
        while self.0 > 0xffff {
            self.0 = (self.0 & 0xffff) + (self.0 >> 16);
        }
        (self.0 as u16).to_ne_bytes()
    }

    /// What a header's checksum field holds.
    pub(super) fn checksum(self) -> [u8; 2] {
        self.folded().map(|byte| !byte)
    }
}

/// Finishes a checksum over `bytes` whose field, at `field`, holds the pseudo-header's sum.
pub(crate) fn finish(bytes: &mut [u8], field: usize) -> Option<()> {
    let checksum = Sum::default().add(bytes).checksum();
    // To UDP, zero means that there is no checksum; the other zero of one's complement serves.
    *bytes.get_mut(field..)?.first_chunk_mut()? =
        if checksum == [0; 2] { [0xff; 2] } else { checksum };
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(Sum::default().add(&bytes).folded(), [0xdd, 0xf2]);
        assert_eq!(Sum::default().add(&bytes[..2]).add(&bytes[2..7]).folded(), [0xdc, 0xfb]);
    }

    #[test]
    fn a_zero_result_is_sent_as_all_ones() {
        let mut bytes = [0xff, 0xff, 0, 0];
        finish(&mut bytes, 2).unwrap();
        assert_eq!(bytes, [0xff; 4]);
        assert_eq!(finish(&mut bytes, 3), None);
    }
}
