//! Machine descriptions: the graph in which the hypervisor tells a domain what it has.
//!
//! [`Description::parse`] checks every byte that will be used, so nothing later can fail. It
//! borrows the bytes and needs no allocator. [`Description::devices`] finds the virtual disks and
//! networks, and their channels.
//!
//! ```
//! use ldoms_hv::md::{Builder, Description};
//!
//! let mut builder = Builder::new();
//! let platform = builder.node(Builder::ROOT, "platform");
//! builder.integer(platform, "domaining-enabled", 1);
//! let bytes = builder.build();
//!
//! let platform = Description::parse(&bytes)?.root().child("platform").unwrap();
//! assert_eq!(platform.integer("domaining-enabled"), Some(1));
//! # Ok::<(), ldoms_hv::md::Error>(())
//! ```

#[cfg(feature = "std")]
mod builder;
mod format;
mod ports;

use core::fmt;

use zerocopy::FromBytes;

#[cfg(feature = "std")]
pub use builder::Builder;
use format::{Element, Header, VERSION, tag};
pub use ports::{Device, DeviceKind, Port};

/// Why bytes are not a machine description.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There are fewer bytes than the header, or the sizes in it, call for.
    #[error("it is cut short")]
    Truncated,
    /// The first word is not 1.x.
    #[error("it begins with {0:#010x}, not with version 1")]
    Version(u32),
    /// An element of the node block is wrong.
    #[error("element {index} {fault}")]
    Element {
        /// Its position, counted in elements.
        index: usize,
        /// What is wrong with it.
        fault: &'static str,
    },
}

/// A checked machine description.
#[derive(Clone, Copy)]
pub struct Description<'a> {
    elements: &'a [Element],
    names: &'a [u8],
    data: &'a [u8],
    root: usize,
}

impl<'a> Description<'a> {
    /// Checks `bytes`. What follows the description is ignored, as `/dev/mdesc` pads it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (header, mut rest) = Header::ref_from_prefix(bytes).map_err(|_| Error::Truncated)?;
        if header.version.get() >> 16 != VERSION >> 16 {
            return Err(Error::Version(header.version.get()));
        }
        let [nodes, names, data] = header.sizes.map(|size| rest.split_off(..size.get() as usize));
        let ((nodes, names), data) = nodes.zip(names).zip(data).ok_or(Error::Truncated)?;
        let (elements, _) = <[Element]>::ref_from_prefix(nodes).map_err(|_| Error::Truncated)?;
        let end = elements.iter().position(|element| element.tag == tag::LIST_END);
        let elements = &elements[..end.unwrap_or(elements.len())];
        let root = elements.iter().position(|element| element.tag == tag::NODE);
        let root = root.ok_or(Error::Element { index: 0, fault: "is not the root node" })?;
        let description = Self { elements, names, data, root };
        description.check().map(|()| description)
    }

    /// The first node, from which `fwd` arcs lead to the others.
    pub fn root(self) -> Node<'a> {
        Node { description: self, index: self.root }
    }

    /// Every node, in the order stored.
    pub fn nodes(self) -> impl Iterator<Item = Node<'a>> {
        (0..self.elements.len()).filter_map(move |index| self.node(index))
    }

    fn check(self) -> Result<(), Error> {
        let mut in_node = false;
        for (index, element) in self.elements.iter().enumerate() {
            let fault = match (element.tag, in_node) {
                (tag::NO_OP, _) => continue,
                (tag::NODE_END, true) => {
                    in_node = false;
                    continue;
                }
                (tag::NODE, true) => "starts a node inside another",
                (other, false) if other != tag::NODE => "is outside any node",
                _ if self.name(element).is_none() => "has a bad name",
                (tag::NODE, false) => {
                    in_node = true;
                    continue;
                }
                _ => match self.value(element) {
                    Ok(_) => continue,
                    Err(fault) => fault,
                },
            };
            return Err(Error::Element { index, fault });
        }
        if in_node { Err(Error::Truncated) } else { Ok(()) }
    }

    fn node(self, index: usize) -> Option<Node<'a>> {
        (self.elements.get(index)?.tag == tag::NODE).then_some(Node { description: self, index })
    }

    fn name(self, element: &Element) -> Option<&'a str> {
        let name = self.names.get(element.name_offset.get() as usize..)?;
        str::from_utf8(name.get(..element.name_len.into())?).ok()
    }

    fn value(self, element: &Element) -> Result<Value<'a>, &'static str> {
        let value = element.value.get();
        let (len, offset) = ((value >> 32) as usize, value as u32 as usize);
        let bytes = self.data.get(offset..).and_then(|rest| rest.get(..len));
        let bytes = bytes.ok_or("points outside the data block");
        match element.tag {
            tag::INTEGER => Ok(Value::Integer(value)),
            tag::ARC => {
                let target = value.try_into().ok().and_then(|index| self.node(index));
                target.map(Value::Arc).ok_or("is an arc to no node")
            }
            tag::STRING => {
                bytes.map(|text| Value::String(text.strip_suffix(b"\0").unwrap_or(text)))
            }
            tag::DATA => bytes.map(Value::Data),
            _ => Err("has an unknown tag"),
        }
    }
}

