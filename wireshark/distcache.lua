-- Shows DistCache's datagrams and streams in Wireshark: tshark -X lua_script:distcache.lua
-- A test holds the constants here equal to those of distcache_core.wire and distcache_core.views.

local UDP_PORT = 7390
local STREAM_PORT = 7390
local WIRE_VERSION = 1
local ABSENT = 255
local KEY_OMITTED = 1
local SLOT_BYTES = 16
local QUERY_BYTES = 40
local OWNER_BYTES = 32
local PASS_BYTES = 16
local LENGTH_BYTES = 4
local FORM_BYTES = 2
local UPDATE_BYTES = 24
local FORWARD_BYTES = 28
local KIND_BITS = 6
local MARK_BYTES = 10
local MAX_VALUE_BYTES = 1024

local Op = {
    GET = 0x01,
    COMMAND = 0x02,
    LOCATE = 0x03,
    INSPECT = 0x04,
    EXECUTE = 0x05,
    LAYOUT = 0x06,
    BUNDLE = 0x07,
    PIECE = 0x08,
    VALUE = 0x10,
    HIT = 0x11,
    RESULT = 0x12,
    BUNDLED = 0x13,
    ANSWER_PIECE = 0x14,
    LEASE = 0x20,
    FILL_LOW = 0x21,
    FILL_HIGH = 0x22,
    RENEW = 0x23,
    ACCEPTED = 0x30,
    REFUSED = 0x31,
    FORWARD = 0x32,
}
local Layer = {
    NONE = 0,
    SPINE = 1,
    LEAF = 2,
}
local Status = {
    BYTES = 0,
    NIL = 1,
    INTEGER = 2,
    ERROR = 3,
    LOCATED = 4,
    USE_STREAM = 5,
    BUSY = 6,
    STALE_PASS = 7,
    UNKNOWN = 8,
}
-- What a GET asks for, if not a short value. It is in the flags, which a HIT keeps.
local View = {
    OF_VALUE = 2,
    OF_COMMAND = 4,
    FURTHER_PART = 6,
}

-- An op's high four bits give its class, and so its header, even if the op is not known here.
local REQUEST, REPLY, UPDATE, ACKNOWLEDGEMENT = 0, 1, 2, 3
local SHOWN_BYTES = 40
local SHOWN_ARGUMENTS = 1000
local SHOWN_COMMANDS = 100

local function names_of(numbers)
    local names = {}
    for name, number in pairs(numbers) do names[number] = name end
    return names
end

local op_names, layer_names, status_names = names_of(Op), names_of(Layer), names_of(Status)
local view_names = names_of(View)
local distcache = Proto("distcache", "DistCache")
local fields = distcache.fields
local f = {}

local function field(kind, name, title, ...)
    f[name] = ProtoField[kind]("distcache." .. name, title, ...)
    fields[name] = f[name]
end

field("uint32", "length", "Frame length")
field("uint8", "version", "Wire version")
field("uint8", "op", "Op", base.HEX, op_names)
field("uint8", "layer", "Layer", base.DEC, layer_names)
field("uint8", "value_length", "Value length")
field("uint64", "request_id", "Request id", base.HEX)
field("bytes", "key_id", "Key id")
field("uint8", "attempt", "Attempt")
field("uint8", "flags", "Flags", base.HEX)
field("uint8", "status", "Status", base.DEC, status_names)
field("uint8", "view", "Kind of view", base.DEC, view_names)
field("uint8", "spine", "Spine")
field("uint8", "leaf", "Leaf")
field("uint32", "spine_load", "Spine's load")
field("uint32", "leaf_load", "Leaf's load")
field("string", "key", "Key")
field("bytes", "value", "Value")
field("bytes", "view_mark", "View's mark")
field("uint16", "total_length", "Length of the whole answer")
field("bytes", "slice", "Slice of the answer")
field("bytes", "reply", "RESP reply")
field("int64", "integer", "Integer")
field("string", "reason", "Reason")
field("uint8", "protocol", "RESP version")
field("uint8", "database", "Database", base.DEC, nil, 0xfe)
field("uint8", "transaction", "Transaction", base.DEC, nil, 0x01)
field("string", "command", "Command")
field("bytes", "argument", "Argument")
field("bytes", "payload", "Payload")
field("uint8", "position", "Position in its bundle, or among the pieces")
field("uint8", "pieces", "Pieces")
field("uint32", "mark", "Message's mark", base.HEX)
field("uint16", "first_token", "First token")
field("uint16", "last_token", "Last token")
field("ipv4", "address", "Shim's address")
field("uint64", "incarnation", "Shim's incarnation", base.HEX)
field("uint64", "stamp_us", "Shim's clock (us)")
field("uint64", "memory_us", "Shim's memory (us)")
field("uint32", "ticket", "Ticket", base.HEX)
field("uint16", "entry", "Entry")
field("uint16", "slot", "Slot")
field("uint8", "arrays", "Arrays", base.HEX)
field("uint16", "home_port", "Home port")
field("uint32", "copy_version", "Copy's version")
field("uint32", "time", "Lease's end, or the switch's clock (ticks)")
field("bytes", "piece", "Piece of the value")
field("ipv4", "client", "Client's address")
field("uint16", "client_port", "Client's port")
field("uint16", "salted_token", "Salted token")
field("bytes", "digest", "Value's digest")

