/*
 * The peers that are programs. Each takes its sizes as arguments, says when it is ready, and then
 * answers each line "WORKLOAD SECONDS" of its input with a line of JSON.
 */
#ifndef JOB_H
#define JOB_H

#include "work.h"

struct job {
    struct sizes sizes;
    const char *file;
};

static struct job parse_job(int argc, char **argv)
{
    if (argc == 5) {
        long pages = atol(argv[1]), frames = atol(argv[2]), relations = atol(argv[3]);
        if (frames >= 1 && frames <= pages && pages <= MAX_PAGES &&
            (relations == 1 || (relations == RELATIONS && pages % RELATIONS == 0)))
            return (struct job){{pages, frames, relations}, argv[4]};
    }
    fprintf(stderr, "usage: %s PAGES FRAMES RELATIONS FILE, with 1 <= FRAMES <= PAGES <= %d\n",
            argv[0], MAX_PAGES);
    exit(2);
}

/* `count_misses` gives the misses since its last call, or is null for a peer that has none. */
INLINE int serve(operation *operate, struct sizes sizes, uint64_t (*count_misses)(void))
{
    char name[32];
    double seconds;
    for (puts("{}"); fflush(stdout) == 0 && scanf("%31s %lf", name, &seconds) == 2;) {
        enum workload workload = workload_named(name);
        if (workload == UNKNOWN) {
            fprintf(stderr, "unknown workload\n");
            return 2;
        }
        puts(run_slice(operate, workload, sizes, seconds, count_misses));
    }
    return 0;
}

#endif
