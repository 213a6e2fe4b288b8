/* Preloaded, it names on standard error each file that is synced. */
#include <libgen.h>
#include <stdio.h>
#include <unistd.h>

int fsync(int fd)
{
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0)
        return -1;
    fprintf(stderr, "%s\n", basename(path));
    return 0;
}

int fdatasync(int fd)
{
    return fsync(fd);
}
