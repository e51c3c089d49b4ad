/* Twin of protocol/forwarding/shortcuts.py. It reads the decisions that Python keeps, and keeps none itself. */
#include "fields.h"

enum { FIXED = 38, FLAGS = 1, COUNT = 2, IDENTIFIER = 20, EXTENSION_BYTES = 36 };
enum { PORTABLE = 0x02, LABEL = 0x04, EXTENSION = 3, SPARE_IDENTIFIERS = 4, MAX_PAYLOAD = 66000 };
enum { MAX_KEY = 512, MAX_FLOW_KEY = 42, MAX_RUN = 64, MAX_RUN_BYTES = 60000, CE = 3 };

/* The fields of the two named tuples. */
enum { UNTIL, CARRY, MODEL, HEADER, DETOURED, STAMPS, LARGEST, ONWARD_FIELDS };
enum { IS_NEW = 1, OURS, DELIVER, TTL, CONGESTED, HOMEWARD_FIELDS };
#define FIELD PyTuple_GET_ITEM

typedef struct {
    PyObject_HEAD
    PyObject *by_flow, *by_header, *counts, *drops, *take;
} Shortcuts;

/* A new reference to the shortcut, or NULL with or without an exception. Takes over `key`. */
static PyObject *look_up(PyObject *table, PyObject *key, PyObject *now)
{
    PyObject *shortcut = key ? PyDict_GetItemWithError(table, key) : NULL;
    Py_XDECREF(key);
    if (!shortcut)
        return NULL;
    if (!PyTuple_Check(shortcut) || PyTuple_GET_SIZE(shortcut) < HOMEWARD_FIELDS)
        return PyErr_Format(PyExc_TypeError, "not a shortcut");
    return PyObject_RichCompareBool(now, FIELD(shortcut, UNTIL), Py_LE) == 1 ? Py_NewRef(shortcut) : NULL;
}

/* Send on the shortcut's link. `spare` is the spare identifiers. Takes over `payload`. */
static bool carry(Shortcuts *self, PyObject *shortcut, Py_ssize_t count, const uint8_t *identifier,
                  Span spare, PyObject *payload, PyObject *now)
{
    Span model;
    PyObject *header = NULL;
    if (payload && as_span(FIELD(shortcut, HEADER), &model))
        header = model.size < FIXED ? PyErr_Format(PyExc_ValueError, "not a header")
                                    : new_bytes(NULL, model.size + spare.size);
    bool done = false;
    if (header) {
        uint8_t *at = contents(header);
        memcpy(at, model.at, (size_t)model.size);
        at[COUNT] = (uint8_t)count;
        memcpy(at + IDENTIFIER, identifier, IDENTIFIER_SIZE);
        memcpy(at + model.size, spare.at, (size_t)spare.size);
        done = call_carry(FIELD(shortcut, CARRY), FIELD(shortcut, MODEL), header, payload, now) &&
               (FIELD(shortcut, DETOURED) != Py_True || add(self->counts, python.detoured, count));
    }
    Py_XDECREF(header);
    Py_XDECREF(payload);
    return done;
}

/* From the TUN */

static bool has_ports(uint8_t protocol)
{
    return protocol == 6 || protocol == 17 || protocol == 33 || protocol == 132 || protocol == 136;
}

/* Twin of ip.flow_key. Returns the key's size, or 0. */
static size_t flow_key(Span frame, uint8_t *key)
{
    if (frame.size < VNET + 24)
        return 0;
    const uint8_t *ip = frame.at + VNET;
    if (ip[0] == 0x45 && !(ip[6] & 0x3F) && !ip[7]) {
        size_t ends = has_ports(ip[9]) ? 12 : 8;
        key[0] = ip[1];
        memcpy(key + 1, ip + 6, 4);
        memcpy(key + 5, ip + 12, ends);
        return 5 + ends;
    }
    if (ip[0] >> 4 == 6 && frame.size >= VNET + 44 && (has_ports(ip[6]) || ip[6] == 58)) {
        size_t rest = ip[6] == 58 ? 34 : 38;
        memcpy(key, ip, 4);
        memcpy(key + 4, ip + 6, rest);
        return 4 + rest;
    }
    return 0;
}

