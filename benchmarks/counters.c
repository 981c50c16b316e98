/* Preloaded by counts.py: the flops of BLAS and LAPACK.
 * For x86-64 and AArch64, where pointers and integers are passed alike. */
#define _GNU_SOURCE
#include <dlfcn.h>

double counted_flops;
static int in_blas;

#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, \
              long k, long l, long m, long n, long o, long p
typedef long function(WORDS, double, double);
#define BLAS(name, flops)                                                               \
    long name(WORDS, double x, double y) {                                              \
        static function *real;                                                          \
        if (!real) real = (function *)dlsym(dlopen("liblapack.so.3", RTLD_LAZY), #name); \
        if (!in_blas++) counted_flops += flops;                                         \
        long answer = real(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, x, y);       \
        in_blas--;                                                                      \
        return answer;                                                                  \
    }
#define AT(word) (double)*(int *)word
#define OF(word) (double)(int)word

BLAS(dgemm_, 2 * AT(c) * AT(d) * AT(e))
BLAS(dgemv_, 2 * AT(b) * AT(c))
BLAS(dsyrk_, AT(c) * AT(c) * AT(d))
BLAS(dtrsm_, AT(e) * AT(f) * ((*(char *)a | 32) == 'l' ? AT(e) : AT(f)))
BLAS(dgetrf_, 2 * AT(a) * AT(b) * AT(b) / 3)
BLAS(dpotrf_, AT(b) * AT(b) * AT(b) / 3)
BLAS(dgeev_, 26 * AT(c) * AT(c) * AT(c))
BLAS(dgesv_, AT(a) * AT(a) * (2 * AT(a) / 3 + 2 * AT(b)))
BLAS(cblas_dgemm, 2 * OF(d) * OF(e) * OF(f))
BLAS(cblas_dgemv, 2 * OF(c) * OF(d))
BLAS(cblas_dsyrk, OF(d) * OF(d) * OF(e))
