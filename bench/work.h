/* What all peers share: the workloads of `pagepool bench`, its random numbers and its timed loop. */
#ifndef WORK_H
#define WORK_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#define INLINE static inline __attribute__((always_inline))

enum { PAGE_BYTES = 8192, MAX_PAGES = 1 << 24, OPERATIONS_PER_CLOCK_READ = 4096 };

enum workload { HIT, DEPENDENT, WRITE, WHOLE_PAGE, MISS, SCAN, UNKNOWN };

struct timing {
    uint64_t operations;
    double seconds;
};

/* Gets a page, calls `use_page` on it and lets it go. */
typedef uint64_t operation(enum workload, uint32_t block, uint32_t word);

/* Takes the sum of all that was read, so that no read can be left out. */
static volatile uint64_t sink;

static enum workload workload_named(const char *name)
{
    static const char *const names[] = {"hit", "dependent", "write", "whole-page", "miss", "scan"};
    enum workload workload = HIT;
    while (workload < UNKNOWN && strcmp(name, names[workload]) != 0)
        workload++;
    return workload;
}

INLINE bool writes(enum workload workload)
{
    return workload == WRITE || workload == WHOLE_PAGE;
}

INLINE uint64_t use_page(enum workload workload, char *page, uint32_t word)
{
    if (workload == WHOLE_PAGE) {
        memset(page, word, PAGE_BYTES);
        return 0;
    }
    uint64_t value;
    memcpy(&value, page + word * sizeof value, sizeof value);
    if (workload == WRITE) {
        value++;
        memcpy(page + word * sizeof value, &value, sizeof value);
    }
    return value;
}

/* wyrand, as in cli/support/src/random.rs. */
INLINE uint64_t draw(uint64_t *state)
{
    *state += 0xa0761d6478bd642f;
    unsigned __int128 product = (unsigned __int128)*state * (*state ^ 0xe7037ed1a0b428db);
    return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

static double clock_seconds(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

INLINE struct timing iterate(operation *operate, enum workload workload, uint32_t pages,
                             double seconds)
{
    struct timing timing = {0, 0};
    uint64_t state = 0;
    uint32_t next = 0;
    double started = clock_seconds();
    do {
        uint64_t sum = 0;
        for (int i = 0; i < OPERATIONS_PER_CLOCK_READ; i++) {
            uint64_t bits = draw(&state);
            uint32_t block = ((bits >> 32) * pages) >> 32;
            uint32_t word = ((bits & 0xffffffff) * (PAGE_BYTES / sizeof sum)) >> 32;
            if (workload == SCAN) {
                block = next;
                next = next + 1 == pages ? 0 : next + 1;
            }
            uint64_t value = operate(workload, block, word);
            if (workload == DEPENDENT)
                state += value;
            sum += value;
        }
        sink += sum;
        timing.operations += OPERATIONS_PER_CLOCK_READ;
        timing.seconds = clock_seconds() - started;
    } while (timing.seconds < seconds);
    return timing;
}

/* Compiles one loop for each workload, so that none pays for choosing. */
INLINE struct timing measure(operation *operate, enum workload workload, uint32_t pages,
                             double seconds)
{
    switch (workload) {
    case DEPENDENT:
        return iterate(operate, DEPENDENT, pages, seconds);
    case WRITE:
        return iterate(operate, WRITE, pages, seconds);
    case WHOLE_PAGE:
        return iterate(operate, WHOLE_PAGE, pages, seconds);
    case SCAN:
        return iterate(operate, SCAN, pages, seconds);
    default:
        return iterate(operate, HIT, pages, seconds);
    }
}

/* Fills the cache and the page tables. It reads the last pages, which a scan needs last. */
INLINE void warm_up(operation *operate, uint32_t pages, uint32_t frames)
{
    for (uint32_t block = pages > frames ? pages - frames : 0; block < pages; block++) {
        sink += operate(HIT, block, 0);
        sink += operate(HIT, block, PAGE_BYTES / sizeof sink - 1);
    }
}

static bool has_huge_pages(void)
{
    FILE *memory = fopen("/proc/self/smaps_rollup", "r");
    if (memory == NULL)
        return false;
    char line[256];
    long shared_kb = 0, huge_kb = 0;
    while (fgets(line, sizeof line, memory) != NULL) {
        sscanf(line, "Pss_Shmem: %ld", &shared_kb);
        sscanf(line, "ShmemPmdMapped: %ld", &huge_kb);
    }
    fclose(memory);
    /* The ends of a mapping, and small mappings, cannot have them. */
    return huge_kb + 4096 >= shared_kb * 0.9;
}

/* The result as JSON, valid until the next call. */
static const char *report(struct timing timing, uint64_t misses)
{
    static char json[128];
    snprintf(json, sizeof json, "{\"ns_per_op\": %.3f, \"hit_ratio\": %.17g, \"huge_pages\": %s}",
             timing.seconds * 1e9 / timing.operations, 1 - (double)misses / timing.operations,
             has_huge_pages() ? "true" : "false");
    return json;
}

#endif