/* The shortcut for the frame at `first`, as `look_up` gives it, and how many frames go with that one. */
static PyObject *find_run(Shortcuts *self, PyObject *frames, Py_ssize_t first, PyObject *now,
                          Py_ssize_t *count)
{
    Span frame, next;
    uint8_t key[MAX_FLOW_KEY], next_key[MAX_FLOW_KEY];
    size_t size = as_span(PyTuple_GET_ITEM(frames, first), &frame) ? flow_key(frame, key) : 0;
    PyObject *shortcut = size ? look_up(self->by_flow, new_bytes(key, (Py_ssize_t)size), now) : NULL;
    Py_ssize_t largest;
    if (!shortcut || PyTuple_GET_SIZE(shortcut) != ONWARD_FIELDS ||
        !as_size(FIELD(shortcut, LARGEST), 0, LARGEST_READ, &largest) ||
        (frame.size > largest && !frame.at[1])) {
        Py_XDECREF(shortcut);
        return NULL;
    }
    Py_ssize_t most = frame.size > largest ? 1 : Py_MIN(MAX_RUN, MAX_RUN_BYTES / frame.size);
    most = Py_MIN(most, PyTuple_GET_SIZE(frames) - first);
    for (*count = 1; *count < most; ++*count) {
        if (!as_span(PyTuple_GET_ITEM(frames, first + *count), &next))
            Py_CLEAR(shortcut);
        if (!shortcut || next.size != frame.size || flow_key(next, next_key) != size ||
            memcmp(key, next_key, size))
            break;
    }
    return shortcut;
}

static bool launch(Shortcuts *self, PyObject *shortcut, PyObject *const *run, Py_ssize_t count, PyObject *now)
{
    uint8_t identifiers[8 * IDENTIFIER_SIZE];
    PyObject *stamps = FIELD(shortcut, STAMPS);
    Py_ssize_t stamped = PyTuple_Check(stamps) ? PyTuple_GET_SIZE(stamps) : 0,
               size = PyBytes_GET_SIZE(run[0]);
    if (!stamped || stamped * IDENTIFIER_SIZE > (Py_ssize_t)sizeof identifiers) {
        PyErr_SetString(PyExc_ValueError, "a flow's shortcut needs one to eight identifiers");
        return false;
    }
    for (Py_ssize_t i = 0; i < stamped; i++)
        if (!call_stamp(PyTuple_GET_ITEM(stamps, i), identifiers + i * IDENTIFIER_SIZE))
            return false;
    PyObject *payload = count == 1 ? Py_NewRef(run[0]) : new_bytes(NULL, count * size);
    for (Py_ssize_t i = 0; payload && count > 1 && i < count; i++)
        memcpy(contents(payload) + i * size, contents(run[i]), (size_t)size);
    Span spare = {identifiers + IDENTIFIER_SIZE, (stamped - 1) * IDENTIFIER_SIZE};
    return carry(self, shortcut, count, identifiers, spare, payload, now) &&
           add(self->counts, python.ingress_packets, count) &&
           add(self->counts, python.ingress_bytes, count * (size - VNET));
}

/* Frames with no shortcut go the long way, in their turn. */
static bool take(Shortcuts *self, PyObject *frames, Py_ssize_t first, Py_ssize_t end, PyObject *now)
{
    PyObject *slice = PyTuple_GetSlice(frames, first, end), *list = slice ? PySequence_List(slice) : NULL;
    bool done = list && succeeded(PyObject_CallFunctionObjArgs(self->take, list, now, NULL));
    Py_XDECREF(slice);
    Py_XDECREF(list);
    return done;
}

