/* Twin of protocol/wire/block.py. */
#include "native.h"

#include <openssl/evp.h>

enum { KEY = 32 };

typedef struct {
    PyObject_HEAD
    EVP_CIPHER_CTX *cipher;
} Block;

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

static PyObject *transform(Block *self, PyObject *argument)
{
    Span from;
    uint8_t to[IDENTIFIER_SIZE];
    int written;
    if (!as_span(argument, &from))
        return NULL;
    if (from.size != IDENTIFIER_SIZE)
        return PyErr_Format(PyExc_ValueError, "a block is %d bytes", IDENTIFIER_SIZE);
    if (!EVP_CipherUpdate(self->cipher, to, &written, from.at, IDENTIFIER_SIZE) || written != IDENTIFIER_SIZE)
        return PyErr_Format(PyExc_RuntimeError, "OpenSSL failed on an AES block");
    return new_bytes(to, IDENTIFIER_SIZE);
}

PyTypeObject BlockType = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "fcprouterd.native._native.Block",
    .tp_basicsize = sizeof(Block),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = block_new,
    .tp_dealloc = (destructor)block_free,
    .tp_methods = (PyMethodDef[]){{"transform", (PyCFunction)transform, METH_O, NULL}, {0}},
};
