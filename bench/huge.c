/*
 * Preloaded into every peer, to give its shared memory huge pages in the way that a pagepool
 * segment gets them: an aligned address and MADV_COLLAPSE. This needs no reserved pages.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Not every C library names this advice. */
enum { POPULATE_WRITE = 23, COLLAPSE = 25 };

static const size_t HUGE_PAGE = 2 << 20;

static void *map(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    return (void *)syscall(SYS_mmap, address, length, protection, flags, fd, offset);
}

void *mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    if (address != NULL || length < HUGE_PAGE || !(flags & MAP_SHARED) || !(protection & PROT_WRITE))
        return map(address, length, protection, flags, fd, offset);

    void *room = map(NULL, length + HUGE_PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED)
        return MAP_FAILED;
    void *aligned = (void *)(((uintptr_t)room + HUGE_PAGE - 1) & ~(HUGE_PAGE - 1));
    void *memory = map(aligned, length, protection, flags | MAP_FIXED, fd, offset);
    if (memory == MAP_FAILED)
        return MAP_FAILED;
    /* Berkeley DB maps the whole of its cache's file first, and grows the file later. */
    if (!(flags & MAP_ANONYMOUS))
        posix_fallocate(fd, offset, length);
    /* The kernel collapses no empty range. Each peer reports whether it got huge pages. */
    for (size_t at = 0; at + HUGE_PAGE <= length; at += HUGE_PAGE) {
        madvise((char *)memory + at, 1, POPULATE_WRITE);
        madvise((char *)memory + at, HUGE_PAGE, COLLAPSE);
    }
    return memory;
}

void *mmap64(void *, size_t, int, int, int, off64_t) __attribute__((alias("mmap")));
