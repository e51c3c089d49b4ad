/* Twin of `join` in protocol/wire/segments.py: a run of UDP packets as one burst. */
#include "native.h"

enum { NEEDS_CHECKSUM = 1, CHECKED = 2, UDP_BURST = 5, UDP = 17, UDP_HEADER = 8, MAX_JOINED = 64 };

/* The sum of 16-bit words, modulo 65535. */
static uint32_t sum(const uint8_t *at, int size, uint32_t total)
{
    for (int i = 0; i < size; i += 2)
        total += (uint32_t)get(at + i, 2);
    return total % 0xFFFF;
}

static void put_little(uint8_t *at, Py_ssize_t number)
{
    at[0] = (uint8_t)number;
    at[1] = (uint8_t)(number >> 8);
}

/* The size of the IP header if the frame may start a burst, or 0. */
static int leads(Span frame)
{
    const uint8_t *ip = frame.at + VNET;
    if (frame.size <= VNET + 20 + UDP_HEADER || frame.at[1] ||
        (frame.at[0] != NEEDS_CHECKSUM && frame.at[0] != CHECKED))
        return 0;
    uint64_t size = (uint64_t)frame.size - VNET;
    int header = 0;
    if (ip[0] == 0x45 && ip[9] == UDP && !(get(ip + 6, 2) & 0x3FFF) && get(ip + 2, 2) == size)
        header = 20;
    else if (ip[0] >> 4 == 6 && ip[6] == UDP && size > 40 + UDP_HEADER && get(ip + 4, 2) == size - 40)
        header = 40;
    if (!header || get(ip + header + 4, 2) != size - (uint64_t)header)
        return 0;
    /* An unfinished checksum further in belongs to a tunnel's inner packet. */
    uint8_t own[] = {(uint8_t)header, 0, 6, 0};
    return frame.at[0] == CHECKED || !memcmp(frame.at + 6, own, sizeof own) ? header : 0;
}

static bool follows(Span first, Span frame, int header, Py_ssize_t number)
{
    const uint8_t *a = first.at + VNET, *b = frame.at + VNET;
    if (frame.size != first.size || memcmp(first.at, frame.at, VNET + 4) || !get(b + header + 6, 2))
        return false;
    if (header == 40)
        return !memcmp(a + 4, b + 4, 42);
    return get(b + 4, 2) == ((get(a + 4, 2) + (uint64_t)number) & 0xFFFF) && !memcmp(a + 6, b + 6, 4) &&
           !memcmp(a + 12, b + 12, 14);
}

static PyObject *join(PyObject *Py_UNUSED(module), PyObject *frames)
{
    if (!is_list(frames))
        return NULL;
    Py_ssize_t count = PyList_GET_SIZE(frames);
    if (count < 2 || count > MAX_JOINED)
        Py_RETURN_NONE;
    Span run[MAX_JOINED];
    for (Py_ssize_t i = 0; i < count; i++)
        if (!as_span(PyList_GET_ITEM(frames, i), &run[i]))
            return NULL;
    int header = leads(run[0]), data_at = VNET + header + UDP_HEADER;
    Py_ssize_t size = run[0].size - data_at, length = UDP_HEADER + count * size;
    if (!header || header + length > 0xFFFF)
        Py_RETURN_NONE;
    for (Py_ssize_t i = 0; i < count; i++)
        if (!follows(run[0], run[i], header, i))
            Py_RETURN_NONE;

    PyObject *burst = new_bytes(NULL, VNET + header + length);
    if (!burst)
        return NULL;
    uint8_t *at = contents(burst), *ip = at + VNET, *udp = ip + header;
    memcpy(at, run[0].at, (size_t)data_at);
    for (Py_ssize_t i = 0; i < count; i++)
        memcpy(at + data_at + i * size, run[i].at + data_at, (size_t)size);
    at[0] = NEEDS_CHECKSUM;
    at[1] = UDP_BURST;
    put_little(at + 2, header + UDP_HEADER);
    put_little(at + 4, size);
    put_little(at + 6, header);
    put_little(at + 8, 6);
    if (header == 20) {
        put(ip + 2, 2, (uint64_t)(header + length));
        put(ip + 10, 2, 0);
        put(ip + 10, 2, (0xFFFF - sum(ip, header, 0)) % 0xFFFF);
    } else {
        put(ip + 4, 2, (uint64_t)length);
    }
    int addresses = header == 20 ? 8 : 32;
    uint32_t pseudo = sum(udp - addresses, addresses, UDP + (uint32_t)length);
    put(udp + 4, 2, (uint64_t)length);
    put(udp + 6, 2, pseudo ? pseudo : 0xFFFF);
    return burst;
}

PyMethodDef segment_functions[] = {{"join", join, METH_O, NULL}, {0}};
