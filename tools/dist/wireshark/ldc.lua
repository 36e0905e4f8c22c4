-- Wireshark dissector for the captures of ldc-trace: records, link packets and VIO messages.
-- docs/ldc-trace.md has the format. Try it with: wireshark -X lua_script:ldc.lua FILE

local ldc = Proto("ldc", "Logical Domain Channel")
local vio = Proto("vio", "Sun Virtual I/O")
local interface_id = Field.new("frame.interface_id")
local ethernet = Dissector.get("eth_withoutfcs")

local PACKET, MESSAGE, RING, IN_BAND, OPENED, RESET, FAILURE, LOST = 1, 2, 3, 4, 5, 7, 8, 11
local RAW, UNRELIABLE, RELIABLE = 0, 1, 3
local CTRL, DATA, INFO, READY = 1, 2, 1, 2
local VER_INFO, ATTR_INFO, DRING_REG, PKT_DATA, DESC_DATA = 0x01, 0x02, 0x03, 0x40, 0x41
local FIRST, LAST, LENGTH = 0x40, 0x80, 0x3f
local FROM_SERVER, BLANKED = 0x01, 0x08
-- Longer than any peer's limit.
local MAX_MESSAGE = 128 * 1024

local kinds = {
  "packet", "message", "ring descriptor", "in-band buffer", "opened", "already open", "reset",
  "gives up", "closed", "end of recording", "records lost",
}
local sides = { [0] = "client", "server" }
local modes = { [RAW] = "raw", [UNRELIABLE] = "unreliable", [RELIABLE] = "reliable" }
local types = { "CTRL", "DATA", [4] = "ERR" }
local link_types = { "CTRL", "DATA", [0x10] = "ERR" }
local subtypes = { "INFO", "ACK", [4] = "NACK" }
local controls = { "VERS", "RTS", "RTR", "RDX" }
local envelopes = {
  "VER_INFO", "ATTR_INFO", "DRING_REG", "DRING_UNREG", "RDX", "DDS_INFO",
  [0x40] = "PKT_DATA", [0x41] = "DESC_DATA", [0x42] = "DRING_DATA",
  [0x101] = "MCAST_INFO", [0x103] = "PHYSLINK_INFO",
}
local classes = { "network client", "network switch", "disk client", "disk server" }
local devices = { "network", "network", "disk", "disk" }
local states = { "FREE", "READY", "ACCEPTED", "DONE" }
local operations = {
  "BREAD", "BWRITE", "FLUSH", "GET_WCE", "SET_WCE", "GET_VTOC", "SET_VTOC", "GET_DISKGEOM",
  "SET_DISKGEOM", "SCSICMD", "GET_DEVID", "GET_EFI", "SET_EFI", "RESET", "GET_ACCESS",
  "SET_ACCESS", "GET_CAPACITY",
}

local fields = { ldc = {}, vio = {} }
local field_named = {}

local function field(name, make, ...)
  if not field_named[name] then
    field_named[name] = make(name, ...)
    table.insert(fields[name:sub(1, 3)], field_named[name])
  end
  return field_named[name]
end

-- A layout is a list of places, each of which these three make.
local function number(at, size, name, label, names, mask)
  local make = ProtoField["uint" .. size * 8]
  return { at = at, size = size, field = field(name, make, label, base.DEC, names, mask) }
end

local function hex(at, size, name, label)
  return { at = at, size = size, field = field(name, ProtoField["uint" .. size * 8], label, base.HEX) }
end

local function mac(at, name, label)
  return { at = at, size = 6, field = field(name, ProtoField.ether, label) }
end

