"""Wraps a Lua script so that each of its calls is checked as it runs.

The script becomes a function whose `redis` is the guard's. A call on its declared keys passes. One
on a key that is sure to be on this shard passes too, but the script has then *strayed*, which its
reply tells. Any other is refused, and the script ends with that error even if it catches it.

The guard's code comes behind the script's, so that line numbers stay as they are.
"""

from __future__ import annotations

import re

from distcache_core import resp
from distcache_core.commands import CommandTable

_MARK = b"distcache-guard"
_STRAYED = b"$%d\r\n%b\r\n" % (len(_MARK), _MARK)
_FAILED = re.compile(rb" %b:([01]):(\d+)(?:( script: )(\w{40}, )?on @user_script:\d+\.)?" % _MARK)
_WORD = re.compile(rb"\w+")
_INDENT = re.compile(rb"\n +")

# Its first line is the script's. Redis lets no script assign to a global, which these stand for.
_BINDING = b"""local function bind(%b) local body = function(...) %b
end local given = {%b} return body, function() return %b end end """
# Before it: ANYWHERE, LINES and ONE_KEY, the commands whose first operand is their only key.
_GUARD = b"""
local real, declared, tags, strayed, refusal, line = redis, {}, {}, false
local function tag_of(key)
    local tag = string.match(key, '^[^{]*{([^}]*)}')
    return tag ~= '' and tag
end
for _, key in ipairs(KEYS) do
    declared[key], tags[tag_of(key) or false] = true, tag_of(key)
end
local function reach(is_here, what, remedy)
    if ANYWHERE or is_here then
        strayed = true
    else
        refusal = refusal or 'CROSSSLOT the script ' .. what .. '. ' .. remedy .. '.'
    end
end
local function touch(key)
    if not declared[key] then
        reach(tags[tag_of(key) or false],
            "touches the undeclared key '" .. string.gsub(string.sub(key, 1, 100), '%%z', '?') ..
            "', which may lie on another shard",
            'Pass it in KEYS, or give it the {hash tag} of a key that is')
    end
end
local function is_wide(name, ...)
    if name == 'sort' or name == 'sort_ro' or name == 'copy' then
        local words = {...}
        for at = name == 'copy' and 3 or 2, #words - 1 do
            local word = string.lower(tostring(words[at]))
            local is_pattern = string.find(tostring(words[at + 1]), '*', 1, true)
            if word == 'db' or ((word == 'by' or word == 'get') and is_pattern) then
                return true
            end
        end
    end
    if name == 'info' then
        return string.lower(tostring((...))) == 'keyspace'
    end
    return string.find(' keys scan dbsize randomkey flushdb flushall swapdb select move migrate ',
        ' ' .. name .. ' ', 1, true)
end
local function check(verb, ...)
    local name, key = string.lower(tostring(verb)), ...
    if ONE_KEY[name] and type(key) == 'string' then
        touch(key)
    elseif is_wide(name, ...) then
        reach(false, 'calls ' .. string.upper(name) .. ', which would reach only one shard',
            'Send that command by itself')
    elseif key ~= nil then
        local found = real.pcall('COMMAND', 'GETKEYS', verb, ...)
        for _, each in ipairs(found) do touch(each) end
        local why = found.err and string.lower(found.err)
        if why and not (string.find(why, 'invalid') or string.find(why, ' arguments')) then
            reach(false, 'calls ' .. string.upper(name) .. ', whose keys the store does not tell',
                found.err)
        end
    end
    return refusal
end
local function front_of(table, own)
    return setmetatable({}, {__metatable = getmetatable(table) or false,
        __index = function(_, name) return own[name] or table[name] end,
        __newindex = function(_, name, value) table[name] = value end})
end
local guard = front_of(real, {
    call = function(...) if check(...) then error({err = refusal}) end return real.call(...) end,
    pcall = function(...) return check(...) and {err = refusal} or real.pcall(...) end})
local names = {redis = guard, server = rawget(_G, 'server') and guard}
%b
local body, has_reassigned = bind(%b)
local ok, result = xpcall(function()
    local result = body()
    if has_reassigned() then error('Attempt to modify a readonly table', 0) end
    return result
end, function(failure)
    for level = 2, 12 do
        local at = tonumber(string.match(select(2, pcall(error, '', level)), '^user_script:(%%d+)'))
        line = line or at and at <= LINES and at
    end
    return failure
end)
if ok and not refusal then
    if strayed then return {'%b', result} end
    return result
end
local tail = ' %b:' .. (strayed and 1 or 0) .. ':' .. (line or LINES)
if refusal then error({err = refusal .. tail}) end
local function with_tail(text) return string.match(text, '^[^%%z]*') .. tail end
if type(result) ~= 'table' then error(with_tail(tostring(result)), 0) end
result.err = with_tail(type(result.err) == 'string' and result.err or 'ERR unknown error')
error(result)
"""
# For a script that names another way to the real `redis`.
_WAYS_ROUND = b"""
names._G = front_of(_G, names)
function names.setmetatable(table, meta)
    return setmetatable(rawequal(table, names._G) and _G or table, meta)
end
function names.getfenv() return names._G end
function names.loadstring(text, title)
    local chunk, why = loadstring('local redis, server, _G, getfenv, loadstring, load = ... ' ..
        'return function(...) ' .. text .. '\\nend', title or text)
    return chunk and chunk(guard, names.server, names._G, names.getfenv, names.loadstring,
        names.load), why
end
function names.load(read, title)
    local text = ''
    for piece in read do
        if piece == '' then break end
        text = text .. piece
    end
    return names.loadstring(text, title)
end
"""
_OTHER_NAMES = frozenset((b"_G", b"getfenv", b"loadstring", b"load"))


