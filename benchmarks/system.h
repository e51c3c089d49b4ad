/* The clock and the namespaces, for the benchmarks' C programs. Define _GNU_SOURCE first. */
#include <err.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

static inline double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static inline struct timespec span(double seconds)
{
    long nanoseconds = seconds > 0 ? seconds * 1e9 : 0;
    return (struct timespec){nanoseconds / 1000000000, nanoseconds % 1000000000};
}

/* Sockets and devices that are made from now on belong to that process's network, and stay there. */
static inline void enter_network(const char *pid)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%s/ns/net", pid);
    int network = open(path, O_RDONLY);
    if (network < 0 || setns(network, CLONE_NEWNET))
        err(1, "cannot enter %s", path);
    close(network);
}
