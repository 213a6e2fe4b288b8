/* The interface between pagepool and a replacement policy in a shared library.
 * docs/policies.md says how to build and load one. */
#ifndef PAGEPOOL_POLICY_H
#define PAGEPOOL_POLICY_H

#include <stdbool.h>
#include <stdint.h>

#define PAGEPOOL_POLICY_ABI 1
#define PAGEPOOL_NO_FRAME UINT32_MAX

/* For on_hit and on_release. Any value between these two is a cap up to which the frame's usage is
 * raised by one, with no lock and no call. */
#define PAGEPOOL_IGNORE 0
#define PAGEPOOL_LOG 255 /* The function is called later, in a batch, under the pool's lock. */

/* Why a page is loaded. Treat a value that you do not know as normal. */
enum { PAGEPOOL_NORMAL, PAGEPOOL_VACUUM, PAGEPOOL_BULK_READ, PAGEPOOL_PREFETCH };

/* One pool, for the length of one call. Its frames are numbered from 0. */
typedef struct pagepool_pool pagepool_pool;
struct pagepool_pool {
    /* Zeroed at first, 8-byte aligned, and at another address in each process: store no pointer. */
    void *state;
    uint32_t frames;
    /* Hits may raise a usage at any moment, so every loop over it needs a bound. Keep it below 255. */
    uint8_t (*usage)(pagepool_pool *, uint32_t frame);
    void (*set_usage)(pagepool_pool *, uint32_t frame, uint8_t usage);
    uint64_t (*page)(pagepool_pool *, uint32_t frame);
    /* A hint that the frame is pinned, busy or free. */
    bool (*is_pinned)(pagepool_pool *, uint32_t frame);
    /* Within replace: tries to take the frame as the victim. After true, return that frame. */
    bool (*claim)(pagepool_pool *, uint32_t frame);
};

/* Calls come one at a time, under the pool's lock. If a process dies in one, the state is zeroed,
 * init is called, and load is called for each frame that has a page. */
typedef struct {
    const char *name;    /* 1 to 63 lower-case letters, digits, '-' or '_' */
    const char *summary; /* one line; may be NULL */
    uint8_t on_hit, on_release;
    /* A constant plus so many bytes for each frame. */
    uint64_t (*state_size)(uint32_t frames);
    /* A miss put the page into a free frame. */
    void (*load)(pagepool_pool *, uint32_t frame, uint64_t page, uint32_t hint);
    /* Claim a victim and record that the page takes its place, or return PAGEPOOL_NO_FRAME if all
     * are pinned. Some frames may be free meanwhile, and one page may be in two for a moment. */
    uint32_t (*replace)(pagepool_pool *, uint64_t page, uint32_t hint);

    /* The rest may be NULL. */
    void (*init)(pagepool_pool *);
    void (*hit)(pagepool_pool *, uint32_t frame);
    void (*release)(pagepool_pool *, uint32_t frame);
    /* The frame's page was dropped, and the frame is free. */
    void (*freed)(pagepool_pool *, uint32_t frame);
    /* List up to `limit` frames that are to be evicted soon, soonest first, and say how many. */
    uint32_t (*coldest)(pagepool_pool *, uint32_t *frames, uint32_t limit);
} pagepool_policy;

typedef struct {
    uint32_t abi; /* PAGEPOOL_POLICY_ABI */
    uint32_t count;
    const pagepool_policy *policies;
} pagepool_library;

/* The one symbol that a library exports. */
const pagepool_library *pagepool_register(void);

#endif
