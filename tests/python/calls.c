/* Makes every call of the C library, rightly and wrongly. */
#include <assert.h>
#include <pagepool.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define OK(call) assert((call) == PAGEPOOL_OK)
#define FAILS(call, status, words) assert((call) == (status) && strstr(pagepool_error(), words))

static int fill(void *calls, uint32_t run, uint8_t *bytes, size_t size)
{
    memset(bytes, run + ++*(int *)calls, size);
    return run == 3 ? 42 : 0;
}

static void change(pagepool_backend *backend, pagepool_relation *pages)
{
    pagepool_batch *batch, *second;
    uint8_t *bytes;
    const uint8_t *seen;
    for (int round = 0; round < 3; round++) {
        OK(pagepool_begin(backend, &batch));
        FAILS(pagepool_begin(backend, &second), PAGEPOOL_USAGE, "inside a batch");
        FAILS(pagepool_batch_write(batch, pages, 1, -1, 2, &bytes), PAGEPOOL_OUT_OF_RANGE, "bytes");
        OK(pagepool_batch_write(batch, pages, 1, round, 1, &bytes));
        *bytes = 'a' + round;
        OK(pagepool_batch_read(batch, pages, 1, &seen));
        assert(seen[round] == 'a' + round && second == NULL);
        if (round == 2)
            pagepool_rollback(batch);
        else
            OK(round ? pagepool_commit_at(batch, 7) : pagepool_commit(batch));
    }
    OK(pagepool_set_lock_timeout(backend, 1));
    FAILS(pagepool_sync(pages), PAGEPOOL_TIMEOUT, "position 7");
    OK(pagepool_set_lock_timeout(backend, -1));
    OK(pagepool_log_flushed(backend, 7));
    OK(pagepool_checkpoint(backend));
}

static bool count_down(void *left, uint32_t *block)
{
    *block = --*(int *)left;
    return *(int *)left >= 0;
}

static void stream(pagepool_backend *backend)
{
    pagepool_relation *pages;
    pagepool_stream *stream;
    pagepool_page page;
    uint32_t block, blocks[] = {3, 1, 3, 99};
    pagepool_batch *batch;
    int left = 5;
    OK(pagepool_open(backend, "streamed", true, &pages));
    OK(pagepool_set_logged(pages, true, true));
    OK(pagepool_extend(pages, 4, NULL));
    OK(pagepool_begin(backend, &batch));
    OK(pagepool_commit_durable(batch));
    OK(pagepool_write_at(pages, 2 * 8192, "x", 1));
    OK(pagepool_prefetch_blocks(pages, blocks, 4, &block));
    assert(block == 2);
    OK(pagepool_prefetch_blocks(pages, NULL, 0, NULL));
    FAILS(pagepool_prefetch_blocks(pages, NULL, 1, NULL), PAGEPOOL_USAGE, "null");
    OK(pagepool_stream_open(pages, count_down, &left, &stream));
    FAILS(pagepool_stream_next(stream, &block, &page), PAGEPOOL_OUT_OF_RANGE, "number 4");
    for (uint32_t wanted = 4; wanted-- > 0;) {
        OK(pagepool_stream_next(stream, &block, &page));
        assert(block == wanted && page.data[0] == (block == 2 ? 'x' : 0));
        pagepool_release(&page);
    }
    OK(pagepool_stream_next(stream, NULL, &page));
    assert(page.data == NULL);
    pagepool_stream_close(stream);
    OK(pagepool_rename(backend, "streamed", "renamed"));
    FAILS(pagepool_rename(backend, "streamed", "renamed"), PAGEPOOL_NOT_FOUND, "streamed");
    assert(!pagepool_error_is_not_durable());
    OK(pagepool_sync(pages));
    pagepool_close(pages);
    OK(pagepool_drop(backend, "renamed"));
}

static void load(pagepool_backend *backend)
{
    pagepool_relation *made;
    pagepool_page page;
    int calls = 0;
    OK(pagepool_open_loader(backend, "made", 8 * 8192, 2, fill, &calls, &made));
    for (int round = 1; round <= 2; round++) {
        for (uint32_t block = 2; block < 4; block++) {
            OK(pagepool_read(made, block, &page));
            assert(page.size == 8192 && page.data[8191] == 1 + round);
            pagepool_release(&page);
        }
        OK(pagepool_invalidate(made, 2, -1));
    }
    FAILS(pagepool_read(made, 6, &page), PAGEPOOL_LOADER, "returned 42");
    pagepool_release(&page);
    pagepool_close(made);
}

static int make_value(void *calls, pagepool_value *value)
{
    OK(pagepool_value_append(value, "ma", 2));
    OK(pagepool_value_append(value, "de", 2));
    return ++*(int *)calls == 1 ? 42 : 0;
}

