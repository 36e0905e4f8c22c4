//! The answers to a client's options. No I/O is done here.

use std::io;

use ldoms_vdisk::Properties;
use ldoms_vdisk::nbd::malformed;
use ldoms_vdisk::nbd::wire::{
    Abilities, BlockSizes, ExportInfo, Greeting, MAX_PAYLOAD, OptionReply, PADDING, handshake,
    info, magic, option, reply,
};
use zerocopy::IntoBytes;

const FLAGS: u16 = handshake::FIXED_NEWSTYLE | handshake::NO_ZEROES;

pub(super) fn greeting() -> Greeting {
    Greeting { magic: magic::GREETING.into(), style: magic::OPTION.into(), flags: FLAGS.into() }
}

/// Takes the client's answer to the greeting, and says whether it wants padding.
pub(super) fn wants_padding(flags: u32) -> io::Result<bool> {
    if flags & !u32::from(FLAGS) != 0 {
        return Err(malformed(format!("its flags {flags:#x} are not those of an NBD client")));
    }
    Ok(flags & u32::from(handshake::NO_ZEROES) == 0)
}

/// What follows an answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Option,
    Requests,
    End,
}

/// What one client is offered.
pub(super) struct Offer<'a> {
    pub(super) disk: &'a Properties,
    pub(super) name: Option<&'a str>,
    pub(super) padded: bool,
}

impl Offer<'_> {
    /// The bytes that answer an option. An error ends the connection.
    pub(super) fn answer(&self, option: u32, data: &[u8]) -> io::Result<(Vec<u8>, Next)> {
        let say = |kind, data: &[u8]| option_reply(option, kind, data);
        let refuse = |kind, why: &str| (say(kind, why.as_bytes()), Next::Option);
        Ok(match option {
            option::EXPORT_NAME if !self.answers_to(data) => {
                return Err(malformed("it asked for an export by another name"));
            }
            option::EXPORT_NAME => {
                let padding = if self.padded { &[0; PADDING][..] } else { &[] };
                ([self.export().as_bytes(), padding].concat(), Next::Requests)
            }
            option::ABORT => (say(reply::ACK, &[]), Next::End),
            option::LIST if !data.is_empty() => refuse(reply::ERR_INVALID, "LIST takes no data"),
            option::LIST => {
                let name = self.name.unwrap_or_default().as_bytes();
                let entry = [&(name.len() as u32).to_be_bytes(), name].concat();
                ([say(reply::SERVER, &entry), say(reply::ACK, &[])].concat(), Next::Option)
            }
            option::INFO | option::GO => match name_in(data) {
                None => refuse(reply::ERR_INVALID, "the lengths in the option do not add up"),
                Some(name) if !self.answers_to(name) => {
                    refuse(reply::ERR_UNKNOWN, "there is no such export; leave the name out")
                }
                Some(_) => {
                    let tell = |about: u16, what: &[u8]| {
                        say(reply::INFO, &[&about.to_be_bytes()[..], what].concat())
                    };
                    let (export, sizes) = (self.export(), self.block_sizes());
                    let replies = [
                        tell(info::EXPORT, export.as_bytes()),
                        tell(info::BLOCK_SIZE, sizes.as_bytes()),
                        say(reply::ACK, &[]),
                    ];
                    (
                        replies.concat(),
                        if option == option::GO { Next::Requests } else { Next::Option },
                    )
                }
            },
            _ => refuse(reply::ERR_UNSUP, ""),
        })
    }

    fn answers_to(&self, asked: &[u8]) -> bool {
        asked.is_empty() || self.name.is_none_or(|name| name.as_bytes() == asked)
    }

    fn export(&self) -> ExportInfo {
        let mut abilities =
            Abilities::HAS_FLAGS | Abilities::SEND_FLUSH | Abilities::CAN_MULTI_CONN;
        abilities.set(Abilities::READ_ONLY, self.disk.read_only);
        abilities.set(Abilities::SEND_FUA | Abilities::SEND_WRITE_ZEROES, !self.disk.read_only);
        abilities.set(Abilities::SEND_TRIM, self.disk.discard);
        ExportInfo { size: self.disk.size.into(), abilities: abilities.bits().into() }
    }

    fn block_sizes(&self) -> BlockSizes {
        // A remote disk may name any physical size; clients refuse all but a power of two.
        let physical = 1 << self.disk.physical_block_size.clamp(4096, MAX_PAYLOAD).ilog2();
        BlockSizes {
            minimum: self.disk.block_size.into(),
            preferred: u32::into(physical),
            maximum: MAX_PAYLOAD.into(),
        }
    }
}

fn option_reply(option: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    let header = OptionReply {
        magic: magic::OPTION_REPLY.into(),
        option: option.into(),
        kind: kind.into(),
        len: (data.len() as u32).into(),
    };
    [header.as_bytes(), data].concat()
}

/// The name in INFO or GO. The wishes after it do not matter: we always tell all we know.
fn name_in(data: &[u8]) -> Option<&[u8]> {
    let (len, rest) = data.split_first_chunk()?;
    let (name, rest) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
    let (count, wishes) = rest.split_first_chunk()?;
    (wishes.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(name)
}
