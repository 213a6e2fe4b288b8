/*
 * Usage: disk BACKING MOUNTPOINT MICROSECONDS
 * Serves BACKING as the FUSE file MOUNTPOINT/disk, one request at a time and each after a delay.
 * If RECORD is set, that file gets the offset, the size and the bytes of each write, and a size of
 * zero for each flush.
 */
#define FUSE_USE_VERSION 31
#include <errno.h>
#include <fuse.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static int backing, record = -1;
static useconds_t delay;

static int describe(const char *path, struct stat *facts, struct fuse_file_info *file)
{
    (void)file;
    if (fstat(backing, facts) != 0)
        return -errno;
    if (strcmp(path, "/") == 0)
        facts->st_mode = S_IFDIR | 0700;
    return 0;
}

/* The kernel must not answer from its own cache. */
static int open_uncached(const char *path, struct fuse_file_info *file)
{
    (void)path;
    file->direct_io = 1;
    return 0;
}

static void note(off_t offset, const char *bytes, size_t size)
{
    uint64_t header[] = {offset, size};
    struct iovec pieces[] = {{header, sizeof header}, {(char *)bytes, size}};
    if (record >= 0 && writev(record, pieces, 2) != (ssize_t)(sizeof header + size))
        abort();
}

static int note_flush(const char *path, int is_data_only, struct fuse_file_info *file)
{
    (void)path, (void)is_data_only, (void)file;
    note(0, NULL, 0);
    return 0;
}

static int after_delay(ssize_t result)
{
    int answer = result < 0 ? -errno : (int)result;
    usleep(delay);
    return answer;
}

static int read_slowly(const char *path, char *bytes, size_t size, off_t offset,
                       struct fuse_file_info *file)
{
    (void)path, (void)file;
    return after_delay(pread(backing, bytes, size, offset));
}

static int write_slowly(const char *path, const char *bytes, size_t size, off_t offset,
                        struct fuse_file_info *file)
{
    (void)path, (void)file;
    note(offset, bytes, size);
    return after_delay(pwrite(backing, bytes, size, offset));
}

int main(int count, char **arguments)
{
    if (count != 4 || (backing = open(arguments[1], O_RDWR)) < 0) {
        fprintf(stderr, "usage: disk BACKING MOUNTPOINT MICROSECONDS\n");
        return 2;
    }
    delay = atoi(arguments[3]);
    if (getenv("RECORD"))
        record = open(getenv("RECORD"), O_WRONLY | O_CREAT, 0600);
    struct fuse_operations operations = {.getattr = describe, .open = open_uncached,
        .read = read_slowly, .write = write_slowly, .fsync = note_flush};
    char *flags[] = {arguments[0], "-f", "-s", arguments[2]};
    return fuse_main(4, flags, &operations, NULL);
}
