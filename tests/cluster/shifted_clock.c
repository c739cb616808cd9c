// Preloaded into a server, this sets its wall clock two days ahead for as long as the file $CLOCK_IS_AHEAD exists.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    if (result == 0 && clock == CLOCK_REALTIME && access(getenv("CLOCK_IS_AHEAD"), F_OK) == 0) time->tv_sec += 2 * 86400;
    return result;
}
