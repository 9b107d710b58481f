// The ids and the parts of views, as views.py defines them.
#pragma once

#include "key_ids.h"

enum { MAX_VIEW_VALUE_BYTES = 1024, MAX_VIEW_REPLY_BYTES = MAX_VIEW_VALUE_BYTES + 9 };
enum { VIEW_MARK_BYTES = 10, VIEW_SLICE_BYTES = MAX_CACHED_BYTES - VIEW_MARK_BYTES, MAX_PARTS = 9 };
// In a GET's status byte.
enum { NO_VIEW = 0, OF_VALUE = 2, OF_COMMAND = 4, FURTHER_PART = 6, KIND_BITS = 6 };

// `question` is looked at only for OF_COMMAND.
static inline void find_view_id(struct ids *ids, int kind, const uint8_t *key_id, const uint8_t *question, size_t size,
                                uint8_t *view_id) {
    enum { PLACING_BYTES = 4 };
    memset(view_id, 0xff, ID_BYTES);
    if (kind == OF_COMMAND)
        find_id(ids, question, size, view_id);
    for (int at = 0; at < ID_BYTES; at++)
        view_id[at] = at < PLACING_BYTES ? key_id[at] : key_id[at] ^ view_id[at];
}

// Which of a view's parts has the id; or -1.
static inline int part_number(const uint8_t *view_id, const uint8_t *id) {
    int number = view_id[ID_BYTES - 1] ^ id[ID_BYTES - 1];
    return number < MAX_PARTS && !memcmp(view_id, id, ID_BYTES - 1) ? number : -1;
}
