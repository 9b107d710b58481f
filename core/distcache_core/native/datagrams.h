// Sends and receives many datagrams with one system call. Needs no GIL.
#pragma once

#include "wire.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

// A kernel cuts a burst into at most 64 segments, of 64 KiB in all.
enum { BATCH = 64, MAX_BURST_BYTES = 60000 };
// The outbox has this much more room, for a last message that is yet to be cut into pieces.
enum { UNCUT_BYTES = 1 << 15 };

struct inbox {
    bool wants_peers;
    struct mmsghdr headers[BATCH];
    struct iovec parts[BATCH];
    struct sockaddr_in peers[BATCH];
    uint8_t data[BATCH][RECEIVE_BYTES];
};

// All zeros is an empty one.
struct outbox {
    int count;
    size_t used;
    bool cannot_segment;
    uint16_t sizes[BATCH];
    // NULL on a connected socket.
    struct sockaddr_in *peers[BATCH];
    uint8_t data[BATCH * MAX_DATAGRAM_BYTES + UNCUT_BYTES];
};

// Takes up to `most` of those that have come, into the places from `first` on. Returns how many.
static inline int receive_datagrams(int fd, struct inbox *in, int first, int most) {
    for (int i = first; i < first + most; i++) {
        in->parts[i] = (struct iovec){in->data[i], RECEIVE_BYTES};
        in->headers[i].msg_hdr = (struct msghdr){
            .msg_name = in->wants_peers ? &in->peers[i] : NULL, .msg_namelen = sizeof in->peers[i],
            .msg_iov = &in->parts[i], .msg_iovlen = 1};
    }
    int count = recvmmsg(fd, in->headers + first, most, MSG_DONTWAIT, NULL);
    return count < 0 ? 0 : count;
}

// Room for one more, with its header zeroed. There may be BATCH, of MAX_DATAGRAM_BYTES each.
static inline uint8_t *add_datagram(struct outbox *out, struct sockaddr_in *peer, size_t size) {
    uint8_t *message = out->data + out->used;
    out->peers[out->count] = peer;
    out->sizes[out->count++] = (uint16_t)size;
    out->used += size;
    memset(message, 0, AT_BODY);
    message[0] = WIRE_VERSION;
    return message;
}

// Only a burst's last datagram may be shorter than its first.
static inline bool may_follow(const struct outbox *out, int first, int next) {
    const struct sockaddr_in *a = out->peers[first], *b = out->peers[next];
    return out->sizes[next - 1] == out->sizes[first] && out->sizes[next] <= out->sizes[first] &&
           (a == b || (a->sin_port == b->sin_port && a->sin_addr.s_addr == b->sin_addr.s_addr));
}

// Neighbours of one size and peer go as a burst, which the kernel cuts apart only at the device.
// A datagram that cannot be sent is lost, as it could be on the way.
static inline void send_datagrams(int fd, struct outbox *out) {
    struct mmsghdr headers[BATCH];
    struct iovec parts[BATCH];
    union {
        char bytes[CMSG_SPACE(sizeof(uint16_t))];
        size_t alignment;
    } options[BATCH];
    int firsts[BATCH];
    uint8_t *data = out->data;
    for (int next = 0; next < out->count;) {
        int bursts = 0;
        for (; next < out->count; bursts++) {
            int first = firsts[bursts] = next++;
            size_t size = out->sizes[first], total = size;
            while (!out->cannot_segment && next < out->count && may_follow(out, first, next) &&
                   total + size <= MAX_BURST_BYTES)
                total += out->sizes[next++];
            parts[bursts] = (struct iovec){data, total};
            data += total;
            struct msghdr *header = &headers[bursts].msg_hdr;
            *header = (struct msghdr){
                .msg_name = out->peers[first], .msg_namelen = out->peers[first] ? sizeof *out->peers[0] : 0,
                .msg_iov = &parts[bursts], .msg_iovlen = 1};
            if (total > size) {
                header->msg_control = &options[bursts];
                header->msg_controllen = sizeof options[bursts];
                struct cmsghdr *option = CMSG_FIRSTHDR(header);
                *option = (struct cmsghdr){
                    .cmsg_len = CMSG_LEN(sizeof(uint16_t)), .cmsg_level = SOL_UDP, .cmsg_type = UDP_SEGMENT};
                memcpy(CMSG_DATA(option), &out->sizes[first], sizeof(uint16_t));
            }
        }
        for (int at = 0; at < bursts;) {
            int sent = sendmmsg(fd, headers + at, bursts - at, MSG_DONTWAIT);
            bool unsupported = errno == EIO || errno == EINVAL || errno == ENOPROTOOPT || errno == EOPNOTSUPP;
            if (sent < 0 && unsupported && headers[at].msg_hdr.msg_control) {
                out->cannot_segment = true;
                next = firsts[at];
                data = parts[at].iov_base;
                break;
            }
            at += sent > 0 ? sent : 1;
        }
    }
    out->count = 0;
    out->used = 0;
}

// The memory of a bytearray that has at least `size` bytes, or NULL with an exception set.
static inline void *workspace_of(PyObject *array, size_t size) {
    if (PyByteArray_Check(array) && (size_t)PyByteArray_Size(array) >= size)
        return PyByteArray_AsString(array);
    PyErr_SetString(PyExc_ValueError, "the workspace must be a bytearray of WORKSPACE_BYTES");
    return NULL;
}

static inline PyObject *create_module(struct PyModuleDef *definition, long workspace_bytes) {
    PyObject *module = PyModule_Create(definition);
    if (module && PyModule_AddIntConstant(module, "WORKSPACE_BYTES", workspace_bytes) < 0)
        Py_CLEAR(module);
    return module;
}
