/* The assembled route: the matrix's rows, and substitution on a block. */
#include "vector.h"

/* The mixed terms sign (Ox k1 Iy + Oy k2 Ix), which fill the matrix, for the nodes of grid rows
 * first..last-1, stored by columns. The x matrices come transposed. */
void KERNEL(mixed_terms)(count nx, count ny, count first, count last, const double *inner_xt,
                      const double *inner_y, const double *outer_xt, const double *outer_y,
                      const double *k, double sign, double *restrict out) {
    const double *k1 = k + nx * ny, *k2 = k1 + nx * ny;
    for (count fj = 0; fj < ny; fj++)
        for (count fi = 0; fi < nx; fi++)
            for (count j = first; j < last; j++, out += nx) {
                double a = sign * k1[j * nx + fi] * inner_y[j * ny + fj];
                double b = sign * outer_y[j * ny + fj];
                for (count i = 0; i < nx; i++)
                    out[i] = a * outer_xt[fi * nx + i] + b * k2[fj * nx + i] * inner_xt[fi * nx + i];
            }
}

/* Strips of TILE_ROWS rows, each stored column by column and padded with zeros. */
void KERNEL(pack)(count n, const double *matrix, count row_step, count column_step, double *strips) {
    count padded = round_up(n, TILE_ROWS);
    enum { BLOCK = 48 };
    for (count start = 0; start < padded; start += BLOCK)
        for (count top = 0; top < padded; top += TILE_ROWS)
            for (count k = start; k < start + BLOCK && k < padded; k++)
                for (count r = 0; r < TILE_ROWS; r++)
                    strips[top * padded + k * TILE_ROWS + r] =
                        k < n && top + r < n ? matrix[(top + r) * row_step + k * column_step] : 0;
}

/* One strip of a triangular solve on a panel x[padded, vectors * LANES], upwards or downwards. */
INLINE void substitute_strip(int vectors, int upper, count padded, count band, count top,
                             const double *strip, const double *scale, double *x) {
    count width = vectors * LANES, depth = upper ? padded - top - TILE_ROWS : top;
    if (depth > band) depth = band;
    count from = upper ? top + TILE_ROWS : top - depth;
    tile sum = {0};
    tile_product(sum, TILE_ROWS, vectors, depth, strip + from * TILE_ROWS, 1, TILE_ROWS,
                 x + from * width, width, LANES);
#pragma GCC unroll 6
    for (int step = 0; step < TILE_ROWS; step++) {
        int r = upper ? TILE_ROWS - 1 - step : step;
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++) {
            vector *entry = (vector *)(x + (top + r) * width) + v;
            vector solved = *entry = (*entry - sum[r][v]) * scale[top + r];
#pragma GCC unroll 6
            for (int later = 0; later < TILE_ROWS; later++)
                if (upper ? later < r : later > r)
                    sum[later][v] += strip[(top + r) * TILE_ROWS + later] * solved;
        }
    }
}

INLINE void substitute_panel(int vectors, count padded, count band, const double *strips,
                             const double *scales, double *x) {
    for (count top = 0; top < padded; top += TILE_ROWS)
        substitute_strip(vectors, 0, padded, band, top, strips + top * padded, scales, x);
    for (count top = padded - TILE_ROWS; top >= 0; top -= TILE_ROWS)
        substitute_strip(vectors, 1, padded, band, top, strips + top * padded, scales + padded, x);
}

INLINE void move(count lanes, const double *from, count from_step, double *to, count to_step) {
#pragma GCC unroll 8
    for (count c = 0; c < LANES; c++)
        if (c < lanes) to[c * to_step] = from[c * from_step];
}

/* out[:, scatter] = (L U)^-1 rhs[:, gather] for rhs[fields, n]. L and U share the packed strips;
 * they are 0 more than `band` from the diagonal; scales[2, padded] holds the reciprocals of their
 * diagonals; work has 32 * padded entries. */
void KERNEL(substitute)(count n, count band, const double *strips, const double *scales,
                        const count *gather, const count *scatter, count fields, const double *rhs,
                        double *out, double *work) {
    count padded = round_up(n, TILE_ROWS);
    for (count taken; fields > 0; fields -= taken, rhs += taken * n, out += taken * n) {
        taken = fields < TILE_COLUMNS ? fields : TILE_COLUMNS;
        count width = round_up(taken, LANES);
        if (taken < width) memset(work, 0, n * width * sizeof(double));
        memset(work + n * width, 0, (padded - n) * width * sizeof(double));
        /* A few fields at a time, or their streams would evict each other from the cache. */
        for (count c = 0; c < taken; c += LANES)
            for (count i = 0, lanes = taken - c < LANES ? taken - c : LANES; i < n; i++)
                move(lanes, rhs + c * n + gather[i], n, work + i * width + c, 1);
        switch (width / LANES) {
        case 1: substitute_panel(1, padded, band, strips, scales, work); break;
        case 2: substitute_panel(2, padded, band, strips, scales, work); break;
#if TILE_VECTORS == 4
        case 3: substitute_panel(3, padded, band, strips, scales, work); break;
        case 4: substitute_panel(4, padded, band, strips, scales, work); break;
#endif
        }
        for (count c = 0; c < taken; c += LANES)
            for (count i = 0, lanes = taken - c < LANES ? taken - c : LANES; i < n; i++)
                move(lanes, work + i * width + c, 1, out + c * n + scatter[i], n);
    }
}
