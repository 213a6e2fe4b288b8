/*
 * The benchmark's hit, through the shared C library.
 *
 * Usage: through_c PAGES FRAMES RELATIONS DATA_DIR, of which FRAMES and RELATIONS are not used
 */
#include <pagepool.h>

#include "job.h"

static pagepool_relation *pages;

INLINE void check(pagepool_status status)
{
    if (status != PAGEPOOL_OK) {
        fprintf(stderr, "%s\n", pagepool_error());
        exit(1);
    }
}

INLINE uint64_t hit(enum workload workload, uint32_t block, uint32_t word)
{
    pagepool_page page;
    check(pagepool_read(pages, block, &page));
    uint64_t value = use_page(workload, (char *)page.data, word);
    pagepool_release(&page);
    return value;
}

int main(int argc, char **argv)
{
    struct job job = parse_job(argc, argv);
    pagepool_backend *backend;
    check(pagepool_connect(job.file, &backend));
    check(pagepool_open(backend, "through_c", true, &pages));
    check(pagepool_set_length(pages, (uint64_t)job.sizes.pages * PAGE_BYTES));
    load(hit, job.sizes);
    int status = serve(hit, job.sizes, NULL);
    check(pagepool_drop(backend, "through_c"));
    return status;
}
