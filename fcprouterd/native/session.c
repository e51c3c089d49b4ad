/* Twin of protocol/link/session.py: sealing, opening and the replay window. */
#include "native.h"

#include <openssl/evp.h>
#include <structmember.h>

enum { KEY = 32, NONCE = 12, MAX_PIECES = 255, REPLAY_WINDOW = 4096, SEEN_BITS = 2 * REPLAY_WINDOW };

typedef struct {
    PyObject_HEAD
    EVP_CIPHER_CTX *sealer, *opener;
    uint32_t address;
    unsigned long long sent, expected, opened;
    uint64_t seen[SEEN_BITS / 64]; /* a ring, by counter */
} Session;

static PyObject *drop(const char *reason)
{
    PyObject *error = PyObject_CallFunction(Drop, "s", reason);
    if (error) {
        PyErr_SetObject(Drop, error);
        Py_DECREF(error);
    }
    return NULL;
}

static PyObject *session_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    const char *send, *receive;
    Py_ssize_t send_size, receive_size;
    PyObject *hash;
    unsigned int index;
    if (!PyArg_ParseTuple(args, "(y#y#O)I", &send, &send_size, &receive, &receive_size, &hash, &index))
        return NULL;
    if (send_size != KEY || receive_size != KEY)
        return PyErr_Format(PyExc_ValueError, "a key is %d bytes", KEY);
    Session *self = (Session *)type->tp_alloc(type, 0);
    if (!self)
        return NULL;
    self->address = (uint32_t)TRANSPORT << 24 | index;
    self->sealer = EVP_CIPHER_CTX_new();
    self->opener = EVP_CIPHER_CTX_new();
    if (!self->sealer || !self->opener ||
        !EVP_EncryptInit_ex(self->sealer, EVP_aes_256_gcm(), NULL, (const uint8_t *)send, NULL) ||
        !EVP_DecryptInit_ex(self->opener, EVP_aes_256_gcm(), NULL, (const uint8_t *)receive, NULL)) {
        Py_DECREF(self);
        return PyErr_Format(PyExc_RuntimeError, "OpenSSL does not offer AES-256-GCM");
    }
    return (PyObject *)self;
}

static void session_free(Session *self)
{
    EVP_CIPHER_CTX_free(self->sealer);
    EVP_CIPHER_CTX_free(self->opener);
    Py_TYPE(self)->tp_free(self);
}

/* Make a datagram of a frame of `size` bytes, which may already lie where its ciphertext goes. */
static bool seal_into(Session *self, uint8_t *datagram, const uint8_t *frame, Py_ssize_t size)
{
    if (self->sent > UINT32_MAX || size > INT_MAX) {
        PyErr_SetString(PyExc_OverflowError, "the session is used up, or the frame is too large");
        return false;
    }
    uint8_t nonce[NONCE] = {0}, *sealed = datagram + OUTER;
    put(datagram, 4, self->address);
    put(datagram + 4, 4, self->sent);
    put(nonce + 4, 8, self->sent++);
    int written;
    if (EVP_EncryptInit_ex(self->sealer, NULL, NULL, NULL, nonce) &&
        EVP_EncryptUpdate(self->sealer, sealed, &written, frame, (int)size) &&
        EVP_EncryptFinal_ex(self->sealer, sealed + size, &written) &&
        EVP_CIPHER_CTX_ctrl(self->sealer, EVP_CTRL_AEAD_GET_TAG, TAG, sealed + size) > 0)
        return true;
    PyErr_SetString(PyExc_RuntimeError, "OpenSSL failed to encrypt");
    return false;
}

/* Whether the datagram, of at least OVERHEAD bytes, is authentic. Only then is `frame` of use. */
static bool open_into(Session *self, uint8_t *frame, uint64_t counter, Span datagram)
{
    uint8_t nonce[NONCE] = {0}, *tag = (uint8_t *)datagram.at + datagram.size - TAG;
    put(nonce + 4, 8, counter);
    int written;
    return datagram.size <= INT_MAX && EVP_DecryptInit_ex(self->opener, NULL, NULL, NULL, nonce) &&
           EVP_DecryptUpdate(self->opener, frame, &written, datagram.at + OUTER,
                             (int)datagram.size - SEALING) &&
           EVP_CIPHER_CTX_ctrl(self->opener, EVP_CTRL_AEAD_SET_TAG, TAG, tag) > 0 &&
           EVP_DecryptFinal_ex(self->opener, frame + written, &written) > 0;
}

static uint64_t *word_of(Session *self, uint64_t counter) { return &self->seen[counter % SEEN_BITS / 64]; }

static uint64_t bit_of(uint64_t counter) { return (uint64_t)1 << counter % 64; }

static bool is_replayed(Session *self, uint64_t counter)
{
    return counter < self->expected &&
           (counter + REPLAY_WINDOW < self->expected || *word_of(self, counter) & bit_of(counter));
}

static void note_opened(Session *self, uint64_t counter)
{
    if (counter >= self->expected + SEEN_BITS)
        memset(self->seen, 0, sizeof self->seen);
    else
        for (uint64_t skipped = self->expected; skipped < counter; skipped++)
            *word_of(self, skipped) &= ~bit_of(skipped);
    *word_of(self, counter) |= bit_of(counter);
    self->expected = Py_MAX(self->expected, counter + 1);
    self->opened++;
}

static void put_frame(uint8_t *at, Py_ssize_t number, Py_ssize_t pieces, uint64_t sequence, uint64_t ack)
{
    at[0] = (uint8_t)number;
    at[1] = (uint8_t)pieces;
    put(at + 2, 8, sequence);
    put(at + 10, 8, ack);
}

