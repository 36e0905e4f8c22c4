//! `nbd://HOST[:PORT][/EXPORT]` and `nbd+unix:///[EXPORT]?socket=PATH`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use super::wire::{DEFAULT_PORT, MAX_NAME};
use crate::disk::invalid;

const USUAL_TIMEOUT: Duration = Duration::from_secs(60);
const FORMS: &str = "write nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH";

/// Where a server listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    /// A host's name or address, and a port.
    Tcp(String, u16),
    /// A socket file or, after a NUL, an abstract name.
    Unix(PathBuf),
}

/// Names an export. It displays in one spelling, and without the timeout.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Uri {
    pub(crate) address: Address,
    pub(crate) export: String,
    /// How long requests may go without any answer; `None` is for ever.
    pub(crate) timeout: Option<Duration>,
}

impl Uri {
    /// The export called `export` at `address`.
    pub fn new(address: Address, export: &str) -> Self {
        Self { address, export: export.into(), timeout: Some(USUAL_TIMEOUT) }
    }

    /// Whether the name of a store is meant as an NBD URI, well formed or not.
    pub(crate) fn is_meant_by(name: &[u8]) -> bool {
        let scheme = name.iter().position(|byte| *byte == b':').map(|colon| &name[..colon]);
        let family = scheme.and_then(|scheme| scheme.split(|byte| *byte == b'+').next());
        matches!(family, Some(b"nbd" | b"nbds"))
    }

    pub(crate) fn parse(text: &[u8]) -> io::Result<Self> {
        let text = str::from_utf8(text).map_err(|_| invalid("write bytes outside UTF-8 as %XX"))?;
        let (scheme, rest) = text.split_once("://").ok_or_else(|| invalid(FORMS))?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let export = String::from_utf8(decode(export)?).ok().filter(|name| name.len() <= MAX_NAME);
        let export =
            export.ok_or_else(|| invalid("an export's name is 4096 bytes of UTF-8 at most"))?;

        let (mut socket, mut timeout) = (None, Some(USUAL_TIMEOUT));
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("socket", path)) => {
                    socket = Some(decode(path)?).filter(|path| !path.is_empty())
                }
                Some(("timeout", seconds)) => timeout = parse_timeout(seconds)?,
                _ => {
                    let why = format!(
                        "{parameter:?} is unknown; the parameters are socket= and timeout="
                    );
                    return Err(invalid(why));
                }
            }
        }
        let address = match (scheme, socket) {
            ("nbd", None) => parse_authority(authority)?,
            ("nbd+unix", Some(path)) if authority.is_empty() => {
                Address::Unix(OsString::from_vec(path).into())
            }
            ("nbds" | "nbds+unix", _) => {
                return Err(invalid("TLS is not supported; reach the server through a tunnel"));
            }
            _ => return Err(invalid(FORMS)),
        };
        Ok(Self { address, export, timeout })
    }
}

fn parse_timeout(seconds: &str) -> io::Result<Option<Duration>> {
    let seconds: u32 =
        seconds.parse().map_err(|_| invalid("timeout= takes a whole number of seconds"))?;
    Ok((seconds > 0).then(|| Duration::from_secs(seconds.into())))
}

fn parse_authority(authority: &str) -> io::Result<Address> {
    let (host, port) = match authority.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or_else(|| invalid(FORMS))?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    let port = match port {
        "" => Some(DEFAULT_PORT),
        port => port.strip_prefix(':').and_then(|number| number.parse().ok()),
    };
    let port = port.filter(|port| *port > 0).ok_or_else(|| {
        invalid("the port must be from 1 to 65535, and an IPv6 address in brackets")
    })?;
    let belongs = |c: char| c.is_alphanumeric() || "-._:%".contains(c);
    if host.is_empty() || !host.chars().all(belongs) {
        return Err(invalid(FORMS));
    }
    Ok(Address::Tcp(host.to_ascii_lowercase(), port))
}

fn decode(text: &str) -> io::Result<Vec<u8>> {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let digit = |at| char::from(*piece.as_bytes().get(at)?).to_digit(16);
        let (high, low) = digit(0).zip(digit(1)).ok_or_else(|| invalid("write % itself as %25"))?;
        bytes.push((high << 4 | low) as u8);
        bytes.extend(&piece.as_bytes()[2..]);
    }
    Ok(bytes)
}

fn encode(bytes: &[u8]) -> String {
    let spell = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    bytes.iter().map(spell).collect()
}

#[cfg(fuzzing)]
impl Uri {
    /// Parses without connecting, which is otherwise the only way in.
    pub fn parse_only(text: &[u8]) -> io::Result<Self> {
        Self::parse(text)
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = encode(self.export.as_bytes());
        match &self.address {
            Address::Tcp(host, port) if host.contains(':') => {
                write!(f, "nbd://[{host}]:{port}/{export}")
            }
            Address::Tcp(host, port) => write!(f, "nbd://{host}:{port}/{export}"),
            Address::Unix(path) => {
                write!(f, "nbd+unix:///{export}?socket={}", encode(path.as_os_str().as_bytes()))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Uri, String> {
        assert!(Uri::is_meant_by(text.as_bytes()));
        Uri::parse(text.as_bytes()).map_err(|error| error.to_string())
    }

    /// A disk's identity is made from this spelling, so it must never change.
    #[test]
    fn an_export_has_one_spelling() {
        for (typed, spelling) in [
            ("nbd://Example.com", "nbd://example.com:10809/"),
            ("nbd://127.0.0.1:5//a b?timeout=9", "nbd://127.0.0.1:5//a%20b"),
            ("nbd://[::1]/%64%c3%adsk", "nbd://[::1]:10809/d%C3%ADsk"),
            ("nbd+unix://?socket=/run/a%26b", "nbd+unix:///?socket=/run/a%26b"),
            ("nbd+unix:///x?timeout=0&socket=%00y", "nbd+unix:///x?socket=%00y"),
        ] {
            assert_eq!(parse(typed).unwrap().to_string(), spelling);
        }
        assert_eq!(parse("nbd://a?timeout=9").unwrap().timeout, Some(Duration::from_secs(9)));
        assert_eq!(parse("nbd://a?timeout=0").unwrap().timeout, None);
        assert!(
            !["nbd", "nbd0.img", "./nbd://a"].iter().any(|name| Uri::is_meant_by(name.as_bytes()))
        );
    }

    #[test]
    fn mistakes_are_told_their_remedy() {
        for (typed, remedy) in [
            ("nbd:unix:/run/s", "write nbd://"),
            ("nbd://", "write nbd://"),
            ("nbd://[[]/d", "write nbd://"),
            ("nbd://a]b", "write nbd://"),
            ("nbd://a\x1b b", "write nbd://"),
            ("nbd://a?socket=s", "write nbd://"),
            ("nbd+unix:///run/s", "?socket=PATH"),
            ("nbd+vsock://2", "write nbd://"),
            ("nbds://a", "tunnel"),
            ("nbd://a:65536", "65535"),
            ("nbd://::1", "brackets"),
            ("nbd://a/5%é", "%25"),
            ("nbd://a/%ff", "UTF-8"),
            ("nbd://a?timeout=soon", "seconds"),
            ("nbd://a?timout=1", "timeout="),
        ] {
            let error = parse(typed).unwrap_err();
            assert!(error.contains(remedy), "{typed}: {error}");
        }
    }
}