local record = {
  number(1, 1, "ldc.kind", "Record", kinds),
  number(2, 1, "ldc.from", "From", sides, FROM_SERVER),
  number(2, 1, "ldc.seen_at", "Recorded by", sides, 0x04),
  number(3, 1, "ldc.mode", "Mode", modes),
}
local packet_header = {
  number(0, 1, "ldc.type", "Type", link_types),
  number(1, 1, "ldc.subtype", "Subtype", subtypes),
  number(4, 4, "ldc.seqid", "Sequence id"),
}
local control = { number(2, 1, "ldc.control", "Control", controls, 0x0f) }
local link_mode = { number(3, 1, "ldc.asked_mode", "Mode", modes) }
local control_bodies = {
  { number(8, 2, "ldc.major", "Major version"), number(10, 2, "ldc.minor", "Minor version") },
  link_mode,
  link_mode,
}
local fragment = {
  number(3, 1, "ldc.length", "Length", nil, LENGTH),
  number(3, 1, "ldc.first", "First fragment", nil, FIRST),
  number(3, 1, "ldc.last", "Last fragment", nil, LAST),
}
local acknowledgement = { number(12, 4, "ldc.ackid", "Acknowledged id") }
local losses = { number(0, 8, "ldc.lost", "Records lost") }
local failure = field("ldc.failure", ProtoField.string, "Cause")

local tag = {
  number(0, 1, "vio.type", "Type", types),
  number(1, 1, "vio.subtype", "Subtype", subtypes),
  number(2, 2, "vio.envelope", "Envelope", envelopes),
  hex(4, 4, "vio.sid", "Session id"),
}
local sequence = number(8, 8, "vio.seq", "Sequence number")
local bodies = {
  [VER_INFO] = {
    number(8, 2, "vio.major", "Major version"),
    number(10, 2, "vio.minor", "Minor version"),
    number(12, 1, "vio.class", "Class", classes),
  },
  [DRING_REG] = {
    number(8, 8, "vio.ident", "Ring"),
    number(16, 4, "vio.descriptors", "Descriptors"),
    number(20, 4, "vio.descriptor_size", "Descriptor size"),
    hex(24, 2, "vio.options", "Options"),
    number(28, 4, "vio.cookie_count", "Cookies"),
  },
  [0x04] = { number(8, 8, "vio.ident", "Ring") },
  [0x06] = {
    hex(8, 1, "vio.dds.class", "Class"),
    number(9, 1, "vio.dds.subclass", "Subclass"),
    number(12, 4, "vio.dds.request_id", "Request"),
  },
  [PKT_DATA] = { sequence },
  [DESC_DATA] = { sequence, number(16, 8, "vio.handle", "Handle") },
  [0x42] = {
    sequence,
    number(16, 8, "vio.ident", "Ring"),
    number(24, 4, "vio.start", "First descriptor"),
    number(28, 4, "vio.end", "Last descriptor", { [0xffffffff] = "all that are ready" }),
    number(32, 1, "vio.processing", "Receiver", { "ACTIVE", "STOPPED" }),
  },
  [0x101] = {
    number(8, 1, "vio.net.join", "Action", { [0] = "leave", "join" }),
    number(9, 1, "vio.net.groups", "Groups"),
  },
  [0x103] = { number(11, 1, "vio.net.link", "Link", { "down", "up" }, 0x03) },
}
local attributes = {
  disk = {
    number(8, 1, "vio.transfer_mode", "Transfer mode"),
    number(9, 1, "vio.disk.type", "Type", { "slice", "disk" }),
    number(10, 1, "vio.disk.media", "Medium", { "fixed", "cd", "dvd" }),
    number(12, 4, "vio.disk.block_size", "Block size"),
    hex(16, 8, "vio.disk.operations", "Operations"),
    number(24, 8, "vio.disk.blocks", "Blocks"),
    number(32, 8, "vio.disk.max_transfer", "Longest transfer"),
    number(40, 4, "vio.disk.physical_block_size", "Physical block size (from 1.2)"),
  },
  network = {
    number(8, 1, "vio.transfer_mode", "Transfer mode"),
    hex(13, 1, "vio.net.ring_options", "Ring options (from 1.6)"),
    mac(18, "vio.net.mac", "Address"),
    number(24, 8, "vio.net.mtu", "MTU"),
  },
}
-- What follows a ring descriptor's header, or an in-band message's handle.
local requests = {
  disk = {
    number(8, 1, "vio.disk.op", "Operation", operations),
    number(9, 1, "vio.disk.slice", "Slice", { [0xff] = "absolute" }),
    number(12, 4, "vio.disk.status", "Status", { [0xffffffff] = "not answered" }),
    number(16, 8, "vio.disk.block", "Block"),
    number(24, 8, "vio.disk.size", "Size"),
  },
  network = { number(0, 4, "vio.net.length", "Frame length") },
}
local rx_data_descriptor = { number(4, 4, "vio.net.length", "Frame length") }
local descriptor_place = { hex(0, 8, "vio.ring_address", "Ring address"), number(8, 4, "vio.index", "Index") }
local descriptor_header = { number(0, 1, "vio.state", "State", states) }
local cookie = { hex(0, 8, "vio.cookie.address", "Cookie"), number(8, 8, "vio.cookie.size", "Cookie size") }
local buffer = field("vio.buffer", ProtoField.bytes, "Buffer")

