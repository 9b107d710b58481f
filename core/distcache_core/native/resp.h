// The little of the Redis protocol that plain requests need.
#pragma once

#include "wire.h"

struct argument {
    const uint8_t *data;
    size_t size;
};

// `Form` of commands.py.
enum form { FORM_KEY, FORM_SCRIPT, FORM_FUNCTION, FORM_KEYS };

// A script's entry in `Scripts.judged`, borrowed; or NULL, perhaps with an exception set. Needs the GIL.
static inline PyObject *verdict_on(PyObject *judged, struct argument script) {
    PyObject *name = PyBytes_FromStringAndSize((const char *)script.data, script.size);
    PyObject *verdict = name ? PyDict_GetItemWithError(judged, name) : NULL;
    Py_XDECREF(name);
    return verdict;
}

// The line that begins a RESP array or string, for a count under 100,000. Returns its end.
static inline uint8_t *put_count(uint8_t *at, char kind, size_t count) {
    *at++ = kind;
    at += 1 + (count >= 10) + (count >= 100) + (count >= 1000) + (count >= 10000);
    for (uint8_t *digit = at; *--digit = '0' + count % 10, count /= 10;)
        continue;
    *at++ = '\r';
    *at++ = '\n';
    return at;
}

static inline uint8_t *put_string(uint8_t *at, const uint8_t *data, size_t size) {
    return mempcpy(mempcpy(put_count(at, '$', size), data, size), "\r\n", 2);
}

static inline uint8_t *put_command(uint8_t *at, const struct argument *arguments, int count) {
    at = put_count(at, '*', count);
    for (int i = 0; i < count; i++)
        at = put_string(at, arguments[i].data, arguments[i].size);
    return at;
}

enum reply { INCOMPLETE, UNUSUAL, VALUE, NIL, OK, ZERO, ONE };

// The kind of the reply at `*at`. For a usual one, `*at` moves past it. A value of over `most_bytes` is unusual.
static inline enum reply next_reply(const uint8_t *replies, size_t replies_size, size_t *at, bool is_write,
                                    size_t most_bytes, struct argument *value) {
    static const struct {
        const char *text;
        bool is_write;
        enum reply kind;
    } fixed[] = {{"+OK\r\n", true, OK}, {":0\r\n", true, ZERO}, {":1\r\n", true, ONE},
                 {"$-1\r\n", false, NIL}, {"_\r\n", false, NIL}};
    const uint8_t *start = replies + *at;
    size_t left = replies_size - *at, size = 0;
    const uint8_t *line_end = memchr(start, '\n', left);
    if (!line_end)
        return left > 8 ? UNUSUAL : INCOMPLETE;
    size_t line = line_end + 1 - start;
    for (size_t i = 0; i < sizeof fixed / sizeof *fixed; i++)
        if (fixed[i].is_write == is_write && strlen(fixed[i].text) == line && !memcmp(start, fixed[i].text, line)) {
            *at += line;
            return fixed[i].kind;
        }
    if (is_write || *start != '$' || line < 4 || line > 8)
        return UNUSUAL;
    for (const uint8_t *digit = start + 1; digit < line_end - 1; digit++) {
        if (*digit < '0' || *digit > '9')
            return UNUSUAL;
        size = 10 * size + (*digit - '0');
    }
    if (size > most_bytes)
        return UNUSUAL;
    if (left < line + size + 2)
        return INCOMPLETE;
    *value = (struct argument){start + line, size};
    *at += line + size + 2;
    return VALUE;
}
