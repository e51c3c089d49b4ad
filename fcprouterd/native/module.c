/* The module, and the checks of arguments. */
#include "native.h"

bool takes(Py_ssize_t given, Py_ssize_t wanted)
{
    if (given != wanted)
        PyErr_Format(PyExc_TypeError, "expected %zd arguments, not %zd", wanted, given);
    return given == wanted;
}

bool as_span(PyObject *object, Span *span)
{
    if (!PyBytes_Check(object)) {
        PyErr_SetString(PyExc_TypeError, "expected bytes");
        return false;
    }
    *span = (Span){contents(object), PyBytes_GET_SIZE(object)};
    return true;
}

bool as_size(PyObject *object, Py_ssize_t least, Py_ssize_t most, Py_ssize_t *size)
{
    *size = PyLong_AsSsize_t(object);
    if (*size == -1 && PyErr_Occurred())
        return false;
    if (*size < least || *size > most) {
        PyErr_Format(PyExc_ValueError, "%zd is not from %zd to %zd", *size, least, most);
        return false;
    }
    return true;
}

bool as_u64(PyObject *object, uint64_t *number)
{
    *number = PyLong_AsUnsignedLongLong(object);
    return *number != UINT64_MAX || !PyErr_Occurred();
}

bool is_list(PyObject *object)
{
    if (!PyList_Check(object))
        PyErr_SetString(PyExc_TypeError, "expected a list");
    return PyList_Check(object);
}

bool append(PyObject *list, PyObject *item)
{
    bool done = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return done;
}

PyObject *Drop;

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "fcprouterd.native._native", .m_size = -1};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *counters = PyImport_ImportModule("fcprouterd.protocol.counters");
    Drop = counters ? PyObject_GetAttrString(counters, "Drop") : NULL;
    Py_XDECREF(counters);
    PyObject *module = Drop ? PyModule_Create(&definition) : NULL;
    if (module &&
        (PyModule_AddType(module, &BlockType) || PyModule_AddType(module, &SessionType) ||
         PyModule_AddFunctions(module, batch_functions) || PyModule_AddFunctions(module, glance_functions) ||
         PyModule_AddFunctions(module, segment_functions)))
        Py_CLEAR(module);
    return module;
}