ldc.fields, vio.fields = fields.ldc, fields.vio

-- Packets are dissected in order once, and then in any order; the first pass leaves here what the
-- others need. `channels` is by interface and `known` by frame number.
local channels, known

function ldc.init()
  channels, known = {}, {}
end

-- A record may be cut short, so a missing field reads as 0 and is not shown.
local function get(bytes, at, size)
  return at + size <= bytes:len() and bytes:range(at, size):uint() or 0
end

local function show(tree, bytes, layout, start)
  for _, place in ipairs(layout or {}) do
    local at = (start or 0) + place.at
    if at + place.size <= bytes:len() then
      tree:add(place.field, bytes:range(at, place.size))
    end
  end
end

-- Works on Lua 5.2, which has no bit operators, and on later versions.
local function has(byte, bit)
  return byte % (2 * bit) >= bit
end

local function show_frame(bytes, start, pinfo, root)
  if bytes:len() >= start + 14 then
    ethernet:call(bytes:range(start):tvb(), pinfo, root)
  end
end

local function dissect_message(bytes, pinfo, root, state)
  local tree, envelope = root:add(vio, bytes:range()), get(bytes, 2, 2)
  local name = (envelopes[envelope] or "UNKNOWN") .. " " .. (subtypes[get(bytes, 1, 1)] or "?")
  pinfo.cols.protocol, pinfo.cols.info = "VIO", name
  tree:append_text(", " .. name)
  show(tree, bytes, tag)
  show(tree, bytes, envelope == ATTR_INFO and attributes[state.device] or bodies[envelope])
  if envelope == DRING_REG then
    for index = 0, math.min(get(bytes, 28, 4), bytes:len() / 16) - 1 do
      show(tree, bytes, cookie, 32 + 16 * index)
    end
  elseif envelope == DESC_DATA then
    show(tree, bytes, requests[state.device], 24)
  elseif envelope == PKT_DATA and not state.is_blanked then
    show_frame(bytes, 16, pinfo, root)
  end
end

local function dissect_descriptor(kind, bytes, pinfo, root, state)
  local tree, size = root:add(vio, bytes:range()), get(bytes, 12, 4)
  pinfo.cols.protocol = "VIO"
  if kind == RING then
    local name = states[get(bytes, 16, 1)] or "?"
    if state.device == "disk" then
      name = name .. " " .. (operations[get(bytes, 32, 1)] or "?")
    end
    pinfo.cols.info = name .. " in descriptor " .. get(bytes, 8, 4)
    show(tree, bytes, descriptor_place)
    show(tree, bytes, descriptor_header, 16)
    if size == 16 then
      show(tree, bytes, rx_data_descriptor, 16)
    else
      show(tree, bytes, requests[state.device], 24)
    end
  end
  if state.device == "network" and (kind == IN_BAND or get(bytes, 16, 1) == READY) then
    show_frame(bytes, 16 + size, pinfo, root)
  elseif bytes:len() > 16 + size then
    tree:add(buffer, bytes:range(16 + size))
  end
