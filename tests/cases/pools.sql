-- A tour of the admin SQL. The café's orders get a pool of their own.
CREATE EXTENSION IF NOT EXISTS pg_bp_arc;
CREATE BUFFER POOL hot HANDLER arc_pool_handler SIZE '262144';
create buffer pool "Cold; ""one""" handler lru size '128kB'; /* a /* nested */ comment */
CREATE TABLE "café" (id int, price numeric(8, 2))
  WITH (buffer_pool = 'hot', overflow_buffer_pool = 'Cold; "one"');
ALTER BUFFER POOL hot SET SIZE '512kB';
ALTER BUFFER POOL hot SET HANDLER clock_classic_pool_handler;
ALTER BUFFER POOL hot RENAME TO warm;
SELECT bpname, bphandler::regproc, bpsize FROM pg_bufferpool WHERE bpname <> 'default' ORDER BY oid;
ALTER TABLE "café" RESET (overflow_buffer_pool);
SELECT relname, buffer_pool, overflow_buffer_pool FROM pg_relations;
SHOW page_size;
CHECKPOINT;
DROP TABLE "café";
DROP BUFFER POOL warm RESTRICT;
DROP BUFFER POOL IF EXISTS "Cold; ""one""" CASCADE;
