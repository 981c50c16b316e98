/* Which copies of the kernels this processor and its operating system can run: 0 for the portable
 * one alone, 1 for AVX2 too, 2 for AVX-512 too. This file is compiled without either. */
int instruction_level(void) {
#ifdef HAVE_X86_VARIANTS
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") ? 2 : 1;
#else
    return 0;
#endif
}
