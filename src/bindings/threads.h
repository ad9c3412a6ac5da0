/* All that we ask of the operating system, on POSIX and on Windows. */
#ifndef PREDVAR_THREADS_H
#define PREDVAR_THREADS_H

#include <stddef.h>

typedef void (*part_function)(void *context, int part, int thread);

/* Calls function(context, part, thread) once for every part, and waits. Each thread takes the next
   part when it is free. The caller is thread 0, and does the work of any that cannot start. */
void run_parts(part_function function, void *context, int n_parts, int n_threads);

/* From some fixed moment; never runs backwards. */
double monotonic_seconds(void);

/* In bytes: the free memory on Windows, and all of it elsewhere. */
double physical_bytes(void);

/* Asks for huge pages where there are any, as NumPy does: a fault for every 4 kB is slow. */
void prefer_huge_pages(void *memory, size_t n_bytes);

#endif
