/*
 * pagepool: one page cache in shared memory, for many processes.
 *
 * A backend from pagepool_connect(), with all that came from it, is for one thread at a time. One
 * from pagepool_connect_shared(), and its relations, are for any number at once. Pages, pins,
 * streams and batches end before their relation is closed. A call that returns a status refuses null
 * pointers, and on failure leaves a message for pagepool_error().
 * A call that ends something accepts null.
 */

#ifndef PAGEPOOL_H
#define PAGEPOOL_H

/* Made from src/ by `make header`. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The outcome of a call. Later releases may add failures.
typedef enum {
  PAGEPOOL_OK = 0,
  // No daemon runs, it has stopped, or the handle was inherited through fork.
  PAGEPOOL_DISCONNECTED = 1,
  // There is no such relation or pool.
  PAGEPOOL_NOT_FOUND = 2,
  // The block or the bytes are past the end.
  PAGEPOOL_OUT_OF_RANGE = 3,
  // A wait lasted lock_timeout.
  PAGEPOOL_TIMEOUT = 4,
  // A limit is reached, or every frame is pinned.
  PAGEPOOL_EXHAUSTED = 5,
  // The call is wrong.
  PAGEPOOL_USAGE = 6,
  // A file could not be read, written or synced.
  PAGEPOOL_STORAGE = 7,
  // This backend's loader failed.
  PAGEPOOL_LOADER = 8,
  // Anything else.
  PAGEPOOL_OTHER = 9,
} pagepool_status;

// A handle on the pool.
typedef struct pagepool_backend pagepool_backend;

// A change to one or more pages that others see whole or not at all. It ends before its backend.
typedef struct pagepool_batch pagepool_batch;

// Values by key, which all processes that open its name share. Any number of threads may use it.
typedef struct pagepool_cache pagepool_cache;

// Keeps a page in its frame, without access to its bytes.
typedef struct pagepool_pin pagepool_pin;

// A file of pages, or the pages of a loader.
typedef struct pagepool_relation pagepool_relation;

// Gives the pages of a list of blocks, one after the other.
typedef struct pagepool_stream pagepool_stream;

// A copy of a value.
typedef struct pagepool_value pagepool_value;

// Makes a value with pagepool_value_append() and returns 0, or returns a code of its own. It must
// return: no exception or longjmp may leave it.
typedef int (*pagepool_load_value)(void *context, pagepool_value *value);

// The counters of a cache, summed over all processes.
typedef struct {
  // Reads that found their value.
  uint64_t hits;
  // Reads that did not.
  uint64_t misses;
  // Values in it now.
  uint64_t entries;
  // Their bytes, without the keys.
  uint64_t bytes;
} pagepool_cache_counters;

// A share latch. It may be moved, but only one copy is released.
typedef struct {
  // The frame itself, which nobody can change until the release. Null if the read failed.
  const uint8_t *data;
  // Bytes in a page.
  size_t size;
  // Not for the caller.
  size_t latch[10];
} pagepool_page;

// Fills the zeroed bytes of run number `run` and returns 0, or returns a code of its own. It must
// return: no exception or longjmp may leave it.
typedef int (*pagepool_fill)(void *context, uint32_t run, uint8_t *bytes, size_t size);

// Stores the next block of a stream and returns true, or returns false at the end. It must return:
// no exception or longjmp may leave it.
typedef bool (*pagepool_next_block)(void *context, uint32_t *block);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Attaches to the daemon in `data_dir`, or for null in $PAGEPOOL_DATA or the default directory. The
// backend takes one of the daemon's max_backends slots, and is of no use after a fork or a restart.
pagepool_status pagepool_connect(const char *data_dir, pagepool_backend **backend);

// As pagepool_connect(), for all threads of a process. Each call, each batch and each thread's pages
// and pins borrow a slot. The backend and its relations go on after a fork or a restart of the daemon.
// Any number of batches may be open, each for one thread at a time, and any thread may call a loader.
pagepool_status pagepool_connect_shared(const char *data_dir,
                                        pagepool_backend **backend);

// Ends the handle. The slot is given up once its relations are closed too.
void pagepool_disconnect(pagepool_backend *backend);

// Bytes in a page; zero for null, and for a shared backend while no daemon runs.
size_t pagepool_page_size(const pagepool_backend *backend);

// Overrides the daemon's lock_timeout for this backend; a negative time goes back to it.
pagepool_status pagepool_set_lock_timeout(const pagepool_backend *backend, int64_t milliseconds);

// Writes every dirty page and syncs the files.
pagepool_status pagepool_checkpoint(const pagepool_backend *backend);

// Says that the caller's log is on disk up to `lsn`: see pagepool_commit_at().
pagepool_status pagepool_log_flushed(const pagepool_backend *backend, uint64_t lsn);

// Reads a counter of a pool, both named as in `ctl stats --json`: "default" and "hits", say.
pagepool_status pagepool_counter(const pagepool_backend *backend,
                                 const char *pool,
                                 const char *counter,
                                 uint64_t *value);

// Drops the relation `relation` with its pages and its file.
pagepool_status pagepool_drop(const pagepool_backend *backend, const char *relation);

// Gives the relation `from` the name `to`, in place of any relation that has it. It happens whole or not
// at all, and is on disk when it returns. Handles on the relation go on working.
pagepool_status pagepool_rename(const pagepool_backend *backend,
                                const char *from,
                                const char *to);

// Begins a batch. A backend that is not shared has one at a time.
pagepool_status pagepool_begin(const pagepool_backend *backend, pagepool_batch **batch);

// Latches a page exclusively and gives its bytes to read, until the batch ends.
pagepool_status pagepool_batch_read(pagepool_batch *batch,
                                    const pagepool_relation *relation,
                                    uint32_t block,
                                    const uint8_t **page);

// Latches a page exclusively and gives its `size` bytes from `offset` on to change, until the batch
// ends. Change no others: only these are saved for a rollback.
pagepool_status pagepool_batch_write(pagepool_batch *batch,
                                     const pagepool_relation *relation,
                                     uint32_t block,
                                     size_t offset,
                                     size_t size,
                                     uint8_t **bytes);

// Makes the changes visible. The batch ends even if that fails.
pagepool_status pagepool_commit(pagepool_batch *batch);

// Commits, and returns once the changes are on disk. If only that wait fails, the batch is committed
// all the same, the status is PAGEPOOL_STORAGE, and pagepool_error_is_not_durable() is true.
pagepool_status pagepool_commit_durable(pagepool_batch *batch);

// Commits, and keeps the pages from their files until pagepool_log_flushed() has reached `lsn`.
pagepool_status pagepool_commit_at(pagepool_batch *batch, uint64_t lsn);

// Undoes the changes and ends the batch.
void pagepool_rollback(pagepool_batch *batch);

// Opens the cache `name`, making it first if there is none. `pool` is null, or names the pool for its
// values. The cache goes on after a fork or a restart, whichever kind of backend opened it.
pagepool_status pagepool_cache_open(const pagepool_backend *backend,
                                    const char *name,
                                    const char *pool,
                                    pagepool_cache **cache);

// Ends the handle. The values stay in the pool.
void pagepool_cache_close(pagepool_cache *cache);

// Gives a copy of the key's value, for pagepool_value_free(). On a miss it succeeds and gives null.
pagepool_status pagepool_cache_get(const pagepool_cache *cache,
                                   const void *key,
                                   size_t key_size,
                                   pagepool_value **value);

// Gives a copy of the key's value, or else what `load` makes, which is stored for `ttl_ms` at most. Of
// all who miss at once, one loads, and the others wait for up to `timeout_ms`. Negative is no limit.
pagepool_status pagepool_cache_get_or_load(const pagepool_cache *cache,
                                           const void *key,
                                           size_t key_size,
                                           pagepool_load_value load,
                                           void *context,
                                           int64_t ttl_ms,
                                           int64_t timeout_ms,
                                           pagepool_value **value);

// Stores a value for `ttl_ms` at most, or with no limit if that is negative. `stored`, which may be
// null, gets false for a value that is too large to keep. The key's old value is gone either way.
pagepool_status pagepool_cache_set(const pagepool_cache *cache,
                                   const void *key,
                                   size_t key_size,
                                   const void *value,
                                   size_t value_size,
                                   int64_t ttl_ms,
                                   bool *stored);

// As pagepool_cache_set(), but only if the key has no value.
pagepool_status pagepool_cache_add(const pagepool_cache *cache,
                                   const void *key,
                                   size_t key_size,
                                   const void *value,
                                   size_t value_size,
                                   int64_t ttl_ms,
                                   bool *stored);

// Removes the key's value. `was_there`, which may be null, gets whether it had one.
pagepool_status pagepool_cache_delete(const pagepool_cache *cache,
                                      const void *key,
                                      size_t key_size,
                                      bool *was_there);

// Removes every value.
pagepool_status pagepool_cache_clear(const pagepool_cache *cache);

// Gives the cache's counters.
pagepool_status pagepool_cache_count(const pagepool_cache *cache,
                                     pagepool_cache_counters *counters);

// The value's bytes, which last until it is freed; null for null.
const void *pagepool_value_data(const pagepool_value *value);

// How many bytes the value has; zero for null.
size_t pagepool_value_size(const pagepool_value *value);

// For a pagepool_load_value function: adds bytes to the value that it is making.
pagepool_status pagepool_value_append(pagepool_value *value, const void *more, size_t size);

// Frees a copy of a value.
void pagepool_value_free(pagepool_value *value);

// Takes a share latch on a page.
pagepool_status pagepool_read(const pagepool_relation *relation,
                              uint32_t block,
                              pagepool_page *page);

// Releases the latch. It does nothing after a read that failed, or a second time.
void pagepool_release(pagepool_page *page);

// Pins a page.
pagepool_status pagepool_pin_page(const pagepool_relation *relation,
                                  uint32_t block,
                                  pagepool_pin **pin);

// Ends the pin.
void pagepool_unpin(pagepool_pin *pin);

// Opens the relation `name` in the data directory. With `create` it is made empty if there is none.
pagepool_status pagepool_open(const pagepool_backend *backend,
                              const char *name,
                              bool create,
                              pagepool_relation **relation);

// Opens an existing file, anywhere. Nothing else may change it while any backend has it open.
pagepool_status pagepool_open_path(const pagepool_backend *backend,
                                   const char *path,
                                   bool writable,
                                   pagepool_relation **relation);

// Opens a read-only relation of `length` bytes that has no file. On a miss `fill` makes a run of
// `run_pages` pages, once for all backends. `context` must last until the relation is closed.
pagepool_status pagepool_open_loader(const pagepool_backend *backend,
                                     const char *name,
                                     uint64_t length,
                                     uint32_t run_pages,
                                     pagepool_fill fill,
                                     void *context,
                                     pagepool_relation **relation);

// Ends the handle. The pages stay in the pool.
void pagepool_close(pagepool_relation *relation);

// Gives the length in bytes.
pagepool_status pagepool_length(const pagepool_relation *relation, uint64_t *length);

// Cuts the relation down to `length` bytes, or grows it with zeros that take no disk space yet.
pagepool_status pagepool_set_length(const pagepool_relation *relation, uint64_t length);

// Adds `pages` pages of zeros, with their disk space. `first_block`, which may be null, gets the
// number of the first.
pagepool_status pagepool_extend(const pagepool_relation *relation,
                                uint32_t pages,
                                uint32_t *first_block);

// Sets whether the relation survives power cuts, for all backends and later daemons. With `checksums`
// it is logged in any case, and its pages are checked too.
pagepool_status pagepool_set_logged(const pagepool_relation *relation,
                                    bool logged,
                                    bool checksums);

// Writes the relation's dirty pages and syncs its file.
pagepool_status pagepool_sync(const pagepool_relation *relation);

// Discards `count` pages of a loader from `first_block` on, so that they are made afresh.
pagepool_status pagepool_invalidate(const pagepool_relation *relation,
                                    uint32_t first_block,
                                    uint32_t count);

// Copies up to `size` bytes from `offset` on. `copied` is less only at the relation's end.
pagepool_status pagepool_read_at(const pagepool_relation *relation,
                                 uint64_t offset,
                                 void *bytes,
                                 size_t size,
                                 size_t *copied);

// Writes at `offset`, growing the relation if need be. Each page is committed on its own.
pagepool_status pagepool_write_at(const pagepool_relation *relation,
                                  uint64_t offset,
                                  const void *bytes,
                                  size_t size);

// The message of this thread's last failure, valid until its next one.
const char *pagepool_error(void);

// Whether this thread's last failure was that of pagepool_commit_durable() with a batch that is committed
// all the same, and only not known to be on disk. After any other failure of a commit it is rolled back.
bool pagepool_error_is_not_durable(void);

// Loads those of `count` blocks, in any order, that are not in the pool. The disk gets many requests
// at once. `loaded`, which may be null, gets how many pages that was.
pagepool_status pagepool_prefetch_blocks(const pagepool_relation *relation,
                                         const uint32_t *blocks,
                                         size_t count,
                                         uint32_t *loaded);

// Begins to read the blocks that `next` gives. At a page that is not in the pool, it asks for further
// blocks and loads them all at once. The relation and `context` must last until the stream is closed.
pagepool_status pagepool_stream_open(const pagepool_relation *relation,
                                     pagepool_next_block next,
                                     void *context,
                                     pagepool_stream **stream);

// Takes a share latch on the stream's next page, as `pagepool_read` does. At the end it succeeds with
// `page->data` null. `block` may be null. After an error the stream goes on with the next block.
pagepool_status pagepool_stream_next(pagepool_stream *stream,
                                     uint32_t *block,
                                     pagepool_page *page);

// Ends the stream. The pages that it gave stay latched until they are released.
void pagepool_stream_close(pagepool_stream *stream);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* PAGEPOOL_H */
