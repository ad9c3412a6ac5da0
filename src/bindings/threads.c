/* Threads live for one call: none is left spinning beside BLAS, and a fork inherits nothing.
   The caller waits for the parts, not for the threads, which can be slow to wake and to end. */
#include "threads.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

#define YIELDS_BEFORE_SLEEP 2000

typedef struct {
    part_function function;
    void *context;
    int n_parts;
    atomic_int next_part, n_done, next_thread, n_owners;
} team;

static void work(team *self, int thread) {
    for (int part; (part = self->next_part++) < self->n_parts; self->n_done++)
        self->function(self->context, part, thread);
}

static void leave(team *self) {
    if (--self->n_owners == 0) free(self);
}

static void *help(void *argument) {
    team *self = argument;
    work(self, ++self->next_thread);
    leave(self);
    return NULL;
}

void run_parts(part_function function, void *context, int n_parts, int n_threads) {
    team *self = n_threads > 1 ? malloc(sizeof *self) : NULL;
    if (self == NULL) {
        for (int part = 0; part < n_parts; part++) function(context, part, 0);
        return;
    }
    *self = (team){.function = function, .context = context, .n_parts = n_parts, .n_owners = 1};
    for (int started = 1; started < n_threads; started++) {
        pthread_t thread;
        self->n_owners++;
        if (pthread_create(&thread, NULL, help, self) == 0) pthread_detach(thread);
        else self->n_owners--;
    }
    work(self, 0);
    for (int yields = 0; self->n_done < n_parts;) {
        if (yields < YIELDS_BEFORE_SLEEP) yields++, sched_yield();
        else nanosleep(&(struct timespec){.tv_nsec = 100000}, NULL);
    }
    leave(self);
}
