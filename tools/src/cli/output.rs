//! Results for people and for programs, in which a peer's or a user's text stays text.

use std::fmt::Write;

/// Whether a character could steer a terminal, or forge or reorder a line.
fn is_unruly(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with everything that could steer a terminal or forge a log line written as an escape.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unruly(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// `value` on one line that is safe on a terminal too.
pub(crate) fn json(value: &serde_json::Value) -> String {
    let mut safe = String::new();
    for character in value.to_string().chars() {
        if is_unruly(character) {
            let _ = write!(safe, "\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe
}

/// `rows` in columns under `heads`, with no line end after the last.
pub(crate) fn table(heads: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut lines = vec![heads.iter().map(|head| printable(head)).collect::<Vec<_>>()];
    lines.extend(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect()));
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..heads.len()).map(width).collect();
    let lines = lines.iter().map(|line| {
        let cells = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_stay_text() {
        assert_eq!(super::printable("dísk\n\x1b[2J\u{202e}"), "dísk\\n\\u{1b}[2J\\u{202e}");
        assert_eq!(super::json(&"dísk\n\u{9b}\u{202e}".into()), r#""dísk\n\u009b\u202e""#);
        assert_eq!(
            super::table(&["A", "B"], [vec!["x\ty".into(), "1".into()]]),
            "A     B\nx\\ty  1"
        );
    }
}
