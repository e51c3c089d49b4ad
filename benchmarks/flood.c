/* Numbered UDP packets of many interleaved flows between namespaces, and a count of what arrives.
 *
 *   flood SECONDS PER_SECOND FLOWS BYTES TICK_MS QUIET_SECONDS  (PID ADDRESS  PID ADDRESS)...
 *
 * Each pair is a source and a sink, with FLOWS flows. PER_SECOND is for all pairs together, and 0 is as fast
 * as it can. What is due leaves once in each tick. Counting goes on until nothing has come for QUIET_SECONDS.
 *
 * It prints an empty line when it starts to send, another when it stops, and then its counts as JSON.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <linux/sock_diag.h>
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/prctl.h>

#include "system.h"

enum { MAX_PAIRS = 64, MAX_FLOWS = 4096, MAX_BYTES = 1472, MAX_SECONDS = 600, MAX_PACKETS = 1 << 29 };
enum { FIRST_PAIR = 7, BATCH = 64, SINK_BUFFER = 32 << 20, MAX_LINGER = 10 };
/* A sender that was kept waiting makes up no more than this, or the machine's stalls would become bursts. */
static const double MAX_ARREARS = 0.02;
/* A real-time sender that never paused would freeze the routers that wait for its core. */
static const double MAX_STINT = 0.001, SENDING_PAUSE = 0.0002;
static const double COUNTING_PAUSE = 0.002;

/* `run` tells this flood's packets from those that an earlier one left in the network. */
typedef struct { uint32_t run, number; } Stamp;

static int pairs, sinks[MAX_PAIRS], flows[MAX_FLOWS];
static uint32_t run;
static double quiet;
static _Atomic double stopped_at;
static uint8_t seen[MAX_PACKETS / 8];
static long sent, refused, arrived, in_time, repeated;

static void rest(double seconds)
{
    struct timespec pause = span(seconds);
    nanosleep(&pause, NULL);
}

static int bound_socket(const char *address)
{
    struct sockaddr_in local = {.sin_family = AF_INET};
    int made = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
    if (made < 0 || !inet_aton(address, &local.sin_addr) || bind(made, (void *)&local, sizeof local))
        err(1, "cannot bind to %s", address);
    return made;
}

static void open_pair(int pair, char **words, int each)
{
    struct sockaddr_in sink;
    enter_network(words[2]);
    sinks[pair] = bound_socket(words[3]);
    if (setsockopt(sinks[pair], SOL_SOCKET, SO_RCVBUFFORCE, &(int){SINK_BUFFER}, sizeof(int)) ||
        getsockname(sinks[pair], (void *)&sink, &(socklen_t){sizeof sink}))
        err(1, "cannot set up the sink at %s", words[3]);
    enter_network(words[0]);
    for (int flow = 0; flow < each; flow++)
        if (connect(flows[flow * pairs + pair] = bound_socket(words[1]), (void *)&sink, sizeof sink))
            err(1, "cannot connect to %s", words[3]);
}

/* Returns whether anything came. */
static int drain(int sink)
{
    static Stamp stamps[BATCH];
    static struct iovec parts[BATCH];
    static struct mmsghdr messages[BATCH];
    if (!parts[0].iov_base)
        for (int i = 0; i < BATCH; i++) {
            parts[i] = (struct iovec){&stamps[i], sizeof(Stamp)};
            messages[i].msg_hdr = (struct msghdr){.msg_iov = &parts[i], .msg_iovlen = 1};
        }
    int got, any = 0;
    do {
        got = recvmmsg(sink, messages, BATCH, 0, NULL);
        for (int i = 0; i < got; i++) {
            uint32_t number = stamps[i].number, bit = 1 << number % 8;
            if (stamps[i].run != run || number >= MAX_PACKETS)
                continue;
            *(seen[number / 8] & bit ? &repeated : &arrived) += 1;
            seen[number / 8] |= bit;
            any = 1;
        }
    } while (got == BATCH);
    return any;
}

