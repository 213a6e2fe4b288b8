/* The command line of the peers that are programs. */
#ifndef JOB_H
#define JOB_H

#include <stdlib.h>

#include "work.h"

struct job {
    enum workload workload;
    uint32_t pages, frames;
    double seconds;
    const char *file;
};

static struct job parse_job(int argc, char **argv)
{
    if (argc == 6) {
        enum workload workload = workload_named(argv[1]);
        long pages = atol(argv[2]), frames = atol(argv[3]);
        double seconds = atof(argv[4]);
        if (workload != UNKNOWN && frames >= 1 && frames <= pages && pages <= MAX_PAGES &&
            seconds > 0)
            return (struct job){workload, pages, frames, seconds, argv[5]};
    }
    fprintf(stderr, "usage: %s WORKLOAD PAGES FRAMES SECONDS FILE, with 1 <= FRAMES <= PAGES <= %d\n",
            argv[0], MAX_PAGES);
    exit(2);
}

#endif