impl fmt::Debug for Description<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Description({} elements)", self.elements.len())
    }
}

/// The value of a property.
#[derive(Debug, Clone, Copy)]
pub enum Value<'a> {
    /// A link to another node. `back` arcs make cycles, and a node can have several parents.
    Arc(Node<'a>),
    /// A number.
    Integer(u64),
    /// Text in no stated encoding, without its final NUL.
    String(&'a [u8]),
    /// Bytes: by convention a list of strings, or of numbers.
    Data(&'a [u8]),
}

/// One node of a [`Description`].
#[derive(Clone, Copy)]
pub struct Node<'a> {
    description: Description<'a>,
    index: usize,
}

impl<'a> Node<'a> {
    /// What identifies the node, until the hypervisor next changes the description.
    pub fn index(self) -> usize {
        self.index
    }

    /// What kind of node it is, such as `virtual-device`.
    pub fn name(self) -> &'a str {
        self.description.name(&self.description.elements[self.index]).unwrap_or_default()
    }

    /// The properties and arcs, in order. Names can repeat.
    pub fn properties(self) -> impl Iterator<Item = (&'a str, Value<'a>)> {
        let description = self.description;
        description.elements[self.index + 1..]
            .iter()
            .take_while(|element| element.tag != tag::NODE_END)
            .filter_map(move |element| {
                description.name(element).zip(description.value(element).ok())
            })
    }

    /// The first property called `name`.
    pub fn get(self, name: &str) -> Option<Value<'a>> {
        self.properties().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    /// The nodes that `fwd` arcs lead to.
    pub fn children(self) -> impl Iterator<Item = Self> {
        self.properties().filter_map(|property| match property {
            ("fwd", Value::Arc(child)) => Some(child),
            _ => None,
        })
    }

    /// The first child called `name`.
    pub fn child(self, name: &str) -> Option<Self> {
        self.children().find(|child| child.name() == name)
    }

    /// The property as a number, or the first of a list.
    pub fn integer(self, name: &str) -> Option<u64> {
        self.integers(name).next()
    }

    /// The property as a list of numbers; empty if it is absent or text.
    pub fn integers(self, name: &str) -> impl Iterator<Item = u64> + use<'a> {
        let (single, list) = match self.get(name) {
            Some(Value::Integer(number)) => (Some(number), &[][..]),
            Some(Value::Data(bytes)) => (None, bytes.as_chunks().0),
            _ => (None, &[][..]),
        };
        single.into_iter().chain(list.iter().copied().map(u64::from_be_bytes))
    }

    /// The property as text, or the first of a list.
    pub fn string(self, name: &str) -> Option<&'a [u8]> {
        self.strings(name).next()
    }

    /// The property as a list of strings, without the empty ones; empty if it is absent or a number.
    pub fn strings(self, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let bytes = match self.get(name) {
            Some(Value::String(bytes) | Value::Data(bytes)) => bytes,
            _ => &[],
        };
        bytes.split(|byte| *byte == 0).filter(|text| !text.is_empty())
    }
}

impl fmt::Debug for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} #{}", self.name(), self.index)
    }
}