local malformed = ProtoExpert.new(
    "distcache.malformed", "Malformed message", expert.group.MALFORMED, expert.severity.ERROR)
distcache.experts = { malformed }

local function flaw(tree, text)
    tree:add_proto_expert_info(malformed, text)
    return "[" .. text .. "]"
end

-- Adds fields that follow one another: a name and a size, then the next.
local function add_all(tree, message, at, layout)
    for i = 1, #layout, 2 do
        tree:add(f[layout[i]], message(at, layout[i + 1]))
        at = at + layout[i + 1]
    end
    return at
end

local function quoted(range)
    local text = range(0, math.min(range:len(), SHOWN_BYTES)):bytes():raw()
    text = text:gsub("[^ -~]", function(char) return string.format("\\x%02x", char:byte()) end)
    return ' "' .. text .. (range:len() > SHOWN_BYTES and '"...' or '"')
end

local function add_rest(tree, name, message, at)
    if at >= message:len() then return "" end
    tree:add(f[name], message(at))
    return quoted(message(at))
end

local function length_at(message, at)
    return at + LENGTH_BYTES <= message:len() and message(at, LENGTH_BYTES):uint()
end

-- One Redis command. Returns its first words, and where it ends if it was all shown.
local function arguments(tree, message, at, count)
    local summary = ""
    for number = 1, math.min(count or SHOWN_ARGUMENTS, SHOWN_ARGUMENTS) do
        if not count and at == message:len() then break end
        local start, size = at + LENGTH_BYTES, length_at(message, at)
        if not size or start + size > message:len() then
            return summary .. " " .. flaw(tree, "cut short")
        end
        if size > 0 then
            tree:add(number == 1 and f.command or f.argument, message(start, size))
            if number <= 2 then summary = summary .. quoted(message(start, size)) end
        end
        at = start + size
    end
    return summary, count and count <= SHOWN_ARGUMENTS and at
end

local function commands(tree, message, op, at, has_pass)
    local least = (has_pass and PASS_BYTES or 0) + (op == Op.COMMAND and 0 or FORM_BYTES)
    if message:len() < at + least then return " " .. flaw(tree, "cut short") end
    if has_pass then at = add_all(tree, message, at, { "incarnation", 8, "stamp_us", 8 }) end
    if op == Op.COMMAND then return (arguments(tree, message, at)) end
    at = add_all(tree, message, at, { "protocol", 1, "transaction", 1 })
    tree:add(f.database, message(at - 1, 1))
    local summary = ""
    for _ = 1, SHOWN_COMMANDS do
        if not at or at == message:len() then break end
        local count, words = length_at(message, at)
        if not count then return summary .. " " .. flaw(tree, "cut short") end
        words, at = arguments(tree, message, at + LENGTH_BYTES, count)
        summary = summary .. words
    end
    return summary
end

-- A view's entry has a short reply as it is, or else a mark and a slice of the answer.
local function part(tree, entry, view)
    -- A mark begins with the answer's length, whose high byte is below any that begins RESP.
    if view == View.OF_COMMAND and entry(0, 1):uint() > MAX_VALUE_BYTES / 256 then
        return add_rest(tree, "reply", entry, 0)
    end
    if entry:len() < MARK_BYTES then return " " .. flaw(tree, "cut short") end
    tree:add(f.view_mark, entry(0, MARK_BYTES))
    tree:add(f.total_length, entry(0, 2))
    local summary = string.format(" %d of %d bytes", entry:len() - MARK_BYTES, entry(0, 2):uint())
    return summary .. add_rest(tree, "slice", entry, MARK_BYTES)
end

