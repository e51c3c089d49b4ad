/* What the extension's files share. Nothing releases the GIL, so static buffers are safe. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

enum { VNET = 10, LARGEST_READ = 65535 + 50, MAX_SEND = 65000, IDENTIFIER_SIZE = 16 };
enum { TRANSPORT = 0x13, OUTER = 8, FRAME = 18, TAG = 16, SEALING = OUTER + TAG, OVERHEAD = SEALING + FRAME };

/* The contents of a bytes object, which the caller keeps alive. */
typedef struct {
    const uint8_t *at;
    Py_ssize_t size;
} Span;

extern PyTypeObject BlockType, SessionType;
extern PyMethodDef batch_functions[], glance_functions[], segment_functions[];
extern PyObject *Drop;

/* Those that return bool have set an exception when they return false. */
bool takes(Py_ssize_t given, Py_ssize_t wanted);
bool as_span(PyObject *object, Span *span);
bool as_size(PyObject *object, Py_ssize_t least, Py_ssize_t most, Py_ssize_t *size);
bool as_u64(PyObject *object, uint64_t *number);
bool is_list(PyObject *object);
/* Takes over the reference to `item`, which may be the NULL of a failed call. */
bool append(PyObject *list, PyObject *item);

#define FASTCALL(name, function) {name, (PyCFunction)(void (*)(void))function, METH_FASTCALL, NULL}

static inline uint8_t *contents(PyObject *bytes) { return (uint8_t *)PyBytes_AS_STRING(bytes); }

static inline PyObject *new_bytes(const uint8_t *from, Py_ssize_t size)
{
    return PyBytes_FromStringAndSize((const char *)from, size);
}

/* Big-endian numbers of `size` bytes. */
static inline uint64_t get(const uint8_t *at, int size)
{
    uint64_t number = 0;
    for (int i = 0; i < size; i++)
        number = number << 8 | at[i];
    return number;
}

static inline void put(uint8_t *at, int size, uint64_t number)
{
    for (int i = size; i--; number >>= 8)
        at[i] = (uint8_t)number;
}
