/* Preloaded by counts.py: the flops of BLAS and LAPACK, and the processor time spent inside MPI.
 * For x86-64 and AArch64, where pointers and integers are passed alike. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

double counted_flops, seconds_in_mpi;
static int in_blas, in_mpi;

#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, \
              long k, long l, long m, long n, long o, long p
typedef long function(WORDS, double, double);
#define WRAP(name, library, depth, before, after)                                       \
    long name(WORDS, double x, double y) {                                              \
        static function *real;                                                          \
        if (!real) real = (function *)dlsym(dlopen(library, RTLD_LAZY), #name);         \
        if (!depth++) before;                                                           \
        long answer = real(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, x, y);       \
        if (!--depth) after;                                                            \
        return answer;                                                                  \
    }

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

#define BLAS(name, flops) WRAP(name, "liblapack.so.3", in_blas, counted_flops += flops, (void)0)
#define MPI(name) \
    WRAP(MPI_##name, "libmpi.so.40", in_mpi, seconds_in_mpi -= now(), seconds_in_mpi += now())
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

MPI(Allgather) MPI(Allgatherv) MPI(Allreduce) MPI(Alltoall) MPI(Alltoallv) MPI(Barrier) MPI(Bcast)
MPI(Comm_create) MPI(Comm_dup) MPI(Comm_split) MPI(Comm_split_type) MPI(Gather) MPI(Gatherv)
MPI(Iprobe) MPI(Mprobe) MPI(Mrecv) MPI(Probe) MPI(Recv) MPI(Reduce) MPI(Scan) MPI(Send)
MPI(Sendrecv) MPI(Test) MPI(Testall) MPI(Wait) MPI(Waitall) MPI(Waitany)
