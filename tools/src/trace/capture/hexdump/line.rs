//! One line of a hex dump, in whichever of the usual styles.

/// What a line holds.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Line {
    /// A kernel's time stamp, in nanoseconds.
    pub(super) time: Option<u64>,
    /// The words before the bytes, in lower case and without digits.
    pub(super) label: Vec<String>,
    pub(super) offset: Option<u64>,
    pub(super) bytes: Vec<u8>,
    /// Whether the bytes were written as 64-bit words.
    pub(super) is_words: bool,
}

impl Line {
    /// `previous` settles what a line cannot say by itself.
    pub(super) fn parse(text: &str, previous: &Self) -> Self {
        let (text, time) = strip_brackets(text.split(['#', '|']).next().unwrap_or(""));
        let words = split(&text);
        let run = longest_run(&words);
        let (before, mut data) = (&words[..run.start], &words[run]);
        let mut offset = before.last().and_then(|word| address(word));
        let label = before[..before.len() - usize::from(offset.is_some())].iter();
        let label = label.flat_map(|word| word.split(|c: char| !c.is_ascii_alphabetic()));
        let label = label.filter(|word| !word.is_empty()).map(str::to_lowercase).collect();

        // `hexdump -C` and `od` put no colon after the offset, and end with one alone.
        let widths: Vec<_> = data.iter().filter_map(|word| digits(word)).map(str::len).collect();
        let bare_offset = match widths[..] {
            [4..=8] => previous.offset.is_some(),
            [first @ 4..=8, second @ (2 | 4 | 8 | 16), ..] => first != second,
            _ => false,
        };
        if offset.is_none() && bare_offset {
            (offset, data) = (number(data[0]), &data[1..]);
        }
        let (bytes, is_words) = decode(data, previous.is_words && offset.is_some());
        // Ordinary words can be hexadecimal too.
        let is_data = offset.is_some() || bytes.len() >= 4;
        Self { time, label, offset, bytes: if is_data { bytes } else { Vec::new() }, is_words }
    }
}

/// Removes `[ 12.345678]` and `<symbol+8>`, and gives the first time that was in brackets.
fn strip_brackets(mut text: &str) -> (String, Option<u64>) {
    let (mut kept, mut time) = (String::new(), None);
    while let Some((before, rest)) = text.split_once(['[', '<'])
        && let Some((inside, after)) = rest.split_once([']', '>'])
    {
        kept += before.trim_end();
        match inside.trim().parse::<f64>() {
            Ok(seconds) if inside.contains('.') => {
                time = time.or(Some((seconds * 1e9).round() as u64))
            }
            // A list of bytes, as Rust and Python print it.
            _ if inside.matches(',').count() >= 7 => kept += &format!(" {inside} "),
            _ => {}
        }
        text = after;
    }
    (kept + text, time)
}

fn split(text: &str) -> Vec<&str> {
    let words = text.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty());
    // More groups than a time or a MAC address has are bytes.
    let parts = |word: &str| if word.matches(':').count() >= 7 { usize::MAX } else { 1 };
    words.flat_map(|word| word.splitn(parts(word), ':')).collect()
}

/// The hexadecimal words in a row that have the most digits.
fn longest_run(words: &[&str]) -> std::ops::Range<usize> {
    let (mut best, mut best_size, mut start) = (words.len()..words.len(), 0, 0);
    for run in words.split(|word| digits(word).is_none()) {
        // Whatever follows an address beats a date, however short it is.
        let follows_address = start > 0 && !run.is_empty() && address(words[start - 1]).is_some();
        let size =
            run.iter().map(|word| word.len()).sum::<usize>() + 8 * usize::from(follows_address);
        if size > best_size {
            (best, best_size) = (start..start + run.len(), size);
        }
        start += run.len() + 1;
    }
    best
}

fn decode(words: &[&str], continues_words: bool) -> (Vec<u8>, bool) {
    let words: Vec<_> = words.iter().filter_map(|word| digits(word)).collect();
    let width = words.first().map_or(0, |word| word.len());
    // mdb leaves out leading zeros.
    let is_words = words.iter().all(|word| word.len() <= 16) && (width > 8 || continues_words);
    if is_words {
        return (
            words.iter().filter_map(|word| number(word)).flat_map(u64::to_be_bytes).collect(),
            true,
        );
    }
    // A longer word is the column of text; the last may be shorter.
    let groups = words.iter().take_while(|word| word.len() <= width.max(2));
    let pairs = groups.flat_map(|word| word.as_bytes().chunks(2));
    (
        pairs.filter_map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect(),
        false,
    )
}

fn digits(word: &str) -> Option<&str> {
    let digits = word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word);
    (!digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(digits)
}

fn number(word: &str) -> Option<u64> {
    u64::from_str_radix(digits(word)?, 16).ok()
}

fn address(word: &str) -> Option<u64> {
    number(word.strip_suffix(':')?)
}