end

local function dissect_packet(bytes, mode, pinfo, tree)
  if mode == RAW then
    return
  end
  local name, subtype = link_types[get(bytes, 0, 1)] or "UNKNOWN", get(bytes, 1, 1)
  show(tree, bytes, packet_header)
  if get(bytes, 0, 1) == CTRL then
    local code = get(bytes, 2, 1) % 16
    name = controls[code] or "UNKNOWN"
    show(tree, bytes, control)
    show(tree, bytes, control_bodies[code])
  elseif get(bytes, 0, 1) == DATA then
    show(tree, bytes, subtype == INFO and fragment or acknowledgement)
  end
  pinfo.cols.info = "LDC " .. name .. (subtype == INFO and "" or " " .. (subtypes[subtype] or "?"))
end

-- Takes a packet of the unreliable mode, and gives the message that it completes.
local function join(partial, from, bytes)
  local env = get(bytes, 3, 1)
  local length = math.min(env % (LENGTH + 1), bytes:len() - 8)
  if get(bytes, 0, 1) ~= DATA or get(bytes, 1, 1) ~= INFO or length <= 0 then
    return nil
  end
  local message = has(env, FIRST) and "" or partial[from]
  message = message and #message < MAX_MESSAGE and message .. bytes:raw(8, length) or nil
  if has(env, LAST) then
    partial[from] = nil
    return message
  end
  partial[from] = message
  return nil
end

-- The first pass: what is known of the channel once this record has been taken in.
local function follow(kind, flags, mode, body)
  local interface = interface_id() and interface_id().value or 0
  if kind == OPENED or not channels[interface] then
    channels[interface] = { partial = {} }
  end
  local channel, message = channels[interface], nil
  if kind == RESET or kind == LOST then
    channel.partial = {}
  elseif body and kind == MESSAGE then
    message = body:raw()
  elseif body and kind == PACKET and mode == UNRELIABLE then
    message = join(channel.partial, has(flags, FROM_SERVER), body)
  end
  if message and message:sub(1, 4) == "\1\1\0\1" then
    channel.device = devices[message:byte(13)]
  end
  return { message = message, device = channel.device, is_blanked = has(flags, BLANKED) }
end

function ldc.dissector(bytes, pinfo, root)
  if get(bytes, 0, 1) ~= 1 or bytes:len() < 4 then
    return 0
  end
  local kind, flags, mode = get(bytes, 1, 1), get(bytes, 2, 1), get(bytes, 3, 1)
  local body = bytes:len() > 4 and bytes:range(4):tvb("Record") or nil
  known[pinfo.number] = known[pinfo.number] or follow(kind, flags, mode, body)
  local state, tree = known[pinfo.number], root:add(ldc, bytes:range())
  pinfo.cols.protocol, pinfo.cols.info = "LDC", kinds[kind] or "unknown"
  pinfo.cols.src, pinfo.cols.dst = sides[flags % 2], sides[1 - flags % 2]
  show(tree, bytes, record)
  if body and kind == PACKET then
    dissect_packet(body, mode, pinfo, tree)
  elseif body and (kind == RING or kind == IN_BAND) then
    dissect_descriptor(kind, body, pinfo, root, state)
  elseif body and kind == FAILURE then
    tree:add(failure, body:range())
  elseif body and kind == LOST then
    show(tree, body, losses)
  end
  if state.message then
    dissect_message(ByteArray.new(state.message, true):tvb("VIO message"), pinfo, root, state)
  end
  return bytes:len()
end

DissectorTable.get("wtap_encap"):add((wtap_encaps or wtap).USER0, ldc)
