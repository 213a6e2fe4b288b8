/*
 * Usage: transfers DIRECTORY PAGES plain|durable SECONDS COMMAND...
 * Four processes move amounts between two logged relations of PAGES pages each. It prints their transfers a
 * second during SECONDS alone, their transfers a second while COMMAND runs, and the seconds that it took.
 */
#include <pagepool.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { TELLERS = 4, PAGE_BYTES = 8192 };

#define NEED(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "failed: %s: %s\n", #condition, pagepool_error()), exit(1)))

static struct {
    atomic_int started, is_over;
    atomic_long transfers;
} *tally;

static void transfer(const char *directory, unsigned pages, bool is_durable)
{
    pagepool_backend *backend;
    pagepool_relation *banks[2];
    NEED(!pagepool_connect(directory, &backend));
    NEED(!pagepool_open(backend, "north", false, banks) && !pagepool_open(backend, "south", false, banks + 1));
    srandom(getpid());
    for (tally->started++; !tally->is_over; tally->transfers++) {
        pagepool_batch *batch;
        int64_t amount = random() % 1000, balance;
        NEED(!pagepool_begin(backend, &batch));
        for (int bank = 0; bank < 2; bank++, amount = -amount) {
            uint8_t *bytes;
            size_t account = random() % (PAGE_BYTES / sizeof balance) * sizeof balance;
            NEED(!pagepool_batch_write(batch, banks[bank], random() % pages, account, sizeof balance, &bytes));
            memcpy(&balance, bytes, sizeof balance);
            balance += amount;
            memcpy(bytes, &balance, sizeof balance);
        }
        NEED(!(is_durable ? pagepool_commit_durable : pagepool_commit)(batch));
    }
    exit(0);
}

/* It ends with this process. */
static pid_t fork_child(void)
{
    pid_t child = fork();
    NEED(child > 0 || (child == 0 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0));
    return child;
}

struct reading {
    double time;
    long transfers;
};

static struct reading take_reading(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (struct reading){time.tv_sec + time.tv_nsec / 1e9, tally->transfers};
}

static double rate(struct reading from, struct reading to)
{
    return (to.transfers - from.transfers) / (to.time - from.time);
}

int main(int count, char **arguments)
{
    int status;
    tally = mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    NEED(count > 5 && tally != MAP_FAILED);
    for (int teller = 0; teller < TELLERS; teller++) {
        if (fork_child() == 0)
            transfer(arguments[1], atoi(arguments[2]), strcmp(arguments[3], "durable") == 0);
    }
    while (tally->started < TELLERS)
        NEED(usleep(1000) == 0 && waitpid(-1, NULL, WNOHANG) == 0);
    /* Half as long first, in which each process maps the pages. */
    usleep(atof(arguments[4]) * 0.5e6);
    struct reading first = take_reading();
    usleep(atof(arguments[4]) * 1e6);
    struct reading second = take_reading();
    pid_t command = fork_child();
    if (command == 0)
        NEED(dup2(STDERR_FILENO, STDOUT_FILENO) >= 0 && execv(arguments[5], arguments + 5) == 0);
    NEED(waitpid(command, &status, 0) == command && status == 0);
    struct reading third = take_reading();
    tally->is_over = 1;
    while (wait(&status) > 0)
        NEED(status == 0);
    return printf("%f %f %f\n", rate(first, second), rate(second, third), third.time - second.time) < 0;
}