static void keep(pagepool_backend *backend)
{
    pagepool_cache *cache;
    pagepool_cache_counters counters;
    pagepool_value *value;
    bool answer;
    int calls = 0;
    OK(pagepool_cache_open(backend, "things", NULL, &cache));
    OK(pagepool_cache_get(cache, "a", 1, &value));
    assert(value == NULL);
    OK(pagepool_cache_set(cache, "a", 1, NULL, 0, -1, &answer));
    assert(answer);
    OK(pagepool_cache_add(cache, "a", 1, "other", 5, -1, &answer));
    OK(pagepool_cache_get(cache, "a", 1, &value));
    assert(!answer && value != NULL && pagepool_value_size(value) == 0);
    pagepool_value_free(value);
    OK(pagepool_cache_delete(cache, "a", 1, &answer));
    assert(answer);
    FAILS(pagepool_cache_get_or_load(cache, "a", 1, make_value, &calls, -1, -1, &value),
          PAGEPOOL_LOADER, "42");
    for (int round = 0; round < 2; round++) {
        OK(pagepool_cache_get_or_load(cache, "a", 1, make_value, &calls, -1, -1, &value));
        assert(calls == 2 && memcmp(pagepool_value_data(value), "made", 4) == 0);
        pagepool_value_free(value);
    }
    OK(pagepool_cache_count(cache, &counters));
    assert(counters.hits == 2 && counters.entries == 1 && counters.bytes == 4);
    OK(pagepool_cache_clear(cache));
    FAILS(pagepool_cache_get(cache, NULL, 1, &value), PAGEPOOL_USAGE, "null");
    pagepool_cache_close(cache);
}

/* Often enough to come onto the shortest path. */
static void read_often(pagepool_backend *backend, pagepool_relation *pages)
{
    uint64_t before, after;
    pagepool_page first, second;
    OK(pagepool_counter(backend, "default", "hits", &before));
    for (int round = 0; round < 10000; round++) {
        OK(pagepool_read(pages, 0, &first));
        OK(pagepool_read(pages, 1, &second));
        assert(first.data[0] == 'x' && second.data[0] == 'a');
        pagepool_release(&first);
        pagepool_release(&second);
        pagepool_release(&second);
    }
    OK(pagepool_counter(backend, "default", "hits", &after));
    assert(after - before == 20000);
}

struct counter {
    pagepool_backend *backend;
    pagepool_relation *pages;
};

static void *count(void *shared)
{
    struct counter *counter = shared;
    pagepool_batch *batch;
    uint8_t *bytes;
    OK(pagepool_begin(counter->backend, &batch));
    OK(pagepool_batch_write(batch, counter->pages, 0, 0, 1, &bytes));
    ++*bytes;
    OK(pagepool_commit(batch));
    return NULL;
}

/* More threads than the daemon has slots, before and after a restart. */
static int share(const char *restart)
{
    struct counter counter;
    pthread_t threads[50];
    pagepool_page page;
    OK(pagepool_connect_shared("data", &counter.backend));
    OK(pagepool_open(counter.backend, "counter", true, &counter.pages));
    OK(pagepool_set_length(counter.pages, 1));
    for (int round = 1; round <= 2; round++) {
        for (int thread = 0; thread < 50; thread++)
            assert(pthread_create(&threads[thread], NULL, count, &counter) == 0);
        for (int thread = 0; thread < 50; thread++)
            pthread_join(threads[thread], NULL);
        assert(system(restart) == 0);
        OK(pagepool_read(counter.pages, 0, &page));
        assert(page.data[0] == 50 * round);
        pagepool_release(&page);
    }
    load(counter.backend);
    stream(counter.backend);
    pagepool_close(counter.pages);
    pagepool_disconnect(counter.backend);
    return puts("ok") < 0;
}

int main(int count, char **arguments)
{
    pagepool_backend *backend;
    pagepool_relation *pages, *by_path;
    pagepool_pin *pin;
    uint64_t number;
    uint32_t block;
    size_t copied;
    char text[8];

    if (count > 1)
        return share(arguments[1]);
    FAILS(pagepool_connect("nowhere", &backend), PAGEPOOL_DISCONNECTED, "ctl start");
    FAILS(pagepool_open(backend, "pages", true, &pages), PAGEPOOL_USAGE, "null");
    OK(pagepool_connect("data", &backend));
    FAILS(pagepool_open(backend, "pages", false, &pages), PAGEPOOL_NOT_FOUND, "pages");
    FAILS(pagepool_open(backend, "\xff", true, &pages), PAGEPOOL_USAGE, "UTF-8");
    pagepool_close(pages);
    OK(pagepool_open(backend, "pages", true, &pages));
    OK(pagepool_write_at(pages, 0, "x", 1));
    OK(pagepool_write_at(pages, 0, NULL, 0));
    FAILS(pagepool_write_at(pages, 0, NULL, 1), PAGEPOOL_USAGE, "null");
    OK(pagepool_extend(pages, 2, &block));
    change(backend, pages);
    OK(pagepool_pin_page(pages, 2, &pin));
    FAILS(pagepool_set_length(pages, 8195), PAGEPOOL_USAGE, "itself");
    pagepool_unpin(pin);
    OK(pagepool_set_length(pages, 8195));

    OK(pagepool_open_path(backend, "data/pages", false, &by_path));
    OK(pagepool_length(by_path, &number));
    OK(pagepool_read_at(by_path, pagepool_page_size(backend), text, sizeof text, &copied));
    assert(block == 1 && number == 8195 && copied == 3 && strcmp(text, "ab") == 0);
    read_often(backend, by_path);
    load(backend);
    OK(pagepool_counter(backend, "default", "reads", &number));
    assert(number == 3 + 4);
    FAILS(pagepool_counter(backend, "default", "luck", &number), PAGEPOOL_NOT_FOUND, "luck");
    stream(backend);
    keep(backend);
    OK(pagepool_drop(backend, "pages"));
    FAILS(pagepool_sync(pages), PAGEPOOL_NOT_FOUND, "dropped");
    pagepool_disconnect(backend);
    pagepool_close(by_path);
    pagepool_close(pages);
    puts("ok");
    return 0;
}
