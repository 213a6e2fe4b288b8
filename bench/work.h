/* What all peers share: the workloads, the random numbers and the timed loop of outside/. */
#ifndef WORK_H
#define WORK_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define INLINE static inline __attribute__((always_inline))

#ifndef OPERATIONS_PER_CLOCK_READ
#define OPERATIONS_PER_CLOCK_READ 1024
#endif

enum { PAGE_BYTES = 8192, MAX_PAGES = 1 << 24, RELATIONS = 64, CACHED_PAGES = 4096 };

/* COUPLED keeps each page until it has the next, and LET_GO releases the last one. */
enum workload { HIT, DEPENDENT, COUPLED, SPREAD, MIXED, WRITE, WHOLE_PAGE, MISS, SCAN, UNKNOWN, LET_GO };

struct sizes {
    uint32_t pages, frames, relations;
};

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
    static const char *const names[] = {"hit",   "dependent",  "coupled", "spread", "mixed",
                                        "write", "whole-page", "miss",    "scan"};
    enum workload workload = HIT;
    while (workload < UNKNOWN && strcmp(name, names[workload]) != 0)
        workload++;
    return workload;
}

INLINE bool writes(enum workload workload)
{
    return workload == WRITE || workload == WHOLE_PAGE;
}

/* The relation that has a block, which becomes its number there. */
INLINE uint32_t relation_of(enum workload workload, uint32_t *block)
{
    uint32_t relations = workload == SPREAD ? RELATIONS : 1, relation = *block % relations;
    *block /= relations;
    return relation;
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

/* wyrand, as in outside/src/timing.rs. */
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
    static uint64_t last_state;
    static uint32_t next;
    struct timing timing = {0, 0};
    /* Two processes must not take the same pages in step. */
    uint64_t state = last_state ? last_state : (uint64_t)(clock_seconds() * 1e9);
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
            /* One in twenty. */
            bool is_mixed_write = workload == MIXED && (bits & 0xffff) < 3277;
            uint64_t value = is_mixed_write ? operate(WRITE, block, word) : operate(workload, block, word);
            if (workload == DEPENDENT)
                state += value;
            sum += value;
        }
        sink += sum;
        timing.operations += OPERATIONS_PER_CLOCK_READ;
        timing.seconds = clock_seconds() - started;
    } while (timing.seconds < seconds);
    if (workload == COUPLED)
        operate(LET_GO, 0, 0);
    last_state = state;
    return timing;
}

/* Compiles one loop for each workload, so that none pays for choosing. */
INLINE struct timing measure(operation *operate, enum workload workload, uint32_t pages,
                             double seconds)
{
    switch (workload) {
    case DEPENDENT:
        return iterate(operate, DEPENDENT, pages, seconds);
    case COUPLED:
        return iterate(operate, COUPLED, pages, seconds);
    case SPREAD:
        return iterate(operate, SPREAD, pages, seconds);
    case MIXED:
        return iterate(operate, MIXED, pages, seconds);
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

/* Reads every `step`th word of a page. */
INLINE void touch(operation *operate, struct sizes sizes, uint32_t block, uint32_t step)
{
    for (uint32_t word = 0; word < PAGE_BYTES / sizeof sink; word += step)
        sink += operate(sizes.relations > 1 ? SPREAD : HIT, block, word);
}

/* Fills the cache and the page tables, out of order. It reads the pages that a scan needs last. */
INLINE void load(operation *operate, struct sizes sizes)
{
    uint32_t *order = calloc(sizes.frames, sizeof *order);
    uint64_t state = 0;
    for (uint32_t count = 0; count < sizes.frames; count++) {
        uint32_t place = draw(&state) % (count + 1);
        order[count] = order[place];
        order[place] = sizes.pages - 1 - count;
    }
    for (uint32_t count = 0; count < sizes.frames; count++)
        touch(operate, sizes, order[count], 4096 / sizeof sink);
    free(order);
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

/* Wins the processor's caches back from the other sides, and measures. The JSON lasts until the next call. */
INLINE const char *run_slice(operation *operate, enum workload workload, struct sizes sizes,
                             double seconds, uint64_t (*count_misses)(void))
{
    static char json[128];
    static int huge_pages = -1;
    if (huge_pages < 0)
        huge_pages = has_huge_pages();
    if (sizes.pages <= CACHED_PAGES && sizes.pages == sizes.frames)
        for (uint32_t block = 0; block < sizes.pages; block++)
            touch(operate, sizes, block, 64 / sizeof sink);
    struct timing timing;
    uint64_t misses = 0;
    for (double share = 0.25; share <= 1; share *= 4) {
        timing = measure(operate, workload, sizes.pages, share * seconds);
        misses = count_misses ? count_misses() : 0;
    }
    snprintf(json, sizeof json, "{\"ns_per_op\": %.3f, \"hit_ratio\": %.17g, \"huge_pages\": %s}",
             timing.seconds * 1e9 / timing.operations, 1 - (double)misses / timing.operations,
             huge_pages ? "true" : "false");
    return json;
}

#endif
