/* First in, first out: a hand goes round the frames and takes the first that is not pinned.
 *
 *     cc -shared -fPIC -o libfifo.so fifo.c
 */
#include "pagepool_policy.h"

static uint64_t state_size(uint32_t frames)
{
    (void)frames;
    return sizeof(uint32_t);
}

/* Free frames are used in order, which is the order that the hand follows. */
static void load(pagepool_pool *pool, uint32_t frame, uint64_t page, uint32_t hint)
{
    (void)pool, (void)frame, (void)page, (void)hint;
}

static uint32_t replace(pagepool_pool *pool, uint64_t page, uint32_t hint)
{
    (void)page, (void)hint;
    uint32_t *hand = pool->state;
    for (uint32_t step = 0; step < pool->frames; step++) {
        uint32_t frame = *hand;
        *hand = (frame + 1) % pool->frames;
        if (pool->claim(pool, frame))
            return frame;
    }
    return PAGEPOOL_NO_FRAME;
}

static uint32_t coldest(pagepool_pool *pool, uint32_t *frames, uint32_t limit)
{
    uint32_t count = 0;
    for (; count < limit && count < pool->frames; count++)
        frames[count] = (*(uint32_t *)pool->state + count) % pool->frames;
    return count;
}

const pagepool_library *pagepool_register(void)
{
    static const pagepool_policy fifo = {
        .name = "fifo",
        .summary = "Evicts pages in the order in which they came",
        .state_size = state_size,
        .load = load,
        .replace = replace,
        .coldest = coldest,
    };
    static const pagepool_library library = {PAGEPOOL_POLICY_ABI, 1, &fifo};
    return &library;
}
