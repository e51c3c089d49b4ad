/* A line between two taps, with a rate, a tail-drop queue, delay, jitter and random loss in each direction.
 *
 *   line BITS_A_SECOND QUEUE_MS DELAY_MS JITTER_MS LOSS  PID TAP  PID TAP
 *
 * It makes each tap in the network of that process. A tap has no offloads, so the kernel cuts a burst into
 * frames first, and each is queued and lost by itself. A frame's delay is uniform in DELAY +- JITTER / 2.
 *
 * It prints its counts as a line of JSON when it is ready, and again for each byte on standard input.
 * It ends when that closes.
 */
#define _GNU_SOURCE
#include <linux/if.h>
#include <linux/if_tun.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#include "system.h"

enum { MAX_FRAME = 1536, MAX_FRAMES = 1 << 15, BATCH = 16 };
static const double LATE = 1e-3;

typedef struct {
    double due;
    int to, size;
    char bytes[MAX_FRAME];
} Frame;

static struct { double rate, queue, delay, jitter, loss; } shape;
static struct { long carried, queue_drops, random_drops, overruns, late; } counts;
static double busy_until[2];

/* The first `waiting` are a heap by due time, and the rest are free. */
static Frame pool[MAX_FRAMES + 1], *frames[MAX_FRAMES + 1];
static int waiting;

static void swap(int a, int b)
{
    Frame *kept = frames[a];
    frames[a] = frames[b];
    frames[b] = kept;
}

static void push(void)
{
    for (int at = waiting++; at && frames[at]->due < frames[(at - 1) / 2]->due; at = (at - 1) / 2)
        swap(at, (at - 1) / 2);
}

static void pop(void)
{
    swap(0, --waiting);
    for (int at = 0, child; (child = 2 * at + 1) < waiting; at = child) {
        child += child + 1 < waiting && frames[child + 1]->due < frames[child]->due;
        if (frames[at]->due <= frames[child]->due)
            break;
        swap(at, child);
    }
}

/* Takes one frame from a tap, if it has any. */
static int admit(int tap, int side)
{
    Frame *frame = frames[waiting];
    if ((frame->size = read(tap, frame->bytes, MAX_FRAME)) <= 0)
        return 0;
    double time = now(), start = busy_until[side] > time ? busy_until[side] : time;
    if (start - time > shape.queue) {
        counts.queue_drops++;
        return 1;
    }
    busy_until[side] = start + frame->size * 8 / shape.rate; /* a frame that is lost has used the line too */
    frame->due = busy_until[side] + shape.delay + (drand48() - 0.5) * shape.jitter;
    frame->to = !side;
    if (drand48() < shape.loss)
        counts.random_drops++;
    else if (waiting == MAX_FRAMES)
        counts.overruns++;
    else
        push();
    return 1;
}

static void deliver(const struct pollfd *taps)
{
    for (int i = 0; i < 2 * BATCH && waiting && frames[0]->due <= now(); i++, pop()) {
        counts.late += now() - frames[0]->due > LATE;
        counts.carried += write(taps[frames[0]->to].fd, frames[0]->bytes, frames[0]->size) > 0;
    }
}

static int make_tap(const char *pid, const char *name)
{
    enter_network(pid);
    struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI};
    strncpy(request.ifr_name, name, IFNAMSIZ - 1);
    int tap = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (tap < 0 || ioctl(tap, TUNSETIFF, &request))
        err(1, "cannot make the tap %s", name);
    return tap;
}

static void report(void)
{
    printf("{\"carried\": %ld, \"queue_drops\": %ld, \"random_drops\": %ld, ", counts.carried,
           counts.queue_drops, counts.random_drops);
    printf("\"overruns\": %ld, \"late\": %ld}\n", counts.overruns, counts.late);
    fflush(stdout);
}

int main(int argc, char **argv)
{
    if (argc != 10 || (shape.rate = atof(argv[1])) <= 0)
        errx(2, "usage: line BITS_A_SECOND QUEUE_MS DELAY_MS JITTER_MS LOSS PID TAP PID TAP");
    shape.queue = atof(argv[2]) / 1e3;
    shape.delay = atof(argv[3]) / 1e3;
    shape.jitter = atof(argv[4]) / 1e3;
    shape.loss = atof(argv[5]);
    struct pollfd watched[] = {
        {make_tap(argv[6], argv[7]), POLLIN, 0},
        {make_tap(argv[8], argv[9]), POLLIN, 0},
        {STDIN_FILENO, POLLIN, 0},
    };
    for (int i = 0; i <= MAX_FRAMES; i++)
        frames[i] = &pool[i];
    srand48(getpid());
    /* A line that waits for a core reads and writes in bursts, which a shallow queue would drop.
     * So it comes before everything else, flood.c too. */
    prctl(PR_SET_TIMERSLACK, 1);
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 2}))
        warn("no real-time priority, so frames may be late");
    report();
    for (;;) {
        deliver(watched);
        struct timespec pause = span(waiting ? frames[0]->due - now() : 60);
        if (ppoll(watched, 3, &pause, NULL) <= 0)
            continue;
        for (int side = 0; side < 2; side++) {
            if (watched[side].revents & ~POLLIN)
                errx(1, "a tap has gone");
            for (int i = 0; watched[side].revents && i < BATCH && admit(watched[side].fd, side); i++)
                ;
        }
        if (watched[2].revents) {
            char byte;
            if (read(STDIN_FILENO, &byte, 1) <= 0)
                return 0;
            report();
        }
    }
}
