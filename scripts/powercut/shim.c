/* Preloaded into the daemon. It records every change to the files directly inside POWERCUT_DIR,
 * and every sync, in POWERCUT_LOG, and kills the process in place of event number POWERCUT_AT.
 * disk.py then works out what a disk could hold. Syncs of files whose name contains
 * POWERCUT_IGNORE are left out of the record, as if syncing were turned off; "/" matches all.
 *
 * A record is five 64-bit numbers (kind, inode, offset, and the sizes of two texts) and the texts.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { CREATE, WRITE, TRUNCATE, SYNC, SYNC_DIRECTORY, RENAME, UNLINK };

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
static const char *directory, *ignored;
static long events_left;
static int log_fd;

__attribute__((constructor)) static void start(void) {
    directory = getenv("POWERCUT_DIR");
    if (!directory) return;
    ignored = getenv("POWERCUT_IGNORE");
    events_left = atol(getenv("POWERCUT_AT"));
    log_fd = syscall(SYS_openat, AT_FDCWD, getenv("POWERCUT_LOG"),
                     O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
}

/* The file's name, "" for the directory itself, or NULL for anything that is not watched.
 * SQLite maps its -shm file into memory, and rebuilds it after a crash. */
static const char *watched(const char *path) {
    size_t size = directory ? strlen(directory) : 0;
    if (!size || strncmp(path, directory, size)) return NULL;
    if (!path[size]) return "";
    const char *name = path + size + 1;
    return path[size] == '/' && !strstr(name, "-shm") ? name : NULL;
}

static const char *watched_fd(int fd, char *path) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t size = readlink(link, path, PATH_MAX - 1);
    path[size < 0 ? 0 : size] = 0;
    return watched(path);
}

/* Events take turns, so that the record has them in the order in which they happened. */
static void begin(void) {
    pthread_mutex_lock(&turn);
    if (--events_left == 0) {
        kill(getpid(), SIGKILL);
        for (;;) pause();
    }
}

static void end(int happened, int kind, int fd, int64_t offset, const void *first,
                size_t first_size, const char *second) {
    struct stat status = {0};
    if (happened) {
        if (fd >= 0) fstat(fd, &status);
        int64_t head[] = {kind, status.st_ino, offset, first_size, strlen(second)};
        struct iovec parts[] = {
            {head, sizeof head}, {(void *)first, first_size}, {(void *)second, strlen(second)}};
        syscall(SYS_writev, log_fd, parts, 3);
    }
    pthread_mutex_unlock(&turn);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & (O_CREAT | O_TMPFILE) ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    const char *name = watched(path);
    if (!name || !(flags & O_CREAT) || !access(path, F_OK)) return REAL(open64)(path, flags, mode);
    begin();
    int fd = REAL(open64)(path, flags, mode);
    end(fd >= 0, CREATE, fd, 0, name, strlen(name), "");
    return fd;
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t offset) {
    char path[PATH_MAX];
    if (!watched_fd(fd, path)) return REAL(pwrite64)(fd, data, size, offset);
    begin();
    ssize_t done = REAL(pwrite64)(fd, data, size, offset);
    end(done > 0, WRITE, fd, offset, data, done, "");
    return done;
}

ssize_t write(int fd, const void *data, size_t size) {
    char path[PATH_MAX];
    if (!watched_fd(fd, path)) return REAL(write)(fd, data, size);
    begin();
    ssize_t done = REAL(write)(fd, data, size);
    end(done > 0, WRITE, fd, lseek(fd, 0, SEEK_CUR) - done, data, done, "");
    return done;
}

int ftruncate64(int fd, off64_t size) {
    char path[PATH_MAX];
    if (!watched_fd(fd, path)) return REAL(ftruncate64)(fd, size);
    begin();
    int failed = REAL(ftruncate64)(fd, size);
    end(!failed, TRUNCATE, fd, size, "", 0, "");
    return failed;
}

/* The record decides what survives, so the real disk need not be made to wait. */
int fsync(int fd) {
    char path[PATH_MAX];
    const char *name = watched_fd(fd, path);
    struct stat status;
    if (!name || (*name && !fstat(fd, &status) && S_ISDIR(status.st_mode))) return REAL(fsync)(fd);
    begin();
    end(!(ignored && strstr(path + strlen(directory), ignored)), *name ? SYNC : SYNC_DIRECTORY, fd,
        0, "", 0, "");
    return 0;
}

int fdatasync(int fd) { return fsync(fd); }

int rename(const char *from, const char *to) {
    const char *old = watched(from), *new = watched(to);
    if (!old || !new) return REAL(rename)(from, to);
    begin();
    int failed = REAL(rename)(from, to);
    end(!failed, RENAME, -1, 0, old, strlen(old), new);
    return failed;
}

int unlink(const char *path) {
    const char *name = watched(path);
    if (!name) return REAL(unlink)(path);
    begin();
    int failed = REAL(unlink)(path);
    end(!failed, UNLINK, -1, 0, name, strlen(name), "");
    return failed;
}
