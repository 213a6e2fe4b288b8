/*
 * The work of `pagepool bench` with no buffer manager: the floors.
 *
 * Usage: kernel WORKLOAD PAGES FRAMES SECONDS FILE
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
    require(pread(fd, page, PAGE_BYTES, (off_t)block * PAGE_BYTES) == PAGE_BYTES, "pread a page");
    return use_page(workload, page, word);
}

INLINE uint64_t by_read(enum workload workload, uint32_t block, uint32_t word)
{
    static char *piece;
    const ssize_t piece_bytes = PAGES_PER_PIECE * PAGE_BYTES;
    if (block == 0)
        require(lseek(fd, 0, SEEK_SET) == 0, "rewind the file");
    if (block % PAGES_PER_PIECE == 0) {
        piece = take_frames(PAGES_PER_PIECE);
        require(read(fd, piece, piece_bytes) == piece_bytes, "read a whole piece");
    }
    return use_page(workload, piece + block % PAGES_PER_PIECE * PAGE_BYTES, word);
}

int main(int argc, char **argv)
{
    struct job job = parse_job(argc, argv);
    bool reads_file = job.workload == MISS || job.workload == SCAN;
    frames = reads_file ? job.frames : job.pages;
    if (job.workload == SCAN && frames < PAGES_PER_PIECE)
        frames = PAGES_PER_PIECE;
    memory = mmap(NULL, (size_t)frames * PAGE_BYTES, PROT_READ | PROT_WRITE,
                  MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(memory != MAP_FAILED, "map the memory");
    warm_up(in_memory, frames, frames);
    if (!reads_file) {
        puts(report(measure(in_memory, job.workload, job.pages, job.seconds), 0));
        return 0;
    }

    fd = open(job.file, O_RDONLY);
    require(fd >= 0, job.file);
    struct timing timing = job.workload == MISS ? iterate(by_pread, MISS, job.pages, job.seconds)
                                                : iterate(by_read, SCAN, job.pages, job.seconds);
    puts(report(timing, timing.operations));
    return 0;
}
