/* Twin of the data path's turns in daemon/datapath/loop.py and daemon/datapath/driver.py: wait, read, pass on, write.
 *
 * `serve` goes on for as long as only packets come. It returns, with what epoll last said, as soon as a
 * timer is due, another descriptor is ready, or Python has had to help and may have made other plans.
 */
#include "fields.h"

#include <errno.h>
#include <math.h>
#include <sys/epoll.h>
#include <time.h>

enum { MOST_EVENTS = 64 };

/* The fields of the named tuples in daemon/datapath/turns.py. */
enum { EPOLL, CONTEXT, SOURCES, SINKS, TAKE_FRAMES, TAKE_DATAGRAMS, FLUSH, NOT_SENT, NOT_WRITTEN };
enum { BATCH = NOT_WRITTEN + 1, BATCH_BYTES, READ_OVERHEAD, LINK_TURN, REST, PLAN_FIELDS };
enum { IS_LINK, BACKLOG, FAILED, SOURCE_FIELDS };
enum { FD, IPV6, BURSTS, SINK_FIELDS };
#define FIELD PyTuple_GET_ITEM

static double monotonic(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)((int64_t)now.tv_sec * 1000000000 + now.tv_nsec) / 1e9;
}

/* A new reference to a tuple of that size in a dict, or NULL. */
static PyObject *entry(PyObject *table, PyObject *key, Py_ssize_t size)
{
    PyObject *found = PyDict_GetItemWithError(table, key);
    return found && PyTuple_Check(found) && PyTuple_GET_SIZE(found) == size ? Py_NewRef(found) : NULL;
}

/* Returns what the kernel refused. */
static PyObject *write_output(PyObject *output, PyObject *sink)
{
    PyObject *list = NULL, *refused = NULL;
    if (Py_IS_TYPE(output, (PyTypeObject *)python.Send)) {
        if ((list = Py_BuildValue("[O]", output)))
            refused = send_all(
                NULL, (PyObject *[]){FIELD(sink, FD), list, FIELD(sink, IPV6), FIELD(sink, BURSTS)}, 4);
    } else {
        PyObject *burst = FIELD(sink, BURSTS) == Py_True ? join(NULL, FIELD(output, 0)) : Py_NewRef(Py_None);
        if (burst && (list = burst == Py_None ? Py_NewRef(FIELD(output, 0)) : Py_BuildValue("[O]", burst)))
            refused = write_frames(NULL, (PyObject *[]){FIELD(sink, FD), list}, 2);
        Py_XDECREF(burst);
    }
    Py_XDECREF(list);
    return refused;
}

/* Empty the outbox, in order. Returns whether that took no Python. */
static bool flush(PyObject *plan)
{
    PyObject *outbox = Py_NewRef(AT(FIELD(plan, CONTEXT), Context_outbox));
    bool alone = true;
    while (alone && PyList_GET_SIZE(outbox)) {
        PyObject *output = PyList_GET_ITEM(outbox, 0), *sink = NULL;
        bool sends = Py_IS_TYPE(output, (PyTypeObject *)python.Send);
        /* Python merges lone datagrams that follow each other. */
        if (sends && (PyList_GET_SIZE(outbox) == 1 || PyObject_IsTrue(FIELD(output, 2)) == 1))
            sink = entry(FIELD(plan, SINKS), FIELD(output, 0), SINK_FIELDS);
        else if (Py_IS_TYPE(output, (PyTypeObject *)python.Deliver))
            sink = entry(FIELD(plan, SINKS), Py_None, SINK_FIELDS);
        PyObject *refused = sink ? write_output(output, sink) : NULL;
        alone = refused && PyList_SetSlice(outbox, 0, 1, NULL) == 0 && !PyList_GET_SIZE(refused);
        if (refused && !alone && !PyErr_Occurred())
            succeeded(PyObject_CallOneArg(FIELD(plan, sends ? NOT_SENT : NOT_WRITTEN), refused));
        Py_XDECREF(refused);
        Py_XDECREF(sink);
    }
    Py_DECREF(outbox);
    if (!alone && !PyErr_Occurred())
        succeeded(PyObject_CallNoArgs(FIELD(plan, FLUSH)));
    return alone;
}

/* Whether `next` is the end of a burst that was too large for one send. */
static bool continues(PyObject *arrival, PyObject *next)
{
    Py_ssize_t size = PyBytes_GET_SIZE(FIELD(arrival, 0)), segment = PyLong_AsSsize_t(FIELD(arrival, 1));
    Py_ssize_t next_size = PyBytes_GET_SIZE(FIELD(next, 0)), next_segment = PyLong_AsSsize_t(FIELD(next, 1));
    return segment > 0 && size % segment == 0 && size + segment > MAX_SEND && next_size &&
           (next_segment ? next_segment == segment : next_size <= segment) &&
           PyLong_AsLong(FIELD(arrival, 2)) == PyLong_AsLong(FIELD(next, 2));
}