static PyObject *seal(Session *self, PyObject *argument)
{
    Span frame;
    PyObject *datagram = as_span(argument, &frame) ? new_bytes(NULL, frame.size + SEALING) : NULL;
    if (datagram && !seal_into(self, contents(datagram), frame.at, frame.size))
        Py_CLEAR(datagram);
    return datagram;
}

static PyObject *seal_pieces(Session *self, PyObject *const *args, Py_ssize_t given)
{
    Span header, payload;
    Py_ssize_t size, start, stop;
    uint64_t first, word;
    if (!takes(given, 7) || !as_span(args[0], &header) || !as_span(args[1], &payload) ||
        !as_size(args[2], 1, LARGEST_READ, &size) || !as_u64(args[3], &first) || !as_u64(args[4], &word))
        return NULL;
    Py_ssize_t total = header.size + payload.size, pieces = (total + size - 1) / size;
    if (pieces > MAX_PIECES)
        return PyErr_Format(PyExc_ValueError, "a packet has at most %d pieces", MAX_PIECES);
    if (!as_size(args[5], 0, pieces - 1, &start) || !as_size(args[6], start + 1, pieces, &stop))
        return NULL;
    PyObject *datagrams = new_bytes(NULL, Py_MIN(total, stop * size) - start * size + (stop - start) * OVERHEAD);
    for (Py_ssize_t number = start; datagrams && number < stop; number++) {
        uint8_t *datagram = contents(datagrams) + (number - start) * (size + OVERHEAD), *frame = datagram + OUTER;
        Py_ssize_t at = number * size, length = Py_MIN(size, total - at);
        Py_ssize_t head = Py_MAX(0, Py_MIN(header.size - at, length));
        put_frame(frame, number, pieces, first + (uint64_t)number, word);
        if (head)
            memcpy(frame + FRAME, header.at + at, (size_t)head);
        if (head < length)
            memcpy(frame + FRAME + head, payload.at + (at + head - header.size), (size_t)(length - head));
        if (!seal_into(self, datagram, frame, FRAME + length))
            Py_CLEAR(datagrams);
    }
    return datagrams;
}

/* Open the pieces that follow the one whose frame starts `opened`, and append their bytes. Returns the size. */
static Py_ssize_t open_following(Session *self, uint8_t *opened, Span data, Py_ssize_t segment, int *taken)
{
    uint64_t address = get(data.at, 4), sequence = get(opened + 2, 8), word = get(opened + 10, 8);
    Py_ssize_t number = opened[0], pieces = opened[1], size = Py_MIN(segment, data.size) - SEALING;
    if (size == FRAME || get(data.at + 4, 4) + 1 != self->expected)
        return size;
    for (Py_ssize_t at = segment; ++number < pieces && ++sequence && data.size - at > OVERHEAD; at += segment) {
        Span datagram = {data.at + at, Py_MIN(segment, data.size - at)};
        /* To spare a copy, the piece's own header is opened over the end of the piece before. */
        uint8_t *header = opened + size - FRAME, covered[FRAME], wanted[FRAME];
        memcpy(covered, header, FRAME);
        put_frame(wanted, number, pieces, sequence, word);
        bool sound = get(datagram.at, 4) == address && get(datagram.at + 4, 4) == self->expected &&
                     open_into(self, header, self->expected, datagram) && !memcmp(header, wanted, FRAME);
        memcpy(header, covered, FRAME);
        if (!sound)
            break;
        note_opened(self, self->expected);
        size += datagram.size - OVERHEAD;
        ++*taken;
    }
    return size;
}

static PyObject *read_pieces(Session *self, PyObject *const *args, Py_ssize_t given)
{
    static uint8_t opened[2 * LARGEST_READ];
    Span data;
    Py_ssize_t at, segment;
    if (!takes(given, 3) || !as_span(args[0], &data) || !as_size(args[1], 0, data.size - OUTER, &at) ||
        !as_size(args[2], OUTER, INT_MAX, &segment))
        return NULL;
    data = (Span){data.at + at, data.size - at};
    if (data.size > (Py_ssize_t)sizeof opened)
        return PyErr_Format(PyExc_ValueError, "more than one read can hold");
    Span datagram = {data.at, Py_MIN(segment, data.size)};
    uint64_t counter = get(data.at + 4, 4);
    if (is_replayed(self, counter))
        return drop("replayed");
    if (datagram.size < OVERHEAD)
        return drop("malformed_datagram");
    if (!open_into(self, opened, counter, datagram))
        return drop("not_authentic");
    note_opened(self, counter);
    int taken = 1;
    Py_ssize_t size = open_following(self, opened, data, segment, &taken);
    return Py_BuildValue("iiKKy#i", opened[0], opened[1], (unsigned long long)get(opened + 2, 8),
                         (unsigned long long)get(opened + 10, 8), opened + FRAME, size - FRAME, taken);
}

PyTypeObject SessionType = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "fcprouterd.native._native.Session",
    .tp_basicsize = sizeof(Session),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = session_new,
    .tp_dealloc = (destructor)session_free,
    .tp_methods =
        (PyMethodDef[]){
            {"seal", (PyCFunction)seal, METH_O, NULL},
            FASTCALL("seal_pieces", seal_pieces),
            FASTCALL("read", read_pieces),
            {0},
        },
    .tp_members =
        (PyMemberDef[]){
            {"sent", T_ULONGLONG, offsetof(Session, sent), 0, NULL},
            {"expected", T_ULONGLONG, offsetof(Session, expected), READONLY, NULL},
            {"opened", T_ULONGLONG, offsetof(Session, opened), READONLY, NULL},
            {0},
        },
};
