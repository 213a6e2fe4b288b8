/*
 * Usage: durable pagepool|sqlite|lmdb DIRECTORY PROCESSES SECONDS
 * Prints how many durable commits a second the processes make together. Each commit overwrites one of
 * ROWS values of 100 bytes, chosen at random. With 0 processes it stores the values first.
 */
#include <lmdb.h>
#include <pagepool.h>
#include <sqlite3.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { ROWS = 10000, VALUE_BYTES = 100, PAGE_BYTES = 8192, PER_PAGE = PAGE_BYTES / VALUE_BYTES };

#define NEED(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), exit(1)))

static char value[VALUE_BYTES];

struct side {
    const char *name;
    void (*open)(void);
    /* Stores `value` in the rows from `first` up to `end`, durably. */
    void (*commit)(unsigned first, unsigned end);
};

static pagepool_backend *backend;
static pagepool_relation *relation;

static void open_pagepool(void)
{
    NEED(!pagepool_connect(".", &backend) && !pagepool_open(backend, "rows", true, &relation));
    NEED(!pagepool_set_logged(relation, true, false));
    NEED(!pagepool_set_length(relation, (ROWS / PER_PAGE + 1) * PAGE_BYTES));
}

static void commit_pagepool(unsigned first, unsigned end)
{
    pagepool_batch *batch;
    uint8_t *bytes;
    /* All the rows would be too many pages for one batch. */
    for (; first < end; first++) {
        NEED(!pagepool_begin(backend, &batch));
        NEED(!pagepool_batch_write(batch, relation, first / PER_PAGE, first % PER_PAGE * VALUE_BYTES,
                                   VALUE_BYTES, &bytes));
        memcpy(bytes, value, VALUE_BYTES);
        NEED(!(first + 1 < end ? pagepool_commit : pagepool_commit_durable)(batch));
    }
}

static sqlite3 *database;
static sqlite3_stmt *upsert;

static void open_sqlite(void)
{
    NEED(!sqlite3_open("rows.db", &database) && !sqlite3_busy_timeout(database, 60000));
    NEED(!sqlite3_exec(database,
                       "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                       "CREATE TABLE IF NOT EXISTS rows (id INTEGER PRIMARY KEY, value BLOB)",
                       NULL, NULL, NULL));
    NEED(!sqlite3_prepare_v2(database,
                             "INSERT INTO rows VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2", -1,
                             &upsert, NULL));
}

static void commit_sqlite(unsigned first, unsigned end)
{
    int is_many = end - first > 1;
    NEED(!is_many || !sqlite3_exec(database, "BEGIN", NULL, NULL, NULL));
    for (; first < end; first++) {
        sqlite3_bind_int(upsert, 1, first);
        sqlite3_bind_blob(upsert, 2, value, VALUE_BYTES, SQLITE_STATIC);
        NEED(sqlite3_step(upsert) == SQLITE_DONE && !sqlite3_reset(upsert));
    }
    NEED(!is_many || !sqlite3_exec(database, "COMMIT", NULL, NULL, NULL));
}

static MDB_env *environment;

static void open_lmdb(void)
{
    NEED(!mdb_env_create(&environment) && !mdb_env_set_mapsize(environment, 1 << 30));
    NEED(!mdb_env_open(environment, "rows.mdb", MDB_NOSUBDIR, 0600));
}

static void commit_lmdb(unsigned first, unsigned end)
{
    MDB_txn *transaction;
    MDB_dbi rows;
    NEED(!mdb_txn_begin(environment, NULL, 0, &transaction));
    NEED(!mdb_dbi_open(transaction, NULL, MDB_INTEGERKEY, &rows));
    for (; first < end; first++)
        NEED(!mdb_put(transaction, rows, &(MDB_val){sizeof first, &first}, &(MDB_val){VALUE_BYTES, value}, 0));
    NEED(!mdb_txn_commit(transaction));
}

static const struct side SIDES[] = {{"pagepool", open_pagepool, commit_pagepool},
                                    {"sqlite", open_sqlite, commit_sqlite},
                                    {"lmdb", open_lmdb, commit_lmdb}};

struct tally {
    atomic_int started, is_over;
    atomic_long commits;
};

static void work(const struct side *side, struct tally *tally)
{
    srandom(getpid());
    side->open();
    for (tally->started++; !tally->is_over; tally->commits++) {
        unsigned row = random() % ROWS;
        for (int byte = 0; byte < VALUE_BYTES; byte++)
            value[byte] = random();
        side->commit(row, row + 1);
    }
    exit(0);
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments)
{
    const struct side *side = SIDES;
    NEED(count == 5 && chdir(arguments[2]) == 0);
    while (strcmp(side->name, arguments[1]) != 0)
        NEED(++side < SIDES + sizeof SIDES / sizeof *SIDES);
    int processes = atoi(arguments[3]), status;
    if (processes == 0) {
        memset(value, 1, VALUE_BYTES);
        side->open();
        side->commit(0, ROWS);
        return puts("0") < 0;
    }
    struct tally *tally = mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    NEED(tally != MAP_FAILED);
    /* Should this process be killed, the others end by themselves. */
    for (int process = 0; process < processes; process++) {
        if (fork() == 0)
            alarm(60), work(side, tally);
    }
    while (tally->started < processes)
        NEED(usleep(1000) == 0 && waitpid(-1, NULL, WNOHANG) == 0);
    /* As long again first, in which SQLite's log grows to its working size. */
    usleep(atof(arguments[4]) * 1e6);
    double began = now();
    long before = tally->commits;
    usleep(atof(arguments[4]) * 1e6);
    double rate = (tally->commits - before) / (now() - began);
    tally->is_over = 1;
    while (wait(&status) > 0)
        NEED(status == 0);
    return printf("%f\n", rate) < 0;
}
