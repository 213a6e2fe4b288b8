/* Runs at the end of sqlite3_initialize(), and makes the extension in $PAGEPOOL_VFS the default VFS. */
#include <sqlite3.h>
#include <stdlib.h>

int load_pagepool(const char *unused)
{
    const char *library = getenv("PAGEPOOL_VFS");
    (void)unused;
    if (library == NULL)
        return SQLITE_OK;
    if (sqlite3_vfs_find("pagepool") == NULL) {
        sqlite3 *loader;
        if (sqlite3_open(":memory:", &loader) || sqlite3_enable_load_extension(loader, 1) ||
            sqlite3_load_extension(loader, library, NULL, NULL))
            abort();
        sqlite3_close(loader);
    }
    return sqlite3_vfs_register(sqlite3_vfs_find("pagepool"), 1);
}
