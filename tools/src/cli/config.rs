//! Reads a TOML configuration file, and words its errors as `file:line: key: what`.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use serde::de::DeserializeOwned;

/// Stops a disk image, given by mistake, from being read whole.
const MAX_SIZE: u64 = 16 << 20;

/// The text of a configuration file. Wrap a field in `toml::Spanned` to report on it later.
pub(crate) struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {}", path.display()))?;
        if bytes.len() as u64 > MAX_SIZE {
            bail!("{} is over 16 MiB, too large for a configuration file", path.display());
        }
        Self::decode(path, &bytes)
    }

    fn decode(path: &Path, bytes: &[u8]) -> anyhow::Result<Self> {
        let text = match bytes {
            [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
            [0xef, 0xbb, 0xbf, rest @ ..] | rest => utf8(rest),
        };
        let text = text.map_err(|valid| {
            let line = valid.matches('\n').count() + 1;
            anyhow!("{}:{line}: the text is not UTF-8; save the file as UTF-8", path.display())
        })?;
        Ok(Self { path: path.to_owned(), text: text.replace("\r\n", "\n").replace('\r', "\n") })
    }

    pub(crate) fn parse<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            let hint = self.lookalike_near(span.start).map_or(String::new(), |found| {
                let code = u32::from(found);
                format!("; the line has U+{code:04X}, so type its spaces and quotes again")
            });
            self.error(span, format_args!("{}{hint}", error.message().trim_end()))
        })
    }

    /// What web pages and word processors put for a space or a quote, on the line of `offset`.
    fn lookalike_near(&self, offset: usize) -> Option<char> {
        let start = self.text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
        let mut line = self.text[start..].chars().take_while(|c| !"#\n".contains(*c));
        line.find(|&c| !c.is_ascii() && c.is_whitespace() || "‘’“”\u{200b}".contains(c))
    }

    /// The value at `span`, as it is written.
    pub(crate) fn text_at(&self, span: Range<usize>) -> &str {
        self.text.get(span).unwrap_or("")
    }

    /// An error about the value at `span`.
    pub(crate) fn error(&self, span: Range<usize>, what: impl Display) -> anyhow::Error {
        anyhow!("{}: {what}", self.place(span))
    }

    pub(crate) fn origin<T>(&self, value: &toml::Spanned<T>) -> Origin {
        Origin(Some(self.place(value.span())))
    }

    /// The file, line and key of the value at `span`.
    fn place(&self, span: Range<usize>) -> String {
        let before = self.text.get(..span.start).unwrap_or("");
        let line = before.matches('\n').count();
        let place = format!("{}:{}", self.path.display(), line + 1);
        match self.key_at(line) {
            Some(key) => format!("{place}: {key}"),
            None => place,
        }
    }

    /// The key or table that `line` belongs to; a list may have begun on an earlier one.
    fn key_at(&self, line: usize) -> Option<&str> {
        let lines = self.text.lines().take(line + 1).map(str::trim);
        let keys = lines.filter_map(|text| {
            let key = match text.strip_prefix('[') {
                Some(table) => table.trim_start_matches('[').split(']').next()?,
                None => text.split(['=', ':']).next()?.trim_end(),
            };
            let bare = key.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
            (bare && key.starts_with(char::is_alphabetic)).then_some(key)
        });
        keys.last()
    }

    /// `path` as the file means it: relative to the file's folder.
    pub(crate) fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder().join(path)
    }

    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }
}

/// Where a file gave a value, for errors that show only once it is used.
#[derive(Debug, Clone, Default, Eq)]
pub(crate) struct Origin(Option<String>);

impl Origin {
    pub(crate) fn blame<T>(
        &self,
        result: Result<T, impl Into<anyhow::Error>>,
    ) -> anyhow::Result<T> {
        result
            .map_err(|error| self.0.clone().into_iter().fold(error.into(), anyhow::Error::context))
    }
}

impl PartialEq for Origin {
    /// A setting that has only moved in its file has not changed.
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// The text, or as much of it as was valid.
fn utf8(bytes: &[u8]) -> Result<String, String> {
    match bytes.utf8_chunks().next() {
        Some(chunk) if chunk.invalid().is_empty() => Ok(chunk.valid().to_owned()),
        Some(chunk) => Err(chunk.valid().to_owned()),
        None => Ok(String::new()),
    }
}

/// As [`utf8`], for what Windows programs write after a byte-order mark.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(character) = character else { return Err(text) };
        text.push(character);
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        name: String,
        #[serde(default)]
        ids: Vec<u8>,
    }

    fn parse(bytes: &[u8]) -> Result<Sample, String> {
        let file = ConfigFile::decode(Path::new("etc/x.toml"), bytes);
        file.and_then(|file| file.parse()).map_err(|error| error.to_string())
    }

    #[test]
    fn marks_and_line_ends_do_not_matter() {
        let text = "\u{feff}name = 'dísk'\r\nids = [1]\r\n";
        let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &wide] {
            let sample = parse(bytes).unwrap();
            assert_eq!((sample.name.as_str(), &sample.ids[..]), ("dísk", &[1][..]));
        }
    }

    #[test]
    fn errors_name_file_line_and_key() {
        for (bytes, start) in [
            (&b"name = 3"[..], "etc/x.toml:1: name: invalid type"),
            (b"name = 'a'\nids = [\n 1,\n 300,\n]", "etc/x.toml:4: ids: "),
            (b"name = 'a'\n\nnmae = 1", "etc/x.toml:3: nmae: unknown field"),
            (b"#\nname = 'd\xedsk'", "etc/x.toml:2: the text is not UTF-8"),
        ] {
            let error = parse(bytes).unwrap_err();
            assert!(error.starts_with(start), "{error}");
        }
    }

    #[test]
    fn a_space_or_quote_that_only_looks_like_one_is_named() {
        for (text, code) in [("ids = []\nname\u{a0}= 'a'", "U+00A0"), ("name = “a”", "U+201C")]
        {
            let error = parse(text.as_bytes()).unwrap_err();
            assert!(error.contains(code), "{error}");
        }
        assert!(!parse("name = 3 # “a”".as_bytes()).unwrap_err().contains("U+"));
    }
}
