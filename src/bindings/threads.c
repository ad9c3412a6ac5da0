/* Threads live for one call: none is left spinning beside BLAS, and a fork inherits nothing.
   The caller waits for the parts, not for the threads, which can be slow to wake and to end. */
#include "threads.h"

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define YIELDS_BEFORE_SLEEP 2000 /* about a millisecond, ten times the cost of waking a sleeper */

static void help(void *team);

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <process.h>
#include <windows.h>

typedef HANDLE event;

static int open_event(event *self) {
    *self = CreateEventW(NULL, TRUE, FALSE, NULL);
    return *self != NULL;
}

static void set_event(event *self) { SetEvent(*self); }
static void await_event(event *self) { WaitForSingleObject(*self, INFINITE); }
static void close_event(event *self) { CloseHandle(*self); }
static void yield(void) { SwitchToThread(); }
static int start_helper(void *team) { return _beginthread(help, 0, team) != (uintptr_t)-1; }

double monotonic_seconds(void) {
    LARGE_INTEGER ticks, rate;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&rate);
    return (double)ticks.QuadPart / (double)rate.QuadPart;
}

double physical_bytes(void) {
    MEMORYSTATUSEX status = {.dwLength = sizeof status};
    return GlobalMemoryStatusEx(&status) ? (double)status.ullAvailPhys : HUGE_VAL;
}
#else
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

typedef struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    int is_set;
} event;

static int open_event(event *self) {
    self->is_set = 0;
    return !pthread_mutex_init(&self->lock, NULL) && !pthread_cond_init(&self->changed, NULL);
}

static void set_event(event *self) {
    pthread_mutex_lock(&self->lock);
    self->is_set = 1;
    pthread_cond_signal(&self->changed);
    pthread_mutex_unlock(&self->lock);
}

static void await_event(event *self) {
    pthread_mutex_lock(&self->lock);
    while (!self->is_set) pthread_cond_wait(&self->changed, &self->lock);
    pthread_mutex_unlock(&self->lock);
}

static void close_event(event *self) {
    pthread_cond_destroy(&self->changed);
    pthread_mutex_destroy(&self->lock);
}

static void yield(void) { sched_yield(); }

static void *posix_help(void *team) {
    help(team);
    return NULL;
}

static int start_helper(void *team) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, posix_help, team) != 0) return 0;
    pthread_detach(thread);
    return 1;
}

double monotonic_seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

double physical_bytes(void) {
    long pages = sysconf(_SC_PHYS_PAGES);
    return pages > 0 ? (double)pages * sysconf(_SC_PAGESIZE) : HUGE_VAL;
}
#endif

void prefer_huge_pages(void *memory, size_t n_bytes) {
#ifdef MADV_HUGEPAGE
    const size_t page_bytes = 4096;
    const size_t min_bytes = 1 << 22; /* NumPy's threshold */
    size_t offset = -(uintptr_t)memory % page_bytes;
    if (n_bytes >= min_bytes) madvise((char *)memory + offset, n_bytes - offset, MADV_HUGEPAGE);
#endif
}

/* What the threads of one call share. It can outlive the call, so its last owner frees it. */
typedef struct {
    part_function function;
    void *context;
    int n_parts, n_threads;
    _Atomic int next_part, n_done, next_thread, n_owners;
    event finished;
} team;

static void leave(team *self) {
    if (--self->n_owners > 0) return;
    close_event(&self->finished);
    free(self);
}

/* Each thread starts two more, so that the caller need not start 63 before it begins to work. */
static void work(team *self, int thread) {
    for (int child = 2 * thread + 1; child <= 2 * thread + 2 && child < self->n_threads; child++) {
        self->n_owners++;
        if (self->next_part >= self->n_parts || !start_helper(self)) self->n_owners--;
    }
    for (int part = self->next_part++; part < self->n_parts; part = self->next_part++) {
        self->function(self->context, part, thread);
        if (++self->n_done == self->n_parts) set_event(&self->finished);
    }
}

static void help(void *argument) {
    team *self = argument;
    work(self, ++self->next_thread);
    leave(self);
}

void run_parts(part_function function, void *context, int n_parts, int n_threads) {
    team *self = n_threads > 1 ? malloc(sizeof *self) : NULL;
    if (self != NULL)
        *self = (team){function, context, n_parts, n_threads, .n_owners = 1};
    if (self == NULL || !open_event(&self->finished)) {
        free(self);
        for (int part = 0; part < n_parts; part++) function(context, part, 0);
        return;
    }
    work(self, 0);
    for (int yields = 0; yields < YIELDS_BEFORE_SLEEP && self->n_done < n_parts; yields++) yield();
    if (self->n_done < n_parts) await_event(&self->finished);
    leave(self);
}
