/* Vectors, and the register tile that every product is made of.
 *
 * The kernels are compiled once for each instruction set, with VARIANT naming the copy. */
#ifndef PARCPM_VECTOR_H
#define PARCPM_VECTOR_H

#include <stdint.h>
#include <string.h>

#define JOIN(name, variant) name##_##variant
#define NAMED(name, variant) JOIN(name, variant)
#define KERNEL(name) NAMED(name, VARIANT)
#define INLINE static inline __attribute__((always_inline))

#if defined(__AVX512F__)
#define LANES 8
#define TILE_VECTORS 4
#elif defined(__AVX2__)
#define LANES 4
#define TILE_VECTORS 2
#else
#define LANES 2
#define TILE_VECTORS 2
#endif
#define TILE_ROWS 6
#define TILE_COLUMNS (TILE_VECTORS * LANES)
/* Rows of work arrays are padded to a multiple of this; kernels.py uses the same number. */
#define PADDING 8

typedef int64_t count;
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef vector tile[TILE_ROWS][TILE_VECTORS];

INLINE count round_up(count n, count unit) { return (n + unit - 1) / unit * unit; }

/* sum[r][v] += a[r * a_row + k * a_step] * the vector at b[k * b_row + v * b_step] over k, for
 * constant rows and vectors. */
INLINE void tile_product(tile sum, int rows, int vectors, count depth, const double *a,
                         count a_row, count a_step, const double *b, count b_row, count b_step) {
    for (count k = 0; k < depth; k++, a += a_step, b += b_row) {
#pragma GCC unroll 6
        for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
            for (int v = 0; v < vectors; v++)
                sum[r][v] += a[r * a_row] * *(const vector *)(b + v * b_step);
    }
}

#endif
