/* The protocol's objects as the twins see them. All state stays in those objects: these fields are
 * their __slots__, found by name when the module loads, so a mismatch stops the import.
 */
#pragma once

#include "native.h"

/* Each with its module under fcprouterd.protocol. */
#define NAMES(X) \
    X(context, Context) X(counters, Drop) X(counters, Counters) X(forwarding.egress, Egress) X(forwarding.identifiers, Checker) \
    X(forwarding.identifiers, Stamper) X(forwarding.identifiers, _Epoch) X(link.adjacency, ACK_DELAY) \
    X(link.adjacency, ACK_EVERY) X(link.adjacency, Adjacency) X(link.inbound, Inbound) \
    X(link.inbound, MAX_SEQUENCE) X(link.keying, Slot) X(link.labels, Labels) X(link.liveness, UP) \
    X(link.outbound, ENTRY_OVERHEAD) X(link.outbound, Held) X(link.outbound, Outbound) \
    X(link.roundtrip, RoundTrip) X(link.roundtrip, LARGEST_STEP) X(link.roundtrip, PEAK_HALF_LIFE) \
    X(link.roundtrip, SLACK) X(link.size, Size) X(outputs, Deliver) X(outputs, Send) X(ranges, Ranges) \
    X(settings, Settings)

#define FIELDS(X) \
    X(Adjacency, tag) X(Adjacency, condition) X(Adjacency, due) X(Adjacency, sent) X(Adjacency, received) \
    X(Adjacency, peer_maps) X(Adjacency, outbound) X(Adjacency, inbound) X(Adjacency, round_trip) \
    X(Adjacency, size) X(Adjacency, _context) X(Adjacency, _session) X(Adjacency, _peer_holds) \
    X(Adjacency, _peer_interval) X(Adjacency, _peer_time) X(Adjacency, _peer_time_at) \
    X(Adjacency, _origin) X(Adjacency, _last_time) X(Adjacency, _echoed) X(Adjacency, _horizon) \
    X(Adjacency, _heard_at) X(Adjacency, _waiting_since) X(Adjacency, _ack_at) X(Adjacency, _acked) \
    X(Adjacency, _hello_at) X(Adjacency, _rest_until) X(Adjacency, _size_seen) X(Adjacency, labels) \
    X(Checker, _decrypt) X(Checker, _epochs) \
    X(Context, settings) X(Context, outbox) X(Context, wake_at) X(Context, leaving) X(Context, counters) \
    X(Context, map_names) X(Context, phase) \
    X(Counters, counts) \
    X(Egress, _context) \
    X(_Epoch, delivered) X(_Epoch, used_at) \
    X(Held, first) X(Held, end) X(Held, model) X(Held, header) X(Held, payload) X(Held, piece_size) \
    X(Held, born) X(Held, sent_at) X(Held, weight) X(Held, resends) X(Held, met_outage) \
    X(Inbound, ack) X(Inbound, _ahead) X(Inbound, _sent) X(Inbound, _partials) \
    X(Labels, _to_acknowledge) \
    X(Outbound, next) X(Outbound, held) X(Outbound, bytes) \
    X(Ranges, edges) \
    X(RoundTrip, timeout) X(RoundTrip, smoothed) X(RoundTrip, variation) X(RoundTrip, _peak) \
    X(RoundTrip, _sampled_at) X(RoundTrip, _recent) X(RoundTrip, _base) X(RoundTrip, _window_end) \
    X(Settings, hello_interval) X(Settings, hold) X(Settings, hold_bytes) \
    X(Size, size) X(Size, due) \
    X(Slot, link) X(Slot, session) X(Slot, pending) \
    X(Stamper, _encrypt) X(Stamper, _epoch) X(Stamper, _sequence)

/* Methods that have a twin, or that a twin calls. */
#define METHODS(X) \
    X(Adjacency, carry) X(Adjacency, wake) X(Checker, is_new) X(Egress, _write) X(RoundTrip, sample) \
    X(Stamper, stamp)

/* Strings: methods, attributes and counters. */
#define WORDS(X) \
    X(append) X(popleft) X(emptied) X(ingress_packets) X(ingress_bytes) X(egress_packets) X(egress_bytes) \
    X(transit_packets) X(detoured) X(duplicate) X(hellos_sent) X(acks_sent)

#define WORD(word) PyObject *word;
#define NAME(module, name) PyObject *name;
#define OFFSET(type, name) Py_ssize_t type##_##name;
#define METHOD(type, name) PyObject *type##_##name;
extern struct Python {
    NAMES(NAME) FIELDS(OFFSET) METHODS(METHOD) WORDS(WORD)
} python;
#undef WORD
#undef NAME
#undef OFFSET
#undef METHOD

#define AT(object, field) (*(PyObject **)((char *)(object) + python.field))
#define WHOLE(object, field) ((int64_t)PyLong_AsLongLong(AT(object, field)))
#define COUNTED(object, field) ((uint64_t)PyLong_AsUnsignedLongLong(AT(object, field)))
#define REAL(object, field) PyFloat_AsDouble(AT(object, field))
#define FLAG(object, field) (PyObject_IsTrue(AT(object, field)) == 1)
#define SET(object, field, value) store(&AT(object, field), Py_NewRef(value))
#define SET_WHOLE(object, field, value) store(&AT(object, field), PyLong_FromLongLong(value))
#define SET_COUNTED(object, field, value) store(&AT(object, field), PyLong_FromUnsignedLongLong(value))
#define SET_REAL(object, field, value) store(&AT(object, field), PyFloat_FromDouble(value))

/* These macros leave any error set and go on, so a twin ends by asking PyErr_Occurred. */
static inline void store(PyObject **field, PyObject *value)
{
    if (value)
        Py_XSETREF(*field, value);
}

/* The object that `callable` is bound to, if it is that method and no override. */
static inline PyObject *owner(PyObject *callable, PyObject *method)
{
    bool bound = PyMethod_Check(callable) && PyMethod_GET_FUNCTION(callable) == method;
    return bound ? PyMethod_GET_SELF(callable) : NULL;
}

void wake_by(PyObject *link, double when);
bool acknowledge(PyObject *outbound, uint64_t ack);
/* Put a named tuple in the outbox. Takes over its fields, of which any may be the NULL of a failed call. */
bool emit(PyObject *context, PyObject *type, PyObject **fields, int count);

/* Each of these has the effect of calling `method`, and does call it for all but the usual case. */
bool call_carry(PyObject *method, PyObject *model, PyObject *header, PyObject *payload, PyObject *now);
bool call_write(PyObject *method, PyObject *frames);
bool call_stamp(PyObject *method, uint8_t *identifier);
PyObject *call_is_new(PyObject *method, const uint8_t *identifier, PyObject *now);

/* Twins of Adjacency.receive on a link that is up: for all the pieces of the next packet, and for a hello.
 * False means that the frame is unusual, and that nothing was done. */
bool starts_next_packet(PyObject *link, Span frame);
void receive_whole(PyObject *link, Span frame, PyObject *now);
bool receive_hello(PyObject *link, Span frame, PyObject *now);

/* Twin of Shortcuts.follow. Returns -1 on an error. */
Py_ssize_t follow_shortcut(PyObject *shortcuts, PyObject *tag, Span data, PyObject *now);