static PyObject *from_tun(Shortcuts *self, PyObject *const *args, Py_ssize_t given)
{
    /* A tuple, because the Python that is called could change a list. */
    PyObject *frames = takes(given, 2) && is_list(args[0]) ? PyList_AsTuple(args[0]) : NULL;
    if (!frames)
        return NULL;
    PyObject *now = args[1];
    Py_ssize_t total = PyTuple_GET_SIZE(frames), done = 0, at = 0, count = 0;
    bool sound = true;
    while (sound && done < total) {
        PyObject *shortcut = at < total ? find_run(self, frames, at, now, &count) : NULL;
        if (!shortcut && at < total) {
            sound = !PyErr_Occurred();
            at++;
        } else if (done < at) {
            sound = take(self, frames, done, at, now); /* it may end the shortcut, so look again */
            done = at;
        } else {
            sound = launch(self, shortcut, &PyTuple_GET_ITEM(frames, at), count, now);
            done = at += count;
        }
        Py_XDECREF(shortcut);
    }
    Py_DECREF(frames);
    return sound ? Py_NewRef(Py_None) : NULL;
}

/* From a link */

/* Twin of key_of. NULL with no exception means that the packet has no key. */
static PyObject *key_of(Span tag, Span data, Py_ssize_t *spare_at, Py_ssize_t *payload_at)
{
    const uint8_t *at = data.at;
    if (data.size < FIXED || at[FLAGS] & PORTABLE)
        return NULL;
    Py_ssize_t end = FIXED + 2 * (at[6] + at[7]) + (at[FLAGS] & LABEL ? 2 : 0);
    *payload_at = end + (Py_ssize_t)get(at + EXTENSION_BYTES, 2);
    Py_ssize_t size = data.size - *payload_at;
    if (size <= 0 || size > MAX_PAYLOAD || !at[COUNT] || size % at[COUNT] || *payload_at > MAX_KEY)
        return NULL;
    while (end < *payload_at) {
        end += EXTENSION;
        if (end > *payload_at || at[end - EXTENSION] == SPARE_IDENTIFIERS)
            break;
        end += (Py_ssize_t)get(at + end - 2, 2);
    }
    if (end > *payload_at)
        return NULL;
    *spare_at = end;
    PyObject *key = new_bytes(NULL, tag.size + end - 1 - IDENTIFIER_SIZE);
    if (key) {
        uint8_t *to = mempcpy(contents(key), tag.at, (size_t)tag.size);
        to = mempcpy(to, at, COUNT);
        to = mempcpy(to, at + COUNT + 1, IDENTIFIER - COUNT - 1);
        memcpy(to, at + EXTENSION_BYTES, (size_t)(end - EXTENSION_BYTES));
    }
    return key;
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

/* Returns the count, 0 to leave the packet to the long way, or -1 on an error. */
static Py_ssize_t deliver(Shortcuts *self, PyObject *shortcut, Span data, Py_ssize_t payload_at,
                          PyObject *now)
{
    Span payload = {data.at + payload_at, data.size - payload_at};
    Py_ssize_t count = data.at[COUNT], size = payload.size / count, ttl;
    int ours =
        as_size(FIELD(shortcut, TTL), 0, 255, &ttl) ? all_ours(FIELD(shortcut, OURS), payload, size) : -1;
    if (ours != 1)
        return ours;
    PyObject *verdict = call_is_new(FIELD(shortcut, IS_NEW), data.at + IDENTIFIER, now);
    bool unknown = verdict == Py_None, fresh = verdict == Py_True;
    if (!succeeded(verdict))
        return -1;
    if (unknown)
        return 0;
    if (!fresh)
        return add(self->drops, python.duplicate, count) ? count : -1;

    PyObject *frames = PyList_New(0);
    for (Py_ssize_t at = 0; frames && at < payload.size; at += size) {
        PyObject *frame = new_bytes(payload.at + at, size);
        if (frame)
            patch(contents(frame) + VNET, (uint8_t)ttl, FIELD(shortcut, CONGESTED) == Py_True);
        if (!append(frames, frame))
            Py_CLEAR(frames);
    }
    bool done = frames && call_write(FIELD(shortcut, DELIVER), frames) &&
                add(self->counts, python.egress_packets, count) &&
                add(self->counts, python.egress_bytes, count * (size - VNET));
    Py_XDECREF(frames);
    return done ? count : -1;
}

Py_ssize_t follow_shortcut(PyObject *shortcuts, PyObject *link_tag, Span data, PyObject *now)
{
    Shortcuts *self = (Shortcuts *)shortcuts;
    Span tag;
    Py_ssize_t spare_at = 0, payload_at = 0, count;
    PyObject *key = as_span(link_tag, &tag) ? key_of(tag, data, &spare_at, &payload_at) : NULL;
    PyObject *shortcut = look_up(self->by_header, key, now);
    if (!shortcut)
        return PyErr_Occurred() ? -1 : 0;
    if (PyTuple_GET_SIZE(shortcut) == ONWARD_FIELDS) {
        Span spare = {data.at + spare_at, payload_at - spare_at};
        PyObject *payload = new_bytes(data.at + payload_at, data.size - payload_at);
        count = data.at[COUNT];
        if (!carry(self, shortcut, count, data.at + IDENTIFIER, spare, payload, now) ||
            !add(self->counts, python.transit_packets, count))
            count = -1;
    } else {
        count = deliver(self, shortcut, data, payload_at, now);
    }
    Py_DECREF(shortcut);
    return count;
}

static PyObject *follow(PyObject *self, PyObject *const *args, Py_ssize_t given)
{
    Span data;
    Py_ssize_t count =
        takes(given, 3) && as_span(args[1], &data) ? follow_shortcut(self, args[0], data, args[2]) : -1;
    return count < 0 ? NULL : PyLong_FromSsize_t(count);
}

/* The type */

static PyObject *table_of(PyObject *kept, const char *name)
{
    PyObject *table = PyObject_GetAttrString(kept, name);
    if (table && !PyDict_Check(table)) {
        Py_DECREF(table);
        return PyErr_Format(PyExc_TypeError, "%s is not a dict", name);
    }
    return table;
}

static PyObject *shortcuts_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *kept, *long_way;
    if (!PyArg_ParseTuple(args, "OO", &kept, &long_way))
        return NULL;
    Shortcuts *self = (Shortcuts *)type->tp_alloc(type, 0);
    if (!self)
        return NULL;
    self->take = Py_NewRef(long_way);
    if (!(self->by_flow = table_of(kept, "by_flow")) || !(self->by_header = table_of(kept, "by_header")) ||
        !(self->counts = table_of(kept, "counts")) || !(self->drops = table_of(kept, "drops")))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static int shortcuts_traverse(Shortcuts *self, visitproc visit, void *arg)
{
    Py_VISIT(self->by_flow);
    Py_VISIT(self->by_header);
    Py_VISIT(self->counts);
    Py_VISIT(self->drops);
    Py_VISIT(self->take);
    return 0;
}

static void shortcuts_free(Shortcuts *self)
{
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->by_flow);
    Py_XDECREF(self->by_header);
    Py_XDECREF(self->counts);
    Py_XDECREF(self->drops);
    Py_XDECREF(self->take);
    Py_TYPE(self)->tp_free(self);
}

PyTypeObject ShortcutsType = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "fcprouterd.native._native.Shortcuts",
    .tp_basicsize = sizeof(Shortcuts),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = shortcuts_new,
    .tp_traverse = (traverseproc)shortcuts_traverse,
    .tp_dealloc = (destructor)shortcuts_free,
    .tp_methods = (PyMethodDef[]){FASTCALL("from_tun", from_tun), FASTCALL("follow", follow), {0}},
};
