/*
 * The benchmark's work with no buffer manager: the floors.
 *
 * Usage: kernel PAGES FRAMES RELATIONS FILE
 *   miss    `pread` of each page of FILE into the next of FRAMES buffers
 *   scan    `read` of FILE in 256 kB pieces, into the next piece of FRAMES buffers
 *   others  loads and stores in shared memory from `mmap`; FILE is not used
 */
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "job.h"

enum { PAGES_PER_PIECE = 32 };

static char *memory;
static uint32_t frames, next_frame;
static uint64_t reads;
static int fd;

static void require(bool success, const char *action)
{
    if (!success) {
        perror(action);
        exit(1);
    }
}

INLINE char *take_frames(uint32_t count)
{
    if (next_frame + count > frames)
        next_frame = 0;
    next_frame += count;
    return memory + (size_t)(next_frame - count) * PAGE_BYTES;
}

INLINE uint64_t in_memory(enum workload workload, uint32_t block, uint32_t word)
{
    return use_page(workload, memory + (size_t)block * PAGE_BYTES, word);
}

INLINE uint64_t by_pread(enum workload workload, uint32_t block, uint32_t word)
{
    char *page = take_frames(1);
    reads++;
    require(pread(fd, page, PAGE_BYTES, (off_t)block * PAGE_BYTES) == PAGE_BYTES, "pread a page");
    return use_page(workload, page, word);
}

INLINE uint64_t by_read(enum workload workload, uint32_t block, uint32_t word)
{
    static char *piece;
    const ssize_t piece_bytes = PAGES_PER_PIECE * PAGE_BYTES;
    reads++;
    if (block == 0)
        require(lseek(fd, 0, SEEK_SET) == 0, "rewind the file");
    if (block % PAGES_PER_PIECE == 0) {
        piece = take_frames(PAGES_PER_PIECE);
        require(read(fd, piece, piece_bytes) == piece_bytes, "read a whole piece");
    }
    return use_page(workload, piece + block % PAGES_PER_PIECE * PAGE_BYTES, word);
}

INLINE uint64_t from_file(enum workload workload, uint32_t block, uint32_t word)
{
    return (workload == SCAN ? by_read : by_pread)(workload, block, word);
}

static uint64_t take_reads(void)
{
    uint64_t count = reads;
    reads = 0;
    return count;
}

int main(int argc, char **argv)
{
    struct job job = parse_job(argc, argv);
    frames = job.sizes.frames;
    memory = mmap(NULL, (size_t)frames * PAGE_BYTES, PROT_READ | PROT_WRITE,
                  MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(memory != MAP_FAILED, "map the memory");
    load(in_memory, (struct sizes){frames, frames, 1});
    if (frames == job.sizes.pages)
        return serve(in_memory, job.sizes, NULL);
    fd = open(job.file, O_RDONLY);
    require(fd >= 0 && frames >= PAGES_PER_PIECE, job.file);
    return serve(from_file, job.sizes, take_reads);
}
