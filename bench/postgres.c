/*
 * The work of `pagepool bench` on PostgreSQL's buffer manager, as the SQL function
 * bench(relation regclass, workload text, pages int, frames int, seconds float8) returns text.
 *
 * It treats pages as plain bytes, so it is for a throwaway cluster only.
 */
#include "postgres.h"

#include "access/relation.h"
#include "executor/instrument.h"
#include "fmgr.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"

#include "work.h"

PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(bench);

static Relation relation;

INLINE uint64_t operate(enum workload workload, uint32_t block, uint32_t word)
{
    Buffer buffer = ReadBuffer(relation, block);
    LockBuffer(buffer, writes(workload) ? BUFFER_LOCK_EXCLUSIVE : BUFFER_LOCK_SHARE);
    uint64_t value = use_page(workload, BufferGetPage(buffer), word);
    if (writes(workload))
        MarkBufferDirty(buffer);
    UnlockReleaseBuffer(buffer);
    return value;
}

Datum bench(PG_FUNCTION_ARGS)
{
    enum workload workload = workload_named(text_to_cstring(PG_GETARG_TEXT_PP(1)));
    uint32_t pages = PG_GETARG_INT32(2), frames = PG_GETARG_INT32(3);
    if (workload == UNKNOWN)
        elog(ERROR, "unknown workload");
    relation = relation_open(PG_GETARG_OID(0), AccessShareLock);

    warm_up(operate, pages, frames);
    int64 hits_before = pgBufferUsage.shared_blks_hit;
    struct timing timing = measure(operate, workload, pages, PG_GETARG_FLOAT8(4));
    uint64_t misses = timing.operations - (pgBufferUsage.shared_blks_hit - hits_before);

    /* The buffers outlive this call, and dependent reads need zeros in them. */
    if (writes(workload))
        for (uint32_t block = 0; block < pages; block++)
            operate(WHOLE_PAGE, block, 0);
    relation_close(relation, AccessShareLock);
    PG_RETURN_TEXT_P(cstring_to_text(report(timing, misses)));
}
