// Messages of several datagrams, as pieces.py cuts them. Needs no GIL.
#pragma once

#include "datagrams.h"

#include <stdlib.h>

// Offsets in a piece.
enum { AT_WHOLE_OP = AT_BODY, AT_POSITION, AT_COUNT, AT_MARK = AT_BODY + 4, MARK_BYTES = 4, AT_SLICE = AT_MARK + MARK_BYTES };
enum { MAX_PIECES = 16, PIECE_BYTES = MAX_DATAGRAM_BYTES - AT_SLICE, MAX_BODY_BYTES = MAX_PIECES * PIECE_BYTES };
// A request's status byte has the number of further datagrams that its answer may take above these bits.
enum { FLAG_BITS = 4 };
// So many datagrams fit a socket's buffer at the kernel's default limit.
enum { DATAGRAMS_IN_FLIGHT = 128 };

static inline int offer_of(int datagrams) { return (datagrams - 1) << FLAG_BITS; }

static inline size_t room_for_answer(const uint8_t *request) {
    int further = request[AT_STATUS] >> FLAG_BITS;
    return further ? (further + 1) * PIECE_BYTES : INLINE_VALUE_BYTES;
}

static inline int datagrams_for(size_t body_bytes) {
    return body_bytes <= INLINE_VALUE_BYTES ? 1 : (body_bytes + PIECE_BYTES - 1) / PIECE_BYTES;
}

// Takes a message that `add_datagram` has made, with a body of up to MAX_BODY_BYTES, and cuts it if it must be.
static inline void cut_last(int fd, struct outbox *out, uint32_t mark) {
    size_t size = out->sizes[out->count - 1];
    if (size <= MAX_DATAGRAM_BYTES)
        return;
    uint8_t whole[AT_BODY + MAX_BODY_BYTES];
    struct sockaddr_in *peer = out->peers[--out->count];
    memcpy(whole, out->data + (out->used -= size), size);
    int count = datagrams_for(size - AT_BODY);
    if (out->count + count > BATCH)
        send_datagrams(fd, out);
    for (size_t at = AT_BODY, position = 0; at < size; at += PIECE_BYTES, position++) {
        size_t slice = size - at < PIECE_BYTES ? size - at : PIECE_BYTES;
        uint8_t *piece = add_datagram(out, peer, AT_SLICE + slice);
        memcpy(piece, whole, AT_BODY);
        piece[AT_OP] = whole[AT_OP] < OP_VALUE ? OP_PIECE : OP_ANSWER_PIECE;
        memcpy(piece + AT_WHOLE_OP, (uint8_t[]){whole[AT_OP], position, count, 0}, AT_MARK - AT_WHOLE_OP);
        write_number(piece + AT_MARK, MARK_BYTES, mark);
        memcpy(piece + AT_SLICE, whole + at, slice);
    }
}

// All zeros before the first piece. Its user frees `message`.
struct whole {
    uint8_t *message;
    size_t size;
    uint32_t mark, missing;
    int count;
};

static inline bool is_sound_piece(const uint8_t *piece, size_t size) {
    if (size <= AT_SLICE || size > MAX_DATAGRAM_BYTES || piece[0] != WIRE_VERSION)
        return false;
    int position = piece[AT_POSITION], count = piece[AT_COUNT];
    return count > 1 && count <= MAX_PIECES && position < count && (position == count - 1 || size == MAX_DATAGRAM_BYTES);
}

// For a sound piece. Returns true once, when the message is whole. A request that the network has
// repeated may get two answers, whose pieces have different marks.
static inline bool join(struct whole *whole, const uint8_t *piece, size_t size) {
    int position = piece[AT_POSITION], count = piece[AT_COUNT];
    uint32_t mark = read_number(piece + AT_MARK, MARK_BYTES);
    if (!whole->message) {
        *whole = (struct whole){malloc(AT_BODY + count * PIECE_BYTES), 0, mark, (1u << count) - 1, count};
        if (!whole->message)
            return false;
        memcpy(whole->message, piece, AT_BODY);
        whole->message[AT_OP] = piece[AT_WHOLE_OP];
    }
    if (mark != whole->mark || count != whole->count || !(whole->missing >> position & 1))
        return false;
    size_t at = AT_BODY + position * PIECE_BYTES;
    memcpy(whole->message + at, piece + AT_SLICE, size - AT_SLICE);
    if (position == count - 1)
        whole->size = at + size - AT_SLICE;
    return !(whole->missing ^= 1u << position);
}
