/* Twin of protocol/wire/glance.py. */
#include "native.h"

enum { FIXED = 38, FLAGS = 1, COUNT = 2, IDENTIFIER = 20, EXTENSION_BYTES = 36 };
enum { PORTABLE = 0x02, LABEL = 0x04, EXTENSION = 3, SPARE_IDENTIFIERS = 4, MAX_KEY = 512 };
enum { TCP = 6, ICMP6 = 58, FIN = 0x01, CE = 3 };
static const uint64_t PRIME = ((uint64_t)1 << 53) - 111;

static bool has_ports(uint8_t protocol)
{
    return protocol == TCP || protocol == 17 || protocol == 33 || protocol == 132 || protocol == 136;
}

static PyObject *flow_key(PyObject *Py_UNUSED(module), PyObject *argument)
{
    Span frame;
    uint8_t key[42];
    if (!as_span(argument, &frame))
        return NULL;
    if (frame.size < VNET + 24)
        Py_RETURN_NONE;
    const uint8_t *ip = frame.at + VNET;
    if (ip[0] == 0x45 && !(ip[6] & 0x3F) && !ip[7]) {
        key[0] = ip[1];
        memcpy(key + 1, ip + 6, 4);
        memcpy(key + 5, ip + 12, 12);
        return new_bytes(key, has_ports(ip[9]) ? 17 : 13);
    }
    if (ip[0] >> 4 == 6 && frame.size >= VNET + 44 && (has_ports(ip[6]) || ip[6] == ICMP6)) {
        memcpy(key, ip, 4);
        memcpy(key + 4, ip + 6, 38);
        return new_bytes(key, ip[6] == ICMP6 ? 38 : 42);
    }
    Py_RETURN_NONE;
}

static PyObject *lane_of(PyObject *Py_UNUSED(module), PyObject *argument)
{
    Span frame;
    if (!as_span(argument, &frame))
        return NULL;
    if (frame.size < VNET + 24)
        return PyLong_FromLong(0);
    const uint8_t *ip = frame.at + VNET;
    bool six = ip[0] >> 4 == 6, plain = six || (ip[0] == 0x45 && !(ip[6] & 0x3F) && !ip[7]);
    uint8_t protocol = ip[six ? 6 : 9];
    Py_ssize_t size = frame.size - VNET, transport = six ? 40 : 20;
    Py_ssize_t end = six ? transport + (Py_ssize_t)get(ip + 4, 2) : (Py_ssize_t)get(ip + 2, 2);
    Py_ssize_t flow_end = Py_MIN(size, transport + (plain && has_ports(protocol) ? 4 : 0));
    uint64_t lane = 0;
    for (Py_ssize_t at = six ? 8 : 12; at < flow_end; at++)
        lane = (lane << 8 | ip[at]) % PRIME;
    lane = (lane << 8 | protocol) % PRIME << 1;
    if (plain && protocol == TCP && size >= transport + 20)
        lane |= end > transport + (ip[transport + 12] >> 4) * 4 || ip[transport + 13] & FIN;
    return PyLong_FromUnsignedLongLong(lane);
}

static PyObject *header_key(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    Span prefix, data;
    if (!takes(given, 2) || !as_span(args[0], &prefix) || !as_span(args[1], &data))
        return NULL;
    const uint8_t *at = data.at;
    if (data.size < FIXED || at[FLAGS] & PORTABLE)
        Py_RETURN_NONE;
    Py_ssize_t end = FIXED + 2 * (at[6] + at[7]) + (at[FLAGS] & LABEL ? 2 : 0);
    Py_ssize_t payload_at = end + (Py_ssize_t)get(at + EXTENSION_BYTES, 2);
    if (payload_at > data.size || payload_at > MAX_KEY)
        Py_RETURN_NONE;
    while (end < payload_at) {
        end += EXTENSION;
        if (end > payload_at || at[end - EXTENSION] == SPARE_IDENTIFIERS)
            break;
        end += (Py_ssize_t)get(at + end - 2, 2);
    }
    if (end > payload_at)
        Py_RETURN_NONE;
    PyObject *key = new_bytes(NULL, prefix.size + end - 1 - IDENTIFIER_SIZE);
    if (!key)
        return NULL;
    uint8_t *to = mempcpy(contents(key), prefix.at, (size_t)prefix.size);
    to = mempcpy(to, at, COUNT);
    to = mempcpy(to, at + COUNT + 1, IDENTIFIER - COUNT - 1);
    memcpy(to, at + EXTENSION_BYTES, (size_t)(end - EXTENSION_BYTES));
    PyObject *parts[] = {key, PyLong_FromSsize_t(end), PyLong_FromSsize_t(payload_at)};
    PyObject *found = parts[1] && parts[2] ? PyTuple_Pack(3, parts[0], parts[1], parts[2]) : NULL;
    for (int i = 0; i < 3; i++)
        Py_XDECREF(parts[i]);
    return found;
}

