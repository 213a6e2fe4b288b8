/*
 * The work of `pagepool bench hit`, on Berkeley DB's memory pool: get a uniformly random page,
 * read 8 bytes at a random offset, put the page.
 *
 * Usage: mpool DIR PAGES SECONDS
 * DIR is an empty directory for the environment; the caller removes it.
 *
 * The environment is one that several processes can share, as a pagepool segment is. It has no
 * locking, logging or transactions, and its handles are not free-threaded.
 */
#include <db.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { PAGE_BYTES = 8192, MAX_PAGES = 1 << 24, OPERATIONS_PER_CLOCK_READ = 4096 };

static const char RELATION[] = "relation";

/* Takes the sum of all that was read, so that no read can be left out. */
static volatile uint64_t sink;

static void check(int error, const char *action)
{
    if (error != 0) {
        fprintf(stderr, "mpool: could not %s: %s\n", action, db_strerror(error));
        exit(1);
    }
}

/* wyrand, as in cli/src/random.rs. */
static inline uint64_t draw(uint64_t *state)
{
    *state += 0xa0761d6478bd642f;
    unsigned __int128 product = (unsigned __int128)*state * (*state ^ 0xe7037ed1a0b428db);
    return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static DB_ENV *open_environment(uint32_t pages)
{
    /* A quarter more than the pages, for buffer headers and the hash table. */
    uint64_t cache = (uint64_t)pages * PAGE_BYTES * 5 / 4 + (1 << 20);
    DB_ENV *env;
    check(db_env_create(&env, 0), "create the environment");
    check(env->set_cachesize(env, cache >> 30, cache & ((1 << 30) - 1), 1), "size the cache");
    check(env->set_mp_pagesize(env, PAGE_BYTES), "set the page size");
    /* A bucket for each page, where the default chains several. */
    check(env->set_mp_tablesize(env, pages), "size the hash table");
    check(env->open(env, ".", DB_CREATE | DB_INIT_MPOOL, 0600), "open the environment");
    return env;
}

static DB_MPOOLFILE *open_relation(DB_ENV *env, uint32_t pages)
{
    int fd = open(RELATION, O_CREAT | O_EXCL | O_WRONLY, 0600);
    if (fd < 0 || ftruncate(fd, (off_t)pages * PAGE_BYTES) != 0 || close(fd) != 0)
        check(errno, "create the relation");
    DB_MPOOLFILE *file;
    check(env->memp_fcreate(env, &file, 0), "create the file handle");
    check(file->open(file, RELATION, DB_NOMMAP, 0600, PAGE_BYTES), "open the relation");
    return file;
}

static inline uint64_t read_word(DB_MPOOLFILE *file, db_pgno_t block, size_t word)
{
    char *page;
    uint64_t value;
    check(file->get(file, &block, NULL, 0, &page), "get a page");
    memcpy(&value, page + word * sizeof value, sizeof value);
    check(file->put(file, page, DB_PRIORITY_UNCHANGED, 0), "put a page");
    return value;
}

/* The misses since the last call. */
static uintmax_t take_misses(DB_ENV *env)
{
    DB_MPOOL_STAT *stats;
    check(env->memp_stat(env, &stats, NULL, DB_STAT_CLEAR), "read the statistics");
    uintmax_t misses = stats->st_cache_miss;
    free(stats);
    return misses;
}

int main(int argc, char **argv)
{
    long pages = argc == 4 ? atol(argv[2]) : 0;
    double seconds = argc == 4 ? atof(argv[3]) : 0;
    if (pages < 1 || pages > MAX_PAGES || !(seconds > 0)) {
        fprintf(stderr, "usage: mpool DIR PAGES SECONDS, with 1 to %d pages\n", MAX_PAGES);
        return 2;
    }
    check(chdir(argv[1]) == 0 ? 0 : errno, "enter the directory");
    DB_ENV *env = open_environment(pages);
    DB_MPOOLFILE *file = open_relation(env, pages);

    for (long block = 0; block < pages; block++)
        sink += read_word(file, block, 0);
    if (take_misses(env) != (uintmax_t)pages) {
        fprintf(stderr, "mpool: the warm-up's misses were not counted, so hits cannot be verified\n");
        return 1;
    }

    uint64_t state = 0, operations = 0;
    double started = now(), elapsed;
    do {
        uint64_t sum = 0;
        for (int i = 0; i < OPERATIONS_PER_CLOCK_READ; i++) {
            uint64_t bits = draw(&state);
            sum += read_word(file, ((bits >> 32) * pages) >> 32,
                             ((bits & 0xffffffff) * (PAGE_BYTES / sizeof sum)) >> 32);
        }
        sink += sum;
        operations += OPERATIONS_PER_CLOCK_READ;
        elapsed = now() - started;
    } while (elapsed < seconds);

    double hit_ratio = 1 - (double)take_misses(env) / operations;
    check(file->close(file, 0), "close the relation");
    check(env->close(env, 0), "close the environment");
    printf("{\n  \"ns_per_op\": %.3f,\n  \"hit_ratio\": %.17g\n}\n", elapsed * 1e9 / operations,
           hit_ratio);
    return 0;
}
