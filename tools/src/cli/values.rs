//! Sizes, times and modes as people type them.

use std::time::Duration;

/// `512`, `4k`, `4K`, `4KiB`, `1G`: bytes, or a power of 1024 of them.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let unit = unit.trim_start().to_ascii_lowercase();
    let power = match unit.as_str() {
        "" | "b" => Some(0),
        unit => ["k", "m", "g", "t", "p"]
            .iter()
            .position(|letter| *letter == unit.strip_suffix("ib").unwrap_or(unit))
            .map(|position| position as u32 + 1),
    };
    let (Some(power), false) = (power, number.is_empty()) else {
        return Err("expected a whole number of bytes, such as 512, 4k, 4KiB or 1G".into());
    };
    let bytes = number.parse().ok().and_then(|number: u64| number.checked_mul(1024u64.pow(power)));
    bytes.ok_or_else(|| "the size does not fit in 64 bits".into())
}

/// A number of seconds, with or without a fraction.
pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    // Keeps `Instant + Duration` from overflowing.
    const LONGEST: f64 = 1e9;
    match text.trim().parse() {
        Ok(seconds @ 0.0..=LONGEST) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a number of seconds, such as 5 or 0.5".into()),
    }
}

/// Permission bits in octal, as `chmod` takes them.
pub(crate) fn socket_mode(text: &str) -> Result<u32, String> {
    match u32::from_str_radix(text.trim(), 8) {
        Ok(mode @ 0..=0o777) => Ok(mode),
        _ => Err("expected octal permissions, such as 600 or 0660".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024() {
        for (text, bytes) in
            [("512", 512), ("4k", 4096), ("4K", 4096), ("4KiB", 4096), ("1 G", 1 << 30)]
        {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        // "4kB" means 4000 to some and 4096 to others.
        for text in ["", "k", "-1", "1.5G", "4kB", "4ib", "0x10", "16384P", "99999999999999999999"]
        {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_and_modes_have_bounds() {
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
        assert!(["-1", "nan", "inf", "1e30", "soon"].iter().all(|text| seconds(text).is_err()));
        assert_eq!(socket_mode("0660"), Ok(0o660));
        assert!(["888", "1777", "rw"].iter().all(|text| socket_mode(text).is_err()));
    }
}