/* It polls, since a wake-up for each packet would be paid by the router that delivers it. */
static void *count(void *unused)
{
    for (double heard = 0;; rest(COUNTING_PAUSE)) {
        double time = now(), stopped = stopped_at;
        for (int pair = 0; pair < pairs; pair++)
            if (drain(sinks[pair]))
                heard = time;
        if (!stopped)
            in_time = arrived;
        else if (time > fmax(heard, stopped) + quiet || time > stopped + MAX_LINGER)
            return unused;
    }
}

static void send_for(double seconds, double rate, int all_flows, int bytes, double tick)
{
    union { Stamp stamp; char bytes[MAX_BYTES]; } packet = {.stamp.run = run};
    double time = now(), end = time + seconds, due = time, rested = time;
    for (int flow = 0; (time = now()) < end && sent + BATCH < MAX_PACKETS;) {
        due = fmax(due, time - tick - MAX_ARREARS);
        if (rate && (due > time || time - rested > MAX_STINT)) {
            rest(due > time ? tick : SENDING_PAUSE);
            time = rested = now();
        }
        for (int i = 0; i < BATCH && due <= time; i++, flow = (flow + 1) % all_flows) {
            packet.stamp.number = sent;
            *(send(flows[flow], &packet, bytes, 0) == bytes ? &sent : &refused) += 1;
            due += rate ? 1 / rate : 0;
        }
    }
}

static long sink_drops(void)
{
    long drops = 0;
    for (int pair = 0; pair < pairs; pair++) {
        uint32_t memory[SK_MEMINFO_VARS];
        if (getsockopt(sinks[pair], SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory}))
            err(1, "cannot read a sink's drops");
        drops += memory[SK_MEMINFO_DROPS];
    }
    return drops;
}

int main(int argc, char **argv)
{
    pairs = (argc - FIRST_PAIR) / 4;
    if (pairs < 1 || pairs > MAX_PAIRS || (argc - FIRST_PAIR) % 4)
        errx(2, "usage: flood SECONDS PER_SECOND FLOWS BYTES TICK_MS QUIET_SECONDS "
                "(PID ADDRESS PID ADDRESS)...");
    double seconds = atof(argv[1]), rate = atof(argv[2]);
    int each = atoi(argv[3]), bytes = atoi(argv[4]);
    if (!(seconds > 0 && seconds <= MAX_SECONDS && rate >= 0) || each < 1 || each > MAX_FLOWS / pairs ||
        bytes < (int)sizeof(Stamp) || bytes > MAX_BYTES)
        errx(2, "a flood has at most %d s, %d flows, and %zu to %d bytes in a packet", MAX_SECONDS, MAX_FLOWS,
             sizeof(Stamp), MAX_BYTES);
    quiet = atof(argv[6]);
    run = getpid();
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    /* A paced load stands for other machines, which do not slow down when the routers are busy.
     * Niceness would not do, since with autogroups it counts only among the processes of one terminal. */
    if (rate && sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}))
        warn("no real-time priority, so less may be offered");
    for (int pair = 0; pair < pairs; pair++)
        open_pair(pair, argv + FIRST_PAIR + 4 * pair, each);

    pthread_t counter;
    if (pthread_create(&counter, NULL, count, NULL))
        errx(1, "cannot start the counter");
    setlinebuf(stdout);
    puts("");
    double start = now();
    send_for(seconds, rate, each * pairs, bytes, atof(argv[5]) / 1e3);
    stopped_at = now();
    puts("");
    pthread_join(counter, NULL);
    printf("{\"seconds\": %f, \"sent\": %ld, \"refused\": %ld, \"arrived\": %ld, ", stopped_at - start, sent,
           refused, arrived);
    printf("\"in_time\": %ld, \"repeated\": %ld, \"sink_drops\": %ld}\n", in_time, repeated, sink_drops());
}