static PyObject *header_like(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    Span model, identifier, spare;
    Py_ssize_t count;
    if (!takes(given, 4) || !as_span(args[0], &model) || !as_size(args[1], 0, 255, &count) ||
        !as_span(args[2], &identifier) || !as_span(args[3], &spare))
        return NULL;
    if (model.size < FIXED || identifier.size != IDENTIFIER_SIZE)
        return PyErr_Format(PyExc_ValueError, "not a header and an identifier");
    PyObject *header = new_bytes(NULL, model.size + spare.size);
    if (header) {
        uint8_t *at = contents(header);
        memcpy(mempcpy(at, model.at, (size_t)model.size), spare.at, (size_t)spare.size);
        at[COUNT] = (uint8_t)count;
        memcpy(at + IDENTIFIER, identifier.at, IDENTIFIER_SIZE);
    }
    return header;
}

/* Twin of ip.destination_of. */
static Span destination_of(const uint8_t *frame, Py_ssize_t size)
{
    if (size >= VNET + 20 && frame[VNET] >> 4 != 6)
        return (Span){frame + VNET + 16, 4};
    return size >= VNET + 40 ? (Span){frame + VNET + 24, 16} : (Span){frame, 0};
}

/* 1 if every frame is for an address in `ours`, 0 if not, -1 on an error. */
static int all_ours(PyObject *ours, Span payload, Py_ssize_t size)
{
    Span last = {payload.at, 0};
    for (Py_ssize_t at = 0; at < payload.size; at += size) {
        Span address = destination_of(payload.at + at, size);
        if (!address.size)
            return 0;
        if (address.size == last.size && !memcmp(address.at, last.at, (size_t)last.size))
            continue;
        PyObject *key = new_bytes(address.at, address.size);
        int found = key ? PySet_Contains(ours, key) : -1;
        Py_XDECREF(key);
        if (found != 1)
            return found;
        last = address;
    }
    return 1;
}

/* Twin of ip.patched, for a frame that has a destination. */
static void patch(uint8_t *ip, uint8_t ttl, bool congested)
{
    if (ip[0] >> 4 == 6) {
        ip[1] |= congested ? CE << 4 : 0;
        ip[7] = ttl;
    } else if (ip[8] != ttl || congested) {
        int change = (ip[8] - ttl) * 256 - (congested ? ~ip[1] & CE : 0);
        ip[8] = ttl;
        ip[1] |= congested ? CE : 0;
        put(ip + 10, 2, (uint64_t)((int)get(ip + 10, 2) + change + 0xFFFF) % 0xFFFF);
    }
}

static PyObject *frames_for(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    Span data;
    Py_ssize_t at, count, ttl;
    if (!takes(given, 6) || !as_span(args[1], &data) || !as_size(args[2], 0, data.size - 1, &at) ||
        !as_size(args[3], 1, 255, &count) || !as_size(args[4], 0, 255, &ttl))
        return NULL;
    if (!PySet_Check(args[0]) || (data.size - at) % count)
        return PyErr_Format(PyExc_ValueError, "expected a set, and frames of one size");
    Span payload = {data.at + at, data.size - at};
    Py_ssize_t size = payload.size / count;
    int ours = all_ours(args[0], payload, size);
    if (ours != 1)
        return ours ? NULL : Py_NewRef(Py_None);
    PyObject *frames = PyList_New(0);
    for (at = 0; frames && at < payload.size; at += size) {
        PyObject *frame = new_bytes(payload.at + at, size);
        if (frame)
            patch(contents(frame) + VNET, (uint8_t)ttl, args[5] == Py_True);
        if (!append(frames, frame))
            Py_CLEAR(frames);
    }
    return frames;
}

PyMethodDef glance_functions[] = {
    {"flow_key", flow_key, METH_O, NULL},
    {"lane_of", lane_of, METH_O, NULL},
    FASTCALL("header_key", header_key),
    FASTCALL("header_like", header_like),
    FASTCALL("frames_for", frames_for),
    {0},
};
