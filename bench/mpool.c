/*
 * The work of `pagepool bench` on Berkeley DB's memory pool.
 *
 * Usage: mpool WORKLOAD PAGES FRAMES SECONDS FILE
 * The environment is made in the current directory; the caller removes it. FILE is never written.
 *
 * The environment is one that several processes can share, as a pagepool segment is. It has no
 * locking, logging or transactions, and its handles are not free-threaded.
 */
#include <db.h>

#include "job.h"

static DB_MPOOLFILE *relation;

static void check(int error, const char *action)
{
    if (error != 0) {
        fprintf(stderr, "mpool: could not %s: %s\n", action, db_strerror(error));
        exit(1);
    }
}

static DB_ENV *open_environment(struct job job)
{
    /* Berkeley DB itself adds a quarter to a cache under 500 MB, for its headers and hash table. */
    uint64_t cache = (uint64_t)job.frames * PAGE_BYTES;
    cache = job.frames == job.pages ? cache * 5 / 4 + (1 << 20) : cache * 5 / 6;
    DB_ENV *env;
    check(db_env_create(&env, 0), "create the environment");
    check(env->set_cachesize(env, cache >> 30, cache & ((1 << 30) - 1), 1), "size the cache");
    check(env->set_mp_pagesize(env, PAGE_BYTES), "set the page size");
    /* A bucket for each frame, where the default chains several. */
    check(env->set_mp_tablesize(env, job.frames), "size the hash table");
    check(env->open(env, ".", DB_CREATE | DB_INIT_MPOOL, 0600), "open the environment");
    return env;
}

INLINE uint64_t operate(enum workload workload, uint32_t block, uint32_t word)
{
    char *page;
    uint32_t flags = writes(workload) ? DB_MPOOL_DIRTY : 0;
    check(relation->get(relation, &block, NULL, flags, &page), "get a page");
    uint64_t value = use_page(workload, page, word);
    check(relation->put(relation, page, DB_PRIORITY_UNCHANGED, 0), "put a page");
    return value;
}

/* The misses since the last call. */
static uint64_t take_misses(DB_ENV *env)
{
    DB_MPOOL_STAT *stats;
    check(env->memp_stat(env, &stats, NULL, DB_STAT_CLEAR), "read the statistics");
    uint64_t misses = stats->st_cache_miss;
    free(stats);
    return misses;
}

int main(int argc, char **argv)
{
    struct job job = parse_job(argc, argv);
    DB_ENV *env = open_environment(job);
    check(env->memp_fcreate(env, &relation, 0), "create the file handle");
    uint32_t flags = DB_NOMMAP | (writes(job.workload) ? 0 : DB_RDONLY);
    check(relation->open(relation, job.file, flags, 0600, PAGE_BYTES), "open the relation");

    warm_up(operate, job.pages, job.frames);
    if (take_misses(env) < job.frames) {
        fprintf(stderr, "mpool: the warm-up's misses were not counted, so hits cannot be verified\n");
        return 1;
    }
    struct timing timing = measure(operate, job.workload, job.pages, job.seconds);
    puts(report(timing, take_misses(env)));
    /* Closing would write the dirty pages. */
    return 0;
}