/* Give the router one batch. Returns its weight for the backlog. */
static Py_ssize_t pass_on(PyObject *plan, bool is_link, PyObject *batch, PyObject *now)
{
    if (!is_link) {
        succeeded(PyObject_Vectorcall(FIELD(plan, TAKE_FRAMES), (PyObject *[]){batch, now}, 2, NULL));
        return PyList_GET_SIZE(batch);
    }
    Py_ssize_t weight = 0;
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(batch) && !PyErr_Occurred(); i++) {
        PyObject *arrival = PyList_GET_ITEM(batch, i);
        PyObject *data = Py_NewRef(FIELD(arrival, 0));
        if (i + 1 < PyList_GET_SIZE(batch) && continues(arrival, PyList_GET_ITEM(batch, i + 1))) {
            i++;
            PyBytes_Concat(&data, FIELD(PyList_GET_ITEM(batch, i), 0));
        }
        if (data) {
            PyObject *arguments[] = {data, now, FIELD(arrival, 1), FIELD(arrival, 2)};
            weight += PyBytes_GET_SIZE(data) + PyLong_AsSsize_t(FIELD(plan, READ_OVERHEAD));
            succeeded(PyObject_Vectorcall(FIELD(plan, TAKE_DATAGRAMS), arguments, 4, NULL));
            Py_DECREF(data);
        }
    }
    return weight;
}

/* One batch from one descriptor. Returns whether that took no Python, and sets `more`. */
static bool step(PyObject *plan, PyObject *fd, PyObject *source, bool rested, double time, bool *more)
{
    bool is_link = FIELD(source, IS_LINK) == Py_True, alone = false;
    PyObject *arguments[] = {fd, rested ? Py_True : FIELD(plan, BATCH), FIELD(plan, BATCH_BYTES)};
    PyObject *read = (is_link ? receive : read_frames)(NULL, arguments, 3);
    if (!read && PyErr_ExceptionMatches(PyExc_OSError)) {
        PyErr_Clear();
        succeeded(PyObject_CallNoArgs(FIELD(source, FAILED)));
    }
    PyObject *now = read ? PyFloat_FromDouble(time) : NULL;
    Py_ssize_t weight = now ? pass_on(plan, is_link, FIELD(read, 0), now) : 0;
    if (now && !PyErr_Occurred()) {
        alone = flush(plan);
        *more = !rested && FIELD(read, 1) == Py_True;
    }
    if (now && !rested && !PyErr_Occurred()) {
        PyObject *backlog = FIELD(source, BACKLOG);
        PyObject *timed = *more ? PyObject_CallMethod(backlog, "served", "n", weight) : NULL;
        alone = alone && timed != Py_True;
        Py_XDECREF(timed);
        if (!*more)
            PyObject_SetAttr(backlog, python.emptied, Py_True);
    }
    Py_XDECREF(now);
    Py_XDECREF(read);
    return alone && !PyErr_Occurred();
}

/* Returns whether the descriptor is one of the data path's, and its turn took no Python. */
static bool turn(PyObject *plan, int number, bool rested)
{
    PyObject *fd = PyLong_FromLong(number),
             *source = fd ? entry(FIELD(plan, SOURCES), fd, SOURCE_FIELDS) : NULL;
    bool alone = source, more = true;
    double now = monotonic(), end = now;
    if (source && FIELD(source, IS_LINK) == Py_True)
        end += PyFloat_AsDouble(FIELD(plan, LINK_TURN));
    while (alone && more && now <= end) {
        alone = step(plan, fd, source, rested, now, &more);
        now = more ? monotonic() : now;
    }
    Py_XDECREF(source);
    Py_XDECREF(fd);
    return alone;
}

static bool all_ours(PyObject *plan, const struct epoll_event *events, int count)
{
    bool ours = true;
    for (int i = 0; ours && i < count; i++) {
        PyObject *fd = PyLong_FromLong(events[i].data.fd);
        ours = fd && PyDict_Contains(FIELD(plan, SOURCES), fd) == 1;
        Py_XDECREF(fd);
    }
    return ours;
}

static PyObject *serve(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *plan;
    double end;
    if (!PyArg_ParseTuple(args, "O!d", &PyTuple_Type, &plan, &end))
        return NULL;
    if (PyTuple_GET_SIZE(plan) != PLAN_FIELDS ||
        !Py_IS_TYPE(FIELD(plan, CONTEXT), (PyTypeObject *)python.Context) ||
        !PyDict_Check(FIELD(plan, SOURCES)) || !PyDict_Check(FIELD(plan, SINKS)))
        return PyErr_Format(PyExc_TypeError, "expected a Plan");
    int epoll = PyObject_AsFileDescriptor(FIELD(plan, EPOLL)), count = 0;
    struct epoll_event events[MOST_EVENTS];
    while (!PyErr_Occurred()) {
        double due = fmin(end, REAL(FIELD(plan, CONTEXT), Context_wake_at)), before = monotonic();
        Py_BEGIN_ALLOW_THREADS
        count = epoll_wait(epoll, events, MOST_EVENTS, (int)ceil(fmin(fmax(due - before, 0), 3600) * 1e3));
        Py_END_ALLOW_THREADS
        if (count < 0 && errno != EINTR)
            return PyErr_SetFromErrno(PyExc_OSError);
        double now = monotonic();
        if (count <= 0 || now >= due || !all_ours(plan, events, count))
            break;
        bool rested = now - before > PyFloat_AsDouble(FIELD(plan, REST));
        for (int i = 0; i < count && !PyErr_Occurred(); i++)
            if (!turn(plan, events[i].data.fd, rested))
                end = 0;
    }
    PyObject *ready = PyErr_Occurred() ? NULL : PyList_New(0);
    for (int i = 0; ready && i < count; i++)
        if (!append(ready, Py_BuildValue("iI", events[i].data.fd, events[i].events)))
            Py_CLEAR(ready);
    return ready;
}

PyMethodDef turn_functions[] = {{"serve", serve, METH_VARARGS, NULL}, {0}};
