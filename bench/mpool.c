/*
 * The benchmark's work on Berkeley DB's memory pool.
 *
 * Usage: mpool PAGES FRAMES RELATIONS FILE
 * The environment is made in the current directory; the caller removes it. FILE is read through
 * a smaller pool, and never written. Where all pages fit, the relations are new files of zeros.
 *
 * The environment is one that several processes can share, as a pagepool segment is. It has no
 * locking, logging or transactions, and its handles are not free-threaded.
 */
#include <db.h>
#include <fcntl.h>
#include <unistd.h>

#include "job.h"

static DB_ENV *env;
static DB_MPOOLFILE *relations[RELATIONS];

static void check(int error, const char *action)
{
    if (error != 0) {
        fprintf(stderr, "mpool: could not %s: %s\n", action, db_strerror(error));
        exit(1);
    }
}

static void open_environment(struct sizes job)
{
    /* Berkeley DB itself adds a quarter to a cache under 500 MB, for its headers and hash table. */
    uint64_t cache = (uint64_t)job.frames * PAGE_BYTES;
    cache = job.frames == job.pages ? cache * 5 / 4 + (1 << 20) : cache * 5 / 6;
    check(db_env_create(&env, 0), "create the environment");
    check(env->set_cachesize(env, cache >> 30, cache & ((1 << 30) - 1), 1), "size the cache");
    check(env->set_mp_pagesize(env, PAGE_BYTES), "set the page size");
    /* A bucket for each frame, where the default chains several. */
    check(env->set_mp_tablesize(env, job.frames), "size the hash table");
    check(env->open(env, ".", DB_CREATE | DB_INIT_MPOOL, 0600), "open the environment");
}

INLINE uint64_t operate(enum workload workload, uint32_t block, uint32_t word)
{
    static char *held;
    DB_MPOOLFILE *relation = relations[relation_of(workload, &block)];
    char *page = NULL;
    uint64_t value = 0;
    if (workload != LET_GO) {
        uint32_t flags = writes(workload) ? DB_MPOOL_DIRTY : 0;
        check(relation->get(relation, &block, NULL, flags, &page), "get a page");
        value = use_page(workload, page, word);
    }
    if (workload == COUPLED || workload == LET_GO) {
        char *previous = held;
        held = page;
        if ((page = previous) == NULL)
            return value;
    }
    check(relation->put(relation, page, DB_PRIORITY_UNCHANGED, 0), "put a page");
    return value;
}

/* The misses since the last call. */
static uint64_t take_misses(void)
{
    DB_MPOOL_STAT *stats;
    check(env->memp_stat(env, &stats, NULL, DB_STAT_CLEAR), "read the statistics");
    uint64_t misses = stats->st_cache_miss;
    free(stats);
    return misses;
}

static DB_MPOOLFILE *open_relation(struct job job, uint32_t number)
{
    char zeros[32];
    bool all_fit = job.sizes.frames == job.sizes.pages;
    if (all_fit) {
        snprintf(zeros, sizeof zeros, "zeros%u", number);
        off_t bytes = (off_t)job.sizes.pages / job.sizes.relations * PAGE_BYTES;
        check(ftruncate(open(zeros, O_RDWR | O_CREAT, 0600), bytes), "make a relation");
    }
    DB_MPOOLFILE *relation;
    check(env->memp_fcreate(env, &relation, 0), "create the file handle");
    uint32_t flags = DB_NOMMAP | (all_fit ? 0 : DB_RDONLY);
    check(relation->open(relation, all_fit ? zeros : job.file, flags, 0600, PAGE_BYTES),
          "open the relation");
    return relation;
}

int main(int argc, char **argv)
{
    struct job job = parse_job(argc, argv);
    open_environment(job.sizes);
    for (uint32_t number = 0; number < job.sizes.relations; number++)
        relations[number] = open_relation(job, number);
    load(operate, job.sizes);
    if (take_misses() < job.sizes.frames) {
        fprintf(stderr, "mpool: the first misses were not counted, so hits cannot be verified\n");
        return 1;
    }
    /* Closing would write the dirty pages. */
    return serve(operate, job.sizes, take_misses);
}