-- The value fills whole slots, and the request's body follows. How many slots is not on the wire.
local function hit(tree, message, view)
    local size, layer = message(3, 1):uint(), message(2, 1):uint()
    local summary = " from " .. (layer_names[layer] or layer)
    if size == ABSENT then return summary .. " NIL" end
    local padded = math.ceil(size / SLOT_BYTES) * SLOT_BYTES
    if QUERY_BYTES + padded > message:len() then return summary .. " " .. flaw(tree, "cut short") end
    if view and size == 0 then
        return summary .. " " .. flaw(tree, "cut short")
    elseif view then
        summary = summary .. part(tree, message(QUERY_BYTES, size), view)
    elseif size > 0 then
        tree:add(f.value, message(QUERY_BYTES, size))
        summary = summary .. quoted(message(QUERY_BYTES, size))
    end
    add_rest(tree, "payload", message, QUERY_BYTES + padded)
    return summary
end

local OWNER = {
    "first_token", 2, "last_token", 2, "address", 4, "incarnation", 8, "stamp_us", 8, "memory_us", 8,
}

-- Goes over entries that each have a head with a 2-byte length at `length_at`, and then a body.
local function entries(tree, message, at, head_bytes, length_at, show)
    local count, summary = 0, ""
    while at < message:len() do
        local size = at + head_bytes <= message:len() and head_bytes + message(at + length_at, 2):uint()
        if not size or at + size > message:len() then return " " .. flaw(tree, "cut short") end
        local words = show(message(at, size):tvb())
        count, summary, at = count + 1, count == 0 and words or summary, at + size
    end
    return " of " .. count .. ":" .. summary .. (count > 1 and " ..." or "")
end

local function bundle(tree, message)
    if message:len() < QUERY_BYTES + PASS_BYTES then return " " .. flaw(tree, "cut short") end
    local first = add_all(tree, message, QUERY_BYTES, { "incarnation", 8, "stamp_us", 8 })
    return entries(tree, message, first, 19, 1, function(request)
        local op = request(0, 1):uint()
        tree:add(f.op, request(0, 1))
        local at = add_all(tree, request, 3, { "key_id", 16 })
        if op == Op.GET then return " GET" .. add_rest(tree, "key", request, at) end
        return commands(tree, request, op, at, false)
    end)
end

local function bundled(tree, message)
    if message:len() < QUERY_BYTES + OWNER_BYTES then return " " .. flaw(tree, "cut short") end
    return entries(tree, message, add_all(tree, message, QUERY_BYTES, OWNER), 4, 2, function(reply)
        add_all(tree, reply, 0, { "position", 1, "status", 1 })
        return add_rest(tree, "value", reply, 4)
    end)
end

local function piece(tree, message)
    if message:len() < QUERY_BYTES + 8 then return " " .. flaw(tree, "cut short") end
    add_all(tree, message, QUERY_BYTES, { "op", 1, "position", 1, "pieces", 1 })
    add_rest(tree, "payload", message, add_all(tree, message, QUERY_BYTES + 4, { "mark", 4 }))
    local op, position, count = message(QUERY_BYTES, 3):raw():byte(1, 3)
    return string.format(" %d of %d of %s", position + 1, count, op_names[op] or op)
end

local function answer(tree, message, op)
    local status, at = message(29, 1):uint(), QUERY_BYTES
    local summary = " " .. (status_names[status] or "status " .. status)
    if op == Op.RESULT then
        if message:len() < at + OWNER_BYTES then return summary .. " " .. flaw(tree, "cut short") end
        at = add_all(tree, message, at, OWNER)
    end
    if status == Status.INTEGER and message:len() == at + 8 then
        tree:add(f.integer, message(at, 8))
        return summary .. " " .. tostring(message(at, 8):int64())
    end
    local worded = status == Status.ERROR or status == Status.BUSY or status == Status.UNKNOWN
    local name = status == Status.BYTES and "value" or worded and "reason" or "payload"
    return summary .. add_rest(tree, name, message, at)
end

-- Returns the kind of view that a GET or a HIT is about, if any, and the words for it.
local function view_of(tree, message, op)
    local flags = message(29, 1):uint()
    local view = flags % (KIND_BITS + 2) - flags % 2
    if view == 0 or (op ~= Op.GET and op ~= Op.HIT) then return nil, "" end
    tree:add(f.view, message(29, 1), view)
    return view, " " .. view_names[view]
end

