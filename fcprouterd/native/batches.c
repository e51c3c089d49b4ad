/* Twin of daemon/datapath/batches.py: the system calls, many datagrams at a time. None of them blocks. */
#include "native.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

enum { SEGMENT = 103, MAX_SEGMENTS = 64, RECEIVED_AT_ONCE = 8, SENT_AT_ONCE = 64 };
enum { DATA = 1, SEGMENT_SIZE, TOS, SEND_FIELDS }; /* of outputs.Send */

typedef struct {
    _Alignas(struct cmsghdr) char space[3 * CMSG_SPACE(sizeof(int))];
} Control;

static uint8_t buffers[RECEIVED_AT_ONCE][LARGEST_READ];

static bool as_reading(PyObject *const *args, Py_ssize_t given, int *fd, Py_ssize_t *most, Py_ssize_t *enough)
{
    return takes(given, 3) && (*fd = PyObject_AsFileDescriptor(args[0])) >= 0 &&
           as_size(args[1], 1, INT_MAX, most) && as_size(args[2], 1, INT_MAX, enough);
}

/* An error other than an empty queue is raised only if nothing was read. Takes over `list`. */
static PyObject *was_read(PyObject *list, bool more, int error)
{
    if (list && error && error != EAGAIN && !PyList_GET_SIZE(list)) {
        Py_DECREF(list);
        errno = error;
        return PyErr_SetFromErrno(PyExc_OSError);
    }
    return list ? Py_BuildValue("NO", list, more ? Py_True : Py_False) : NULL;
}

static PyObject *read_frames(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    int fd;
    Py_ssize_t most, enough;
    if (!as_reading(args, given, &fd, &most, &enough))
        return NULL;
    PyObject *frames = PyList_New(0);
    while (frames && most-- && enough > 0) {
        ssize_t size = read(fd, buffers[0], LARGEST_READ);
        if (size < 0)
            return was_read(frames, false, errno);
        enough -= size;
        if (!append(frames, new_bytes(buffers[0], size)))
            Py_CLEAR(frames);
    }
    return was_read(frames, true, 0);
}

static PyObject *write_frames(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    Py_ssize_t fd;
    if (!takes(given, 2) || !as_size(args[0], -1, INT_MAX, &fd) || !is_list(args[1]))
        return NULL;
    PyObject *refused = PyList_New(0);
    for (Py_ssize_t i = 0; refused && i < PyList_GET_SIZE(args[1]); i++) {
        PyObject *item = PyList_GET_ITEM(args[1], i);
        Span frame;
        if (!as_span(item, &frame) || (write((int)fd, frame.at, (size_t)frame.size) < 0 &&
                                       !append(refused, Py_BuildValue("Oi", item, errno))))
            Py_CLEAR(refused);
    }
    return refused;
}

static PyObject *arrival(struct mmsghdr *message)
{
    struct msghdr *header = &message->msg_hdr;
    int segment = 0, tos = 0;
    for (struct cmsghdr *control = CMSG_FIRSTHDR(header); control; control = CMSG_NXTHDR(header, control)) {
        if (control->cmsg_len == CMSG_LEN(1))
            tos = *CMSG_DATA(control);
        else if (control->cmsg_len == CMSG_LEN(sizeof(int)))
            memcpy(control->cmsg_level == IPPROTO_UDP ? &segment : &tos, CMSG_DATA(control), sizeof(int));
    }
    return Py_BuildValue("Nii", new_bytes(header->msg_iov->iov_base, message->msg_len), segment, tos);
}

static PyObject *receive(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    int fd;
    Py_ssize_t most, enough;
    if (!as_reading(args, given, &fd, &most, &enough))
        return NULL;
    PyObject *arrivals = PyList_New(0);
    while (arrivals && most && enough > 0) {
        struct mmsghdr messages[RECEIVED_AT_ONCE];
        struct iovec vectors[RECEIVED_AT_ONCE];
        Control controls[RECEIVED_AT_ONCE];
        int wanted = (int)Py_MIN(most, RECEIVED_AT_ONCE);
        for (int i = 0; i < wanted; i++) {
            vectors[i] = (struct iovec){buffers[i], LARGEST_READ};
            messages[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i],
                                                  .msg_iovlen = 1,
                                                  .msg_control = &controls[i],
                                                  .msg_controllen = sizeof(Control)};
        }
        int got = recvmmsg(fd, messages, (unsigned)wanted, MSG_DONTWAIT, NULL);
        if (got < 0)
            return was_read(arrivals, false, errno);
        for (int i = 0; arrivals && i < got; i++) {
            enough -= messages[i].msg_len;
            if (!append(arrivals, arrival(&messages[i])))
                Py_CLEAR(arrivals);
        }
        if (got < wanted)
            return was_read(arrivals, false, 0);
        most -= got;
    }
    return was_read(arrivals, true, 0);
}

