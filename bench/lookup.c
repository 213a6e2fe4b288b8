/*
 * The least that any page table costs: one bucket, one descriptor, one comparison, and no latch,
 * counter or policy.
 *
 * Usage: lookup PAGES FRAMES RELATIONS FILE, of which only PAGES is used
 */
#include <sys/mman.h>

#include "job.h"

struct descriptor {
    uint64_t block;
    char rest[24];
};

static char *frames;
static struct descriptor *descriptors;
static uint32_t *buckets, mask;

INLINE uint32_t *bucket_of(uint32_t block)
{
    return &buckets[(block * UINT64_C(0x1278dde6f) >> 32) & mask];
}

INLINE uint64_t look_up(enum workload workload, uint32_t block, uint32_t word)
{
    uint32_t frame = *bucket_of(block);
    if (descriptors[frame].block != block)
        abort();
    return use_page(workload, frames + (size_t)frame * PAGE_BYTES, word);
}

int main(int argc, char **argv)
{
    struct sizes job = parse_job(argc, argv).sizes;
    while (mask < 2 * job.pages - 1)
        mask = 2 * mask + 1;
    size_t bytes = job.pages * (PAGE_BYTES + sizeof *descriptors) + (mask + 1) * sizeof *buckets;
    /* Whole huge pages, as the pool has. */
    bytes += -bytes % (2 << 20);
    frames = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (frames == MAP_FAILED) {
        perror("map the memory");
        return 1;
    }
    descriptors = (struct descriptor *)(frames + (size_t)job.pages * PAGE_BYTES);
    buckets = (uint32_t *)(descriptors + job.pages);
    /* An odd multiplier puts the pages out of order, since their number is a power of two. */
    for (uint32_t block = 0; block < job.pages; block++)
        descriptors[*bucket_of(block) = block * 0x9e3779b1 % job.pages].block = block;
    load(look_up, job);
    return serve(look_up, job, NULL);
}