local function query(tree, message, op, class)
    add_all(tree, message, 2, {
        "layer", 1, "value_length", 1, "request_id", 8, "key_id", 16, "attempt", 1,
        (class == REQUEST or op == Op.HIT) and "flags" or "status", 1,
        "spine", 1, "leaf", 1, "spine_load", 4, "leaf_load", 4,
    })
    local view, kind = view_of(tree, message, op)
    if class == REQUEST and message(29, 1):uint() % (2 * KEY_OMITTED) >= KEY_OMITTED then
        return kind .. " (body omitted)"
    elseif op == Op.GET and view == View.OF_COMMAND then
        return kind .. commands(tree, message, Op.INSPECT, QUERY_BYTES, false)
    elseif op == Op.GET then
        return kind .. add_rest(tree, view == View.FURTHER_PART and "payload" or "key", message, QUERY_BYTES)
    elseif op == Op.COMMAND or op == Op.INSPECT or op == Op.EXECUTE then
        return commands(tree, message, op, QUERY_BYTES, op ~= Op.INSPECT)
    elseif op == Op.BUNDLE then
        return bundle(tree, message)
    elseif op == Op.BUNDLED then
        return bundled(tree, message)
    elseif op == Op.PIECE or op == Op.ANSWER_PIECE then
        return piece(tree, message)
    elseif op == Op.HIT then
        return kind .. hit(tree, message, view)
    elseif op == Op.VALUE or op == Op.RESULT then
        return answer(tree, message, op)
    end
    add_rest(tree, "payload", message, QUERY_BYTES)
    return ""
end

local function update(tree, message, op)
    add_all(tree, message, 3, { "value_length", 1, "ticket", 4, "entry", 2, "slot", 2, "arrays", 1 })
    add_all(tree, message, 14, { "home_port", 2, "copy_version", 4, "time", 4 })
    add_rest(tree, "piece", message, UPDATE_BYTES)
    local summary = string.format(" entry %d version %d", message(8, 2):uint(), message(16, 4):uint())
    return summary .. (op == Op.LEASE and message(20, 4):uint() == 0 and " (no lease)" or "")
end

local function forward(tree, message)
    if message:len() < FORWARD_BYTES + QUERY_BYTES then return " " .. flaw(tree, "cut short") end
    add_all(tree, message, 4, { "client", 4, "client_port", 2, "salted_token", 2, "digest", 16 })
    local request = message(FORWARD_BYTES):tvb()
    local op = request(1, 1):uint()
    local whom = message(2, 1):uint() == 0 and " to its server: " or " to a replica: "
    return whom .. (op_names[op] or op) .. query(tree, request, op, REQUEST)
end

-- Returns the words for the Info column.
local function dissect(message, tree)
    if message:len() < 2 then return flaw(tree, "cut short") end
    tree:add(f.version, message(0, 1))
    if message(0, 1):uint() ~= WIRE_VERSION then
        return flaw(tree, "wire version " .. message(0, 1):uint())
    end
    tree:add(f.op, message(1, 1))
    local op = message(1, 1):uint()
    local name, class = op_names[op] or string.format("op 0x%02x", op), math.floor(op / 16)
    if class > ACKNOWLEDGEMENT then
        add_rest(tree, "payload", message, 2)
        return name
    elseif op == Op.FORWARD then
        return name .. forward(tree, message)
    elseif message:len() < (class <= REPLY and QUERY_BYTES or UPDATE_BYTES) then
        return name .. " " .. flaw(tree, "cut short")
    end
    return name .. (class >= UPDATE and update or query)(tree, message, op, class)
end

local function show(pinfo, summary)
    local first = tostring(pinfo.cols.protocol) ~= "DistCache"
    pinfo.cols.protocol = "DistCache"
    if first then pinfo.cols.info:set(summary) else pinfo.cols.info:append(", " .. summary) end
end

local function frame_length(buffer, _, at)
    return LENGTH_BYTES + buffer(at, LENGTH_BYTES):uint()
end

local function frame(buffer, pinfo, root)
    local tree = root:add(distcache, buffer())
    tree:add(f.length, buffer(0, LENGTH_BYTES))
    if buffer:len() == LENGTH_BYTES then
        show(pinfo, flaw(tree, "cut short"))
    else
        show(pinfo, dissect(buffer(LENGTH_BYTES):tvb(), tree))
    end
    return buffer:len()
end

local TCP = 2

function distcache.dissector(buffer, pinfo, root)
    if pinfo.port_type == TCP then
        dissect_tcp_pdus(buffer, root, LENGTH_BYTES, frame_length, frame)
    elseif buffer:len() > 0 then
        show(pinfo, dissect(buffer, root:add(distcache, buffer())))
    end
    return buffer:len()
end

DissectorTable.get("udp.port"):add(UDP_PORT, distcache)
DissectorTable.get("tcp.port"):add(STREAM_PORT, distcache)