/* Messages that wait for one sendmmsg. */
typedef struct {
    int fd, count;
    PyObject *refused, *sends[SENT_AT_ONCE];
    struct mmsghdr messages[SENT_AT_ONCE];
    struct iovec vectors[SENT_AT_ONCE];
    Control controls[SENT_AT_ONCE];
} Batch;

static bool flush(Batch *batch)
{
    int count = batch->count;
    batch->count = 0;
    for (int at = 0; at < count;) {
        int sent = sendmmsg(batch->fd, batch->messages + at, (unsigned)(count - at), MSG_DONTWAIT);
        if (sent > 0)
            at += sent;
        else if (!append(batch->refused, Py_BuildValue("Oi", batch->sends[at++], errno)))
            return false;
    }
    return true;
}

static void add_control(struct msghdr *header, int level, int type, const void *value, size_t size)
{
    struct cmsghdr *control = (struct cmsghdr *)((char *)header->msg_control + header->msg_controllen);
    memset(control, 0, CMSG_SPACE(size));
    control->cmsg_level = level;
    control->cmsg_type = type;
    control->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(control), value, size);
    header->msg_controllen += CMSG_SPACE(size);
}

static bool enqueue(Batch *batch, PyObject *send, bool ipv6, bool gso)
{
    Span data;
    Py_ssize_t segment, tos;
    if (!PyTuple_Check(send) || PyTuple_GET_SIZE(send) != SEND_FIELDS) {
        PyErr_SetString(PyExc_TypeError, "expected a Send");
        return false;
    }
    if (!as_span(PyTuple_GET_ITEM(send, DATA), &data) ||
        !as_size(PyTuple_GET_ITEM(send, TOS), 0, 255, &tos) ||
        !as_size(PyTuple_GET_ITEM(send, SEGMENT_SIZE), 0, MAX_SEND, &segment))
        return false;
    Py_ssize_t step = segment ? segment * (gso ? Py_MIN(MAX_SEGMENTS, MAX_SEND / segment) : 1) : data.size;
    for (Py_ssize_t at = 0; at < data.size; at += step) {
        if (batch->count == SENT_AT_ONCE && !flush(batch))
            return false;
        int i = batch->count++;
        struct msghdr *header = &batch->messages[i].msg_hdr;
        batch->sends[i] = send;
        batch->vectors[i] = (struct iovec){(void *)(data.at + at), (size_t)Py_MIN(step, data.size - at)};
        *header = (struct msghdr){
            .msg_iov = &batch->vectors[i], .msg_iovlen = 1, .msg_control = &batch->controls[i]};
        if (tos)
            add_control(header, ipv6 ? IPPROTO_IPV6 : IPPROTO_IP, ipv6 ? IPV6_TCLASS : IP_TOS,
                        &(int){(int)tos}, sizeof(int));
        if (segment && gso)
            add_control(header, IPPROTO_UDP, SEGMENT, &(uint16_t){(uint16_t)segment}, sizeof(uint16_t));
    }
    return true;
}

static PyObject *send_all(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    Batch batch;
    batch.count = 0;
    if (!takes(given, 4) || !is_list(args[1]) || (batch.fd = PyObject_AsFileDescriptor(args[0])) < 0)
        return NULL;
    bool sound = (batch.refused = PyList_New(0));
    for (Py_ssize_t i = 0; sound && i < PyList_GET_SIZE(args[1]); i++)
        sound = enqueue(&batch, PyList_GET_ITEM(args[1], i), args[2] == Py_True, args[3] == Py_True);
    if (!sound || !flush(&batch))
        Py_CLEAR(batch.refused);
    return batch.refused;
}

PyMethodDef batch_functions[] = {
    FASTCALL("read_frames", read_frames),
    FASTCALL("write_frames", write_frames),
    FASTCALL("receive", receive),
    FASTCALL("send", send_all),
    {0},
};
