-- Wireshark dissector for fcprouterd: the files of `fcpctl capture`, and the sealed datagrams on UDP.
-- docs/capture.md and docs/wire.md are the specifications. Fibre Channel has the name "fcp", hence "fcpr".
-- It uses no bit operators, which differ between the versions of Lua that Wireshark is built with.

-- It may be both installed and named with -X.
if Dissector.get("fcpr") then return end

local packet = Proto("fcpr", "Failure-Carrying Packet")
local capture = Proto("fcpr_capture", "fcprouterd capture")
local datagram = Proto("fcpr_link", "fcprouterd link")

local KINDS = { "IP", "trace", "trace reply", "probe", "probe reply", "notice", "answer" }
local IP, TRACE, TRACE_REPLY, PROBE, PROBE_REPLY, NOTICE, ANSWER = 1, 2, 3, 4, 5, 6, 7
local ROUTE, ENDS, POLICY, SPARES, SCOUT, WAYPOINTS = 0x81, 0x82, 0x83, 0x04, 0x05, 0x06
local WAITED, MORE_FAILURES = 0x07, 0x88
local OUTCOMES = { [0] = "through", "guessed", "reached", "waiting", "no path", "unknown", "searching", "retried" }
local ROUTER_NAME, NEIGHBOUR_NAME, NODE_NAME, LINK_NAME, POLICY_NAME = 1, 2, 3, 4, 5
local INITIATION, RESPONSE, TRANSPORT = 0x11, 0x12, 0x13
local DATAGRAMS = { [INITIATION] = "initiation", [RESPONSE] = "response", [TRANSPORT] = "transport" }
local BURSTS = { [0] = "none", [1] = "TCP over IPv4", [4] = "TCP over IPv6", [5] = "UDP" }
local CAPTURE_HEADER, FIXED, VNET = 18, 38, 10