def wrap(source: bytes, table: CommandTable, anywhere: bool) -> bytes:
    """With `anywhere`, every key is on this shard."""
    head, lines = b"", source.rstrip().count(b"\n") + 1
    if source.startswith(b"#!"):
        flags, newline, source = source.partition(b"\n")
        if not newline:
            return flags
        head = flags + newline
    words = set(_WORD.findall(source))
    others = _OTHER_NAMES | {b"setmetatable"} if words & _OTHER_NAMES else frozenset()
    names = [b"redis", *sorted(words & (others | {b"server"}))]
    named = {word.lower() for word in words} & table.commands.keys()
    one_key = [b"['%b']=true" % n for n in sorted(named) if table.commands[n].has_one_key]
    settings = b"local ANYWHERE, LINES, ONE_KEY = %b, %d, {%b}" % (
        b"true" if anywhere else b"false",
        lines,
        b",".join(one_key),
    )
    ways_round = _WAYS_ROUND if others else b""
    guard = _GUARD % (ways_round, b", ".join(b"names." + name for name in names), _MARK, _MARK)
    changes = [b"%b ~= given[%d]" % (name, at) for at, name in enumerate(names, 1)]
    body = _BINDING % (b", ".join(names), source, b", ".join(names), b" or ".join(changes))
    return head + body + settings + _INDENT.sub(b"\n", guard)


def unwrap(reply: bytes, digest: bytes, protocol: int) -> tuple[bytes, bool]:
    """The script's own reply, and whether it has strayed."""
    if reply[:4] in (b"*1\r\n", b"*2\r\n") and reply.startswith(_STRAYED, 4):
        return reply[4 + len(_STRAYED) :] or resp.NULL[protocol], True
    if reply.startswith(b"-") and (failed := _FAILED.search(reply)):
        # Valkey does not name the script.
        name = digest + b", " if failed[4] else b""
        place = b" script: %bon @user_script:%b." % (name, failed[2]) if failed[3] else b""
        return reply[: failed.start()] + place + reply[failed.end() :], failed[1] == b"1"
    # It has been killed, or has failed in some other way that the guard did not see.
    return reply, reply.startswith(b"-") and b"@user_script:" in reply
