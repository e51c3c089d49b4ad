/* Twin of protocol/forwarding/identifiers.py, for the identifier that follows the last one. */
#include "fields.h"

#include <openssl/evp.h>

enum { EPOCH = 8, KEY = 32 };

/* Twin of secrets.aes_block. */
typedef struct {
    PyObject_HEAD
    EVP_CIPHER_CTX *cipher;
} Block;

static bool transform(PyObject *block, uint8_t *to, const uint8_t *from)
{
    int written;
    if (EVP_CipherUpdate(((Block *)block)->cipher, to, &written, from, IDENTIFIER_SIZE) &&
        written == IDENTIFIER_SIZE)
        return true;
    PyErr_SetString(PyExc_RuntimeError, "OpenSSL failed on an AES block");
    return false;
}

static PyObject *block_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    const uint8_t *key;
    Py_ssize_t size;
    int encrypt;
    if (!PyArg_ParseTuple(args, "y#p", &key, &size, &encrypt))
        return NULL;
    Block *self = (Block *)type->tp_alloc(type, 0);
    if (self && !(size == KEY && (self->cipher = EVP_CIPHER_CTX_new()) &&
                  EVP_CipherInit_ex(self->cipher, EVP_aes_256_ecb(), NULL, key, NULL, encrypt) &&
                  EVP_CIPHER_CTX_set_padding(self->cipher, 0))) {
        Py_DECREF(self);
        return PyErr_Format(PyExc_ValueError, "OpenSSL refuses the AES-256 key");
    }
    return (PyObject *)self;
}

static void block_free(Block *self)
{
    EVP_CIPHER_CTX_free(self->cipher);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *block_call(PyObject *self, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    const uint8_t *from;
    uint8_t to[IDENTIFIER_SIZE];
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &from, &size))
        return NULL;
    if (size != IDENTIFIER_SIZE)
        return PyErr_Format(PyExc_ValueError, "a block is %d bytes", IDENTIFIER_SIZE);
    return transform(self, to, from) ? new_bytes(to, size) : NULL;
}

PyTypeObject BlockType = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "fcprouterd.native._native.Block",
    .tp_basicsize = sizeof(Block),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = block_new,
    .tp_dealloc = (destructor)block_free,
    .tp_call = block_call,
};

bool call_stamp(PyObject *method, uint8_t *identifier)
{
    PyObject *stamper = owner(method, python.Stamper_stamp);
    Span span;
    if (stamper && Py_IS_TYPE(AT(stamper, Stamper__encrypt), &BlockType)) {
        int64_t sequence = WHOLE(stamper, Stamper__sequence);
        if (!as_span(AT(stamper, Stamper__epoch), &span))
            return false;
        if (sequence < UINT32_MAX && span.size == EPOCH) {
            uint8_t plain[IDENTIFIER_SIZE] = {0};
            memcpy(plain, span.at, EPOCH);
            put(plain + EPOCH, 4, (uint64_t)++sequence);
            SET_WHOLE(stamper, Stamper__sequence, sequence);
            return !PyErr_Occurred() && transform(AT(stamper, Stamper__encrypt), identifier, plain);
        }
    }
    PyObject *stamp = PyObject_CallNoArgs(method);
    if (stamp && as_span(stamp, &span)) {
        if (span.size == IDENTIFIER_SIZE)
            memcpy(identifier, span.at, IDENTIFIER_SIZE);
        else
            PyErr_SetString(PyExc_ValueError, "not an identifier");
    }
    Py_XDECREF(stamp);
    return !PyErr_Occurred();
}

/* The first case of Ranges.add: the number is the end of the last range. */
static bool extends(PyObject *ranges, uint64_t number)
{
    Py_buffer edges;
    if (PyObject_GetBuffer(AT(ranges, Ranges_edges), &edges, PyBUF_WRITABLE))
        return false;
    uint64_t *end = edges.len ? (uint64_t *)edges.buf + edges.len / 8 - 1 : NULL;
    bool next = end && *end == number;
    if (next)
        ++*end;
    PyBuffer_Release(&edges);
    return next;
}

PyObject *call_is_new(PyObject *method, const uint8_t *identifier, PyObject *now)
{
    PyObject *checker = owner(method, python.Checker_is_new);
    uint8_t plain[IDENTIFIER_SIZE];
    if (checker && Py_IS_TYPE(AT(checker, Checker__decrypt), &BlockType) &&
        transform(AT(checker, Checker__decrypt), plain, identifier) && !get(plain + EPOCH + 4, 4)) {
        PyObject *name = new_bytes(plain, EPOCH);
        PyObject *epoch = name ? PyDict_GetItemWithError(AT(checker, Checker__epochs), name) : NULL;
        Py_XDECREF(name);
        if (epoch && extends(AT(epoch, _Epoch_delivered), get(plain + EPOCH, 4))) {
            SET(epoch, _Epoch_used_at, now);
            Py_RETURN_TRUE;
        }
    }
    return PyErr_Occurred()
               ? NULL
               : PyObject_CallFunction(method, "y#O", identifier, (Py_ssize_t)IDENTIFIER_SIZE, now);
}