-- Declares a protocol's fields from rows of type, name, title and options. Returns them by name.
local function declare(protocol, prefix, rows)
    local by_name, list = {}, {}
    for _, row in ipairs(rows) do
        by_name[row[2]] = ProtoField[row[1]](prefix .. row[2], row[3], row[4], row[5], row[6])
        list[#list + 1] = by_name[row[2]]
    end
    protocol.fields = list
    return by_name
end

local rows = {
    { "uint8", "kind", "Kind", base.DEC, KINDS },
    { "uint8", "flags", "Flags", base.HEX },
    { "bool", "flags.retry", "Retry", 8, nil, 0x01 },
    { "bool", "flags.portable", "Portable", 8, nil, 0x02 },
    { "bool", "flags.label", "Label", 8, nil, 0x04 },
    { "bool", "flags.unheld", "Unheld", 8, nil, 0x08 },
    { "bool", "flags.last_resort", "Last resort", 8, nil, 0x10 },
    { "bool", "flags.notices", "Notices wanted", 8, nil, 0x20 },
    { "bool", "flags.guess", "May guess", 8, nil, 0x40 },
    { "bool", "flags.same_exit", "Same exit", 8, nil, 0x80 },
    { "uint8", "count", "Frames" },
    { "uint8", "ttl", "TTL" },
    { "uint8", "tos", "TOS", base.HEX },
    { "uint8", "flow", "Flow" },
    { "uint32", "map.revision", "Map revision" },
    { "bytes", "map.digest", "Map digest" },
    { "bytes", "identifier", "Identifier" },
    { "bytes", "spare", "Spare identifier" },
    { "uint16", "label", "Label", base.HEX },
    { "uint8", "failed.count", "Failed links" },
    { "uint8", "suspect.count", "Suspect links" },
    { "none", "route.links", "Route" },
    { "string", "policy", "Policy", base.UNICODE },
    { "bytes", "policy.fingerprint", "Fingerprint" },
    { "uint8", "policy.stage", "Waypoints visited" },
    { "none", "scout", "Scout" },
    { "uint8", "waypoints", "Leaves its policy after waypoints" },
    { "uint16", "waited", "Milliseconds waited for silent links" },
    { "uint8", "extension", "Unknown extension", base.HEX },
    { "bytes", "extension.value", "Value" },
    { "none", "frame", "Frame" },
    { "bool", "frame.unfinished", "Checksum unfinished", 8, nil, 0x01 },
    { "uint8", "frame.burst", "Burst", base.DEC, BURSTS, 0x7F },
    { "uint16", "frame.segment", "Segment size" },
    { "string", "trace.path", "Visited", base.UNICODE },
    { "string", "trace.failed", "Carried", base.UNICODE },
    { "string", "trace.reason", "Dropped for", base.UNICODE },
    { "uint32", "probe.track", "Track" },
    { "uint32", "probe.number", "Number" },
    { "uint16", "probe.link", "Link" },
    { "bytes", "notice.egress", "Egress tag" },
    { "bytes", "notice.policy", "Policy fingerprint" },
    { "uint8", "notice.flow", "Flow" },
    { "bytes", "answer.scout", "Scout" },
    { "uint8", "answer.outcome", "Outcome", base.DEC, OUTCOMES },
    { "uint8", "answer.waypoints", "Waypoints" },
    { "bytes", "answer.link", "Link tag" },
    { "bytes", "payload", "Payload" },
}
for name, title in pairs({
    ingress = "Ingress", egress = "Egress", failed = "Failed", suspect = "Suspect", route = "Link",
}) do
    rows[#rows + 1] = { "string", name, title, base.UNICODE }
    rows[#rows + 1] = { "uint16", name .. ".id", "Id" }
    rows[#rows + 1] = { "bytes", name .. ".tag", "Tag" }
end
local f = declare(packet, "fcpr.", rows)

local c = declare(capture, "fcpr_capture.", {
    { "uint8", "direction", "Direction", base.DEC, { [0] = "in", [1] = "out" } },
    { "string", "router", "Router", base.UNICODE },
    { "string", "neighbour", "Neighbour", base.UNICODE },
    { "uint16", "ordinal", "Ordinal" },
    { "uint32", "missed", "Packets missed so far" },
})

local d = declare(datagram, "fcpr_link.", {
    { "uint8", "type", "Type", base.HEX, DATAGRAMS },
    { "bytes", "tag", "Link tag" },
    { "uint24", "index", "Index", base.HEX },
    { "uint32", "counter", "Counter" },
    { "bytes", "sealed", "Sealed" },
})

local malformed = ProtoExpert.new("fcpr.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
local cut_short = ProtoExpert.new("fcpr.cut", "Cut by the snap length", expert.group.UNDECODED, expert.severity.NOTE)
packet.experts = { malformed, cut_short }

local ip = Dissector.get("ip") -- which hands version 6 on

-- Bytes of this record that the snap length cut off. A Tvb made in Lua forgets them.
local cut = 0

-- Ends the dissection, through `guarded`, if the bytes are not there.
local function take(tvb, at, size)
    if at + size > tvb:len() then
        error({ at + size > tvb:len() + cut and malformed or cut_short })
    end
    return tvb(at, size)
end

local function need(condition)
    if not condition then error({ malformed }) end
end

local function guarded(tree, dissect, ...)
    local ok, problem = pcall(dissect, ...)
    if ok then return end
    if type(problem) ~= "table" then error(problem, 0) end
    tree:add_proto_expert_info(problem[1])
end

local function key_of(kind, range)
    return kind .. ":" .. range:bytes():tohex()
end

-- Shows an id or a tag, under its name if the capture has one. Returns what it showed.
local function add_named(tree, field, kind, range, names)
    local is_tag = range:len() == 8
    local name = names[key_of(kind, range)] or (is_tag and range:bytes():tohex(true) or "#" .. range:uint())
    tree:add(f[field], range, name):add(f[field .. (is_tag and ".tag" or ".id")], range)
    return name
end

local function add_links(tree, field, tvb, at, count, size, names)
    local shown = {}
    for n = 1, count do
        shown[n] = add_named(tree, field, LINK_NAME, take(tvb, at + (n - 1) * size, size), names)
    end
    if count > 0 then tree:append_text(" (" .. table.concat(shown, ", ") .. ")") end
    return shown
end

local function add_extension(tree, tvb, at, length, size, names, seen)
    local kind, value, whole = tvb(at, 1):uint(), at + 3, take(tvb, at, 3 + length)
    if kind == ROUTE then
        need(length % size == 0)
        add_links(tree:add(f["route.links"], whole), "route", tvb, value, length / size, size, names)
    elseif kind == ENDS and size == 8 then
        need(length == 16)
        seen.ingress = add_named(tree, "ingress", NODE_NAME, tvb(value, 8), names)
        seen.egress = add_named(tree, "egress", NODE_NAME, tvb(value + 8, 8), names)
    elseif kind == POLICY then
        need(length == 9)
        local fingerprint = tvb(value, 8)
        seen.policy = names[key_of(POLICY_NAME, fingerprint)] or fingerprint:bytes():tohex(true)
        local item = tree:add(f.policy, whole, seen.policy)
        item:add(f["policy.fingerprint"], fingerprint)
        item:add(f["policy.stage"], tvb(value + 8, 1))
    elseif kind == SPARES then
        need(length % 16 == 0)
        for start = value, value + length - 1, 16 do tree:add(f.spare, tvb(start, 16)) end
    elseif kind == SCOUT and length == 0 then
        seen.scout = true
        tree:add(f.scout, whole)
    elseif kind == WAYPOINTS and length == 1 then
        tree:add(f.waypoints, tvb(value, 1))
    elseif kind == WAITED and length == 2 then
        tree:add(f.waited, tvb(value, 2))
    elseif kind == MORE_FAILURES and length > 2 then
        local failed, total = tvb(value, 2):uint(), (length - 2) / size
        need((length - 2) % size == 0 and failed <= total)
        add_links(tree, "failed", tvb, value + 2, failed, size, names)
        add_links(tree, "suspect", tvb, value + 2 + failed * size, total - failed, size, names)
    else
        local item = tree:add(f.extension, tvb(at, 1))
        if length > 0 then item:add(f["extension.value"], tvb(value, length)) end
    end
end

local function add_frames(tree, tvb, at, count, pinfo, root)
    local bytes = tvb:len() + cut - at
    need(count > 0 and bytes % count == 0 and bytes / count > VNET)
    local size = math.floor(bytes / count)
    for start = at, at + bytes - 1, size do
        local item = tree:add(f.frame, take(tvb, start, VNET))
        item:add(f["frame.unfinished"], tvb(start, 1))
        item:add(f["frame.burst"], tvb(start + 1, 1))
        item:add_le(f["frame.segment"], tvb(start + 4, 2))
        take(tvb, start + VNET, 1)
        local inner = tvb(start + VNET, math.min(size, tvb:len() - start) - VNET)
        pcall(ip.call, ip, inner:tvb(), pinfo, root) -- it reports its own faults
    end
end

-- The part of MessagePack that a trace uses. Returns a value, which for text is its range, and its end.
local function unpack_value(tvb, at, depth)
    need(depth <= 3)
    local first, length = take(tvb, at, 1):uint(), nil
    local width = ({ [0xCC] = 1, [0xCD] = 2, [0xCE] = 4, [0xCF] = 8, [0xD9] = 1, [0xDA] = 2, [0xDC] = 2 })[first] or 0
    local after = at + 1 + width
    if first < 0x80 or first == 0xC0 or (first >= 0xCC and first <= 0xCF) then return false, after end
    need(width > 0 or (first >= 0x90 and first < 0xC0))
    length = width > 0 and take(tvb, at + 1, width):uint() or first % (first < 0xA0 and 16 or 32)
    if first >= 0xA0 and first ~= 0xDC then
        need(length > 0)
        return take(tvb, after, length), after + length
    end
    local items = {}
    for n = 1, length do items[n], after = unpack_value(tvb, after, depth + 1) end
    return items, after
end

local function text_of(value)
    need(type(value) == "userdata")
    return value:string(ENC_UTF_8)
end

local function list_of(value)
    need(type(value) == "table")
    return value
end

local function add_trace(tree, tvb, at)
    local trace = list_of(unpack_value(tvb, at, 0))
    for _, name in ipairs(list_of(trace[2])) do tree:add(f["trace.path"], name, text_of(name)) end
    for _, ends in ipairs(list_of(trace[3] or {})) do
        tree:add(f["trace.failed"], text_of(list_of(ends)[1]) .. " -- " .. text_of(ends[2]))
    end
    if trace[4] then tree:add(f["trace.reason"], text_of(trace[4])) end
end

local function add_probe(tree, tvb, at)
    tree:add(f["probe.track"], take(tvb, at, 4))
    tree:add(f["probe.number"], take(tvb, at + 4, 4))
    for start = at + 24, tvb:len() + cut - 18, 2 do tree:add(f["probe.link"], take(tvb, start, 2)) end
end

local function add_notice(tree, tvb, at)
    tree:add(f["notice.egress"], take(tvb, at, 8))
    tree:add(f["notice.policy"], take(tvb, at + 8, 8))
    tree:add(f["notice.flow"], take(tvb, at + 16, 1))
end

local function add_answer(tree, tvb, at, pinfo)
    local mac = tvb:len() + cut - 16
    need(mac >= at + 10 and (mac - at - 10) % 8 == 0)
    tree:add(f["answer.scout"], take(tvb, at, 8))
    tree:add(f["answer.outcome"], take(tvb, at + 8, 1))
    pinfo.cols.info:append(": " .. (OUTCOMES[tvb(at + 8, 1):uint()] or "unknown"))
    tree:add(f["answer.waypoints"], take(tvb, at + 9, 1))
    for start = at + 10, mac - 8, 8 do tree:add(f["answer.link"], take(tvb, start, 8)) end
end

local function dissect_packet(tvb, pinfo, root, tree, names, seen)
    take(tvb, 0, FIXED)
    local kind, flags = tvb(0, 1):uint(), tvb(1, 1)
    local portable, labelled = flags:bitfield(6) == 1, flags:bitfield(5) == 1
    local size = portable and 8 or 2
    pinfo.cols.info = KINDS[kind] or "kind " .. kind
    tree:add(f.kind, tvb(0, 1))
    local item = tree:add(f.flags, flags)
    for _, name in ipairs({ "retry", "portable", "label", "unheld", "last_resort", "notices", "guess", "same_exit" }) do
        item:add(f["flags." .. name], flags)
    end
    for n, name in ipairs({ "count", "ttl", "tos", "flow" }) do tree:add(f[name], tvb(n + 1, 1)) end
    if not portable then
        tree:add(f["map.revision"], tvb(8, 4))
        tree:add(f["map.digest"], tvb(12, 4))
        seen.ingress = add_named(tree, "ingress", NODE_NAME, tvb(16, 2), names)
        seen.egress = add_named(tree, "egress", NODE_NAME, tvb(18, 2), names)
    end
    tree:add(f.identifier, tvb(20, 16))

    local at = FIXED
    if labelled then
        tree:add(f.label, take(tvb, at, 2))
        at = at + 2
    end
    for n, list in ipairs({ "failed", "suspect" }) do
        local count = tvb(5 + n, 1)
        local shown = add_links(tree:add(f[list .. ".count"], count), list, tvb, at, count:uint(), size, names)
        seen[list] = #shown > 0 and table.concat(shown, ", ") or nil
        at = at + #shown * size
    end
    local payload = at + tvb(36, 2):uint()
    while at < payload do
        local length = take(tvb, at + 1, 2):uint()
        need(at + 3 + length <= payload)
        add_extension(tree, tvb, at, length, size, names, seen)
        at = at + 3 + length
    end

    if kind == IP then
        tree:set_len(payload)
        add_frames(tree, tvb, payload, tvb(2, 1):uint(), pinfo, root)
    elseif kind == TRACE or kind == TRACE_REPLY then
        if kind == TRACE and seen.scout then pinfo.cols.info = "scout" end
        add_trace(tree, tvb, payload)
    elseif kind == PROBE or kind == PROBE_REPLY then
        add_probe(tree, tvb, payload)
    elseif kind == NOTICE then
        add_notice(tree, tvb, payload)
    elseif kind == ANSWER then
        add_answer(tree, tvb, payload, pinfo)
    elseif payload < tvb:len() then
        tree:add(f.payload, tvb(payload))
    end
end

local function add_packet(tvb, pinfo, root, names)
    pinfo.cols.protocol = "FCP"
    local tree, seen = root:add(packet, tvb()), {}
    guarded(tree, dissect_packet, tvb, pinfo, root, tree, names, seen)
    local summary = (seen.ingress or "?") .. " > " .. (seen.egress or "?")
    for _, part in ipairs({ "failed", "suspect", "policy" }) do
        if seen[part] then summary = summary .. "; " .. part .. ": " .. seen[part] end
    end
    tree:append_text(", " .. summary)
    pinfo.cols.info:prepend("[" .. summary .. "] ")
end

function packet.dissector(tvb, pinfo, root)
    cut = tvb:reported_len() - tvb:len()
    add_packet(tvb, pinfo, root, {})
end

local function dissect_capture(tvb, pinfo, root, tree)
    local stop, at, names, here, there = CAPTURE_HEADER + take(tvb, 16, 2):uint(), CAPTURE_HEADER, {}, "?", "?"
    tree:add(c.direction, tvb(4, 1))
    while at < stop do
        local kind, key, text = take(tvb, at, 1):uint(), take(tvb, at + 1, 1):uint(), take(tvb, at + 2, 2):uint()
        local whole = take(tvb, at, 4 + key + text)
        local name = text > 0 and tvb(at + 4 + key, text):string(ENC_UTF_8) or "?"
        if kind == ROUTER_NAME then
            here = name
            tree:add(c.router, whole, name)
        elseif kind == NEIGHBOUR_NAME then
            there = name
            tree:add(c.neighbour, whole, name)
        elseif key > 0 then
            names[key_of(kind, tvb(at + 4, key))] = name
        end
        at = at + whole:len()
    end
    need(at == stop)
    tree:add(c.ordinal, tvb(6, 2))
    tree:add(c.missed, tvb(12, 4))
    local way = (tvb(4, 1):uint() == 1 and "out to " or "in from ") .. there
    tree:set_len(stop)
    tree:append_text(", at " .. here .. ", " .. way)
    take(tvb, stop, 1)
    add_packet(tvb(stop):tvb(), pinfo, root, names)
    pinfo.cols.info:prepend(way .. " ")
end

function capture.dissector(tvb, pinfo, root)
    if tvb:len() < 4 or tvb:raw(0, 4) ~= "FCP\1" then return 0 end -- others use this link type too
    cut = tvb:reported_len() - tvb:len()
    local tree = root:add(capture, tvb())
    guarded(tree, dissect_capture, tvb, pinfo, root, tree)
end

function datagram.dissector(tvb, pinfo, root)
    local kind = tvb:len() > 12 and tvb(0, 1):uint()
    if not DATAGRAMS[kind] then return 0 end
    pinfo.cols.protocol = "FCP link"
    pinfo.cols.info = DATAGRAMS[kind]
    local tree = root:add(datagram, tvb())
    tree:add(d.type, tvb(0, 1))
    if kind == INITIATION then tree:add(d.tag, tvb(4, 8)) else tree:add(d.index, tvb(1, 3)) end
    if kind == TRANSPORT then
        tree:add(d.counter, tvb(4, 4))
        pinfo.cols.info:append(", counter " .. tvb(4, 4):uint())
    end
    tree:add(d.sealed, tvb(({ [INITIATION] = 12, [RESPONSE] = 4, [TRANSPORT] = 8 })[kind]))
end

DissectorTable.get("wtap_encap"):add((wtap_encaps or wtap).USER0, capture)
DissectorTable.get("udp.port"):add(4747, datagram)
