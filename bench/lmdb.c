/*
 * The benchmark's reads on LMDB: a page is the value of an integer key, in one long read transaction.
 *
 * Usage: lmdb PAGES FRAMES RELATIONS FILE, of which only PAGES is used
 * The database is made in the current directory; the caller removes it.
 */
#include <lmdb.h>

#include "job.h"

static MDB_txn *transaction;
static MDB_dbi database;

static void check(int error)
{
    if (error != 0) {
        fprintf(stderr, "lmdb: %s\n", mdb_strerror(error));
        exit(1);
    }
}

INLINE uint64_t get(enum workload workload, uint32_t block, uint32_t word)
{
    MDB_val key = {sizeof block, &block}, value;
    check(mdb_get(transaction, database, &key, &value));
    return use_page(workload, value.mv_data, word);
}

int main(int argc, char **argv)
{
    struct sizes sizes = parse_job(argc, argv).sizes;
    MDB_env *env;
    check(mdb_env_create(&env));
    /* With its header, a value takes one more of LMDB's pages. */
    check(mdb_env_set_mapsize(env, (size_t)sizes.pages * (PAGE_BYTES + 4096 + 64) + (4 << 20)));
    check(mdb_env_open(env, ".", MDB_WRITEMAP | MDB_NOSYNC, 0600));
    check(mdb_txn_begin(env, NULL, 0, &transaction));
    check(mdb_dbi_open(transaction, NULL, MDB_INTEGERKEY, &database));
    for (uint32_t block = 0; block < sizes.pages; block++) {
        MDB_val key = {sizeof block, &block}, value = {PAGE_BYTES, NULL};
        check(mdb_put(transaction, database, &key, &value, MDB_APPEND | MDB_RESERVE));
    }
    check(mdb_txn_commit(transaction));
    check(mdb_txn_begin(env, NULL, MDB_RDONLY, &transaction));
    load(get, sizes);
    return serve(get, sizes, NULL);
}
