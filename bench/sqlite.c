/*
 * Point queries (`hit`) and updates of one row (`write`) in SQLite, each a transaction of its own.
 *
 * Usage: sqlite ROWS ROWS 1 URI, where the database has a table t(k, v) of that many rows
 * It loads the extension $BENCH_EXTENSION, and runs $BENCH_PRAGMAS first.
 */
#include <sqlite3.h>

#define OPERATIONS_PER_CLOCK_READ 64
#include "job.h"

static sqlite3 *db;
static sqlite3_stmt *query, *update;

static void expect(int code, int wanted)
{
    if (code != wanted) {
        fprintf(stderr, "sqlite: %s\n", sqlite3_errmsg(db));
        exit(1);
    }
}

static uint64_t operate(enum workload workload, uint32_t row, uint32_t word)
{
    sqlite3_stmt *statement = writes(workload) ? update : query;
    sqlite3_bind_int(statement, 1, row);
    expect(sqlite3_step(statement), writes(workload) ? SQLITE_DONE : SQLITE_ROW);
    uint64_t value = writes(workload) ? word : *(const uint8_t *)sqlite3_column_blob(statement, 0);
    expect(sqlite3_reset(statement), SQLITE_OK);
    return value;
}

int main(int argc, char **argv)
{
    struct job job = parse_job(argc, argv);
    expect(sqlite3_open(":memory:", &db), SQLITE_OK);
    sqlite3_enable_load_extension(db, 1);
    expect(sqlite3_load_extension(db, getenv("BENCH_EXTENSION"), NULL, NULL), SQLITE_OK);
    expect(sqlite3_open_v2(job.file, &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_URI, NULL), SQLITE_OK);
    sqlite3_busy_timeout(db, 10000);
    expect(sqlite3_exec(db, getenv("BENCH_PRAGMAS"), NULL, NULL, NULL), SQLITE_OK);
    expect(sqlite3_prepare_v2(db, "SELECT v FROM t WHERE k = ?", -1, &query, NULL), SQLITE_OK);
    expect(sqlite3_prepare_v2(db, "UPDATE t SET v = randomblob(100) WHERE k = ?", -1, &update, NULL),
           SQLITE_OK);
    load(operate, job.sizes);
    return serve(operate, job.sizes, NULL);
}
