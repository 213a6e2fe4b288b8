/*
 * The benchmark's work on PostgreSQL's buffer manager, as the SQL function
 * bench(relations regclass[], workload text, pages int, frames int, seconds float8) returns text.
 *
 * It treats pages as plain bytes, so it is for a throwaway cluster only.
 */
#include "postgres.h"

#include "access/relation.h"
#include "executor/instrument.h"
#include "fmgr.h"
#include "storage/bufmgr.h"
#include "utils/array.h"
#include "utils/builtins.h"

#include "work.h"

PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(bench);

static Relation relations[RELATIONS];

INLINE uint64_t operate(enum workload workload, uint32_t block, uint32_t word)
{
    static Buffer held = InvalidBuffer;
    Relation relation = relations[relation_of(workload, &block)];
    Buffer buffer = InvalidBuffer;
    uint64_t value = 0;
    if (workload != LET_GO) {
        buffer = ReadBuffer(relation, block);
        LockBuffer(buffer, writes(workload) ? BUFFER_LOCK_EXCLUSIVE : BUFFER_LOCK_SHARE);
        value = use_page(workload, BufferGetPage(buffer), word);
        if (writes(workload))
            MarkBufferDirty(buffer);
    }
    if (workload == COUPLED || workload == LET_GO) {
        Buffer previous = held;
        held = buffer;
        if ((buffer = previous) == InvalidBuffer)
            return value;
    }
    UnlockReleaseBuffer(buffer);
    return value;
}

static uint64_t take_misses(void)
{
    static int64 counted;
    int64 misses = pgBufferUsage.shared_blks_read - counted;
    counted += misses;
    return misses;
}

Datum bench(PG_FUNCTION_ARGS)
{
    static bool is_loaded;
    ArrayType *tables = PG_GETARG_ARRAYTYPE_P(0);
    enum workload workload = workload_named(text_to_cstring(PG_GETARG_TEXT_PP(1)));
    struct sizes sizes = {PG_GETARG_INT32(2), PG_GETARG_INT32(3), ARR_DIMS(tables)[0]};
    if (workload == UNKNOWN || sizes.relations > RELATIONS)
        elog(ERROR, "unknown workload, or too many relations");
    for (uint32_t number = 0; number < sizes.relations; number++)
        relations[number] = relation_open(((Oid *)ARR_DATA_PTR(tables))[number], AccessShareLock);
    if (!is_loaded)
        load(operate, sizes);
    is_loaded = true;
    const char *json = run_slice(operate, workload, sizes, PG_GETARG_FLOAT8(4), take_misses);
    for (uint32_t number = 0; number < sizes.relations; number++)
        relation_close(relations[number], AccessShareLock);
    PG_RETURN_TEXT_P(cstring_to_text(json));
}
