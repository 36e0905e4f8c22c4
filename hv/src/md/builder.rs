//! Making a description, for emulators and tests.

use zerocopy::IntoBytes;

use super::DeviceKind;
use super::format::{Element, Header, VERSION, tag};

/// Writes a machine description. Nodes are named by the numbers that it gives out.
///
/// Its methods panic on a number that it did not give out, and on a name of over 255 bytes.
#[derive(Debug)]
pub struct Builder {
    /// Each node's elements, from its start. An arc holds its target's number.
    nodes: Vec<Vec<Draft>>,
    names: Vec<u8>,
    data: Vec<u8>,
    channel_devices: Option<usize>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Draft {
    tag: u8,
    name_len: u8,
    name_offset: u32,
    value: u64,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// The node that every description starts with.
    pub const ROOT: usize = 0;

    /// A description with only a root.
    pub fn new() -> Self {
        let (nodes, names, data) = (vec![Vec::new()], Vec::new(), Vec::new());
        let mut builder = Self { nodes, names, data, channel_devices: None };
        builder.push(Self::ROOT, tag::NODE, "root", 0);
        builder
    }

    /// Adds a node under `parent`.
    pub fn node(&mut self, parent: usize, name: &str) -> usize {
        let node = self.nodes.len();
        self.nodes.push(Vec::new());
        self.push(node, tag::NODE, name, 0).link(parent, node);
        node
    }

    /// Adds a virtual I/O device, in its usual place.
    pub fn device(&mut self, kind: DeviceKind, instance: u64) -> usize {
        let parent = self.channel_devices.unwrap_or_else(|| {
            let all = self.node(Self::ROOT, "virtual-devices");
            self.node(all, "channel-devices")
        });
        self.channel_devices = Some(parent);
        let device = self.node(parent, "virtual-device");
        self.string(device, "name", kind.name()).integer(device, "cfg-handle", instance);
        device
    }

    /// Adds port `id` to a device of this `kind`, with the endpoint of `channel`.
    pub fn port(&mut self, device: usize, kind: DeviceKind, id: u64, channel: u64) -> usize {
        let port = self.node(device, "virtual-device-port");
        let endpoint = self.node(port, "channel-endpoint");
        self.string(port, "name", &format!("{kind}-port")).integer(port, "id", id);
        self.integer(endpoint, "id", channel);
        port
    }

    /// Joins two nodes with a `fwd` arc and a `back` arc.
    pub fn link(&mut self, parent: usize, child: usize) -> &mut Self {
        self.push(parent, tag::ARC, "fwd", child as u64).push(
            child,
            tag::ARC,
            "back",
            parent as u64,
        )
    }

    /// Gives `node` a number.
    pub fn integer(&mut self, node: usize, name: &str, value: u64) -> &mut Self {
        self.push(node, tag::INTEGER, name, value)
    }

    /// Gives `node` a string.
    pub fn string(&mut self, node: usize, name: &str, text: &str) -> &mut Self {
        let place = self.store(&[text.as_bytes(), b"\0"].concat());
        self.push(node, tag::STRING, name, place)
    }

    /// Gives `node` bytes: strings that each end in NUL, or big-endian 64-bit numbers.
    pub fn data(&mut self, node: usize, name: &str, bytes: &[u8]) -> &mut Self {
        let place = self.store(bytes);
        self.push(node, tag::DATA, name, place)
    }

    /// The binary form.
    pub fn build(&self) -> Vec<u8> {
        let mut starts = vec![0];
        for (number, node) in self.nodes.iter().enumerate() {
            starts.push(starts[number] + node.len() as u64 + 1);
        }
        let mut drafts = Vec::new();
        for (number, node) in self.nodes.iter().enumerate() {
            drafts.extend(node.iter().map(|&draft| match draft.tag {
                tag::NODE => Draft { value: starts[number + 1], ..draft },
                tag::ARC => Draft { value: starts[draft.value as usize], ..draft },
                _ => draft,
            }));
            drafts.push(Draft { tag: tag::NODE_END, ..Draft::default() });
        }
        drafts.push(Draft { tag: tag::LIST_END, ..Draft::default() });

        let elements: Vec<Element> = drafts.into_iter().map(Draft::finish).collect();
        let mut names = self.names.clone();
        names.resize(names.len().next_multiple_of(16), 0);
        let blocks = [elements.as_bytes(), &names, &self.data];
        let sizes = blocks.map(|block| (block.len() as u32).into());
        [Header { version: VERSION.into(), sizes }.as_bytes(), &blocks.concat()].concat()
    }

    fn push(&mut self, node: usize, tag: u8, name: &str, value: u64) -> &mut Self {
        let name_len = name.len().try_into().expect("a name has at most 255 bytes");
        self.nodes[node].push(Draft { tag, name_len, name_offset: self.names.len() as u32, value });
        self.names.extend(name.bytes().chain([0]));
        self
    }

    fn store(&mut self, bytes: &[u8]) -> u64 {
        let place = (bytes.len() as u64) << 32 | self.data.len() as u64;
        self.data.extend(bytes);
        // Guests read lists of numbers in place.
        self.data.resize(self.data.len().next_multiple_of(8), 0);
        place
    }
}

impl Draft {
    fn finish(self) -> Element {
        let Self { tag, name_len, name_offset, value } = self;
        Element {
            tag,
            name_len,
            reserved: [0; 2],
            name_offset: name_offset.into(),
            value: value.into(),
        }
    }
}
