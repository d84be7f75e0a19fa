/* What depends on the compiler: threads, and vector instructions chosen at run time. */

#ifdef _OPENMP
#include <omp.h>
#define catfit_max_threads() omp_get_max_threads()
#else
#define catfit_max_threads() 1
#endif

/* GCC compiles a function so marked twice, and the loader picks the one that the processor can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CATFIT_CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define CATFIT_CLONED
#endif

/* A helper must be inlined to share its caller's instruction set and constants. */
#ifdef __GNUC__
#define CATFIT_INLINED __attribute__((always_inline))
/* Cython repeats a return type on its temporaries, where these attributes are rightly ignored. */
#pragma GCC diagnostic ignored "-Wattributes"
#else
#define CATFIT_INLINED
#endif
