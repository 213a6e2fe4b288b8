/*
 * Adds one to a counter that all processes share, and prints it.
 *
 *   cc counter.c $(pkg-config --cflags --libs pagepool) -o counter && ./counter
 */
#include <inttypes.h>
#include <pagepool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void check(pagepool_status status)
{
    if (status != PAGEPOOL_OK) {
        fprintf(stderr, "error: %s\n", pagepool_error());
        exit(1);
    }
}

int main(void)
{
    pagepool_backend *backend;
    pagepool_relation *counters;
    uint64_t count;
    check(pagepool_connect(NULL, &backend));
    check(pagepool_open(backend, "counters", true, &counters));
    check(pagepool_set_length(counters, pagepool_page_size(backend)));

    pagepool_batch *batch;
    uint8_t *bytes;
    check(pagepool_begin(backend, &batch));
    check(pagepool_batch_write(batch, counters, 0, 0, sizeof count, &bytes));
    memcpy(&count, bytes, sizeof count);
    count++;
    memcpy(bytes, &count, sizeof count);
    check(pagepool_commit(batch));

    pagepool_page page;
    check(pagepool_read(counters, 0, &page));
    memcpy(&count, page.data, sizeof count);
    pagepool_release(&page);
    printf("%" PRIu64 "\n", count);

    pagepool_close(counters);
    pagepool_disconnect(backend);
    return 0;
}
