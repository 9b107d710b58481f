/* The limit that the benchmark measures against: answers every request as a hit with 128 zero
 * bytes, with no lookup, no coherence and no routing. It is not a switch. */

#define XDP_PASS 2
#define XDP_TX 3
#define BODY 82 /* Ethernet, IPv4, UDP and the query header. */
#define VALUE 128

struct xdp_md { unsigned data, data_end; };
static long (*const adjust_head)(void *context, int delta) = (void *)44;
static long (*const adjust_tail)(void *context, int delta) = (void *)65;

#define SWAP(type, a, b) do { type t = *(type *)(a); *(type *)(a) = *(type *)(b); *(type *)(b) = t; } while (0)

__attribute__((section("xdp"), used)) int respond(struct xdp_md *context)
{
    unsigned char *p = (void *)(long)context->data, *end = (void *)(long)context->data_end;
    if (p + BODY > end || p[12] != 8 || p[13] != 0 || p[23] != 17 || (p[36] << 8 | p[37]) != UDP_PORT)
        return XDP_PASS;
    int key_bytes = end - p - BODY;
    /* A frame is sure of spare room only at its head. */
    if (adjust_tail(context, -key_bytes) || adjust_head(context, -VALUE))
        return XDP_PASS;
    p = (void *)(long)context->data, end = (void *)(long)context->data_end;
    if (p + BODY + VALUE > end)
        return XDP_PASS;
    unsigned short *words = (unsigned short *)p;
#pragma unroll
    for (int at = 0; at < (BODY + VALUE) / 2; at++)
        words[at] = at < BODY / 2 ? words[at + VALUE / 2] : 0;
    for (int at = 0; at < 6; at += 2)
        SWAP(unsigned short, p + at, p + 6 + at);
    for (int at = 26; at < 30; at += 2)
        SWAP(unsigned short, p + at, p + 4 + at);
    SWAP(unsigned short, p + 34, p + 36);
    p[16] = p[24] = p[25] = p[38] = p[40] = p[41] = 0;
    p[17] = BODY - 14 + VALUE;
    p[39] = BODY - 34 + VALUE;
    unsigned sum = 0;
    for (int at = 14; at < 34; at += 2)
        sum += *(unsigned short *)(p + at);
    sum = (sum & 0xffff) + (sum >> 16);
    *(unsigned short *)(p + 24) = ~(sum + (sum >> 16));
    p[43] = OP_HIT, p[44] = LAYER, p[45] = VALUE;
    return XDP_TX;
}
