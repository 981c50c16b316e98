/* The operator and its preconditioner, one field at a time so that it stays in cache.
 *
 * On one panel, both work on a field's even and odd parts about the middle of each axis, which
 * halves the flops. A part is a [rows, width] array, its rows padded with zeros. */
#include "vector.h"

/* A right factor: how far apart its rows lie, and the vectors of a row. */
typedef struct {
    const double *first;
    count row, step;
} factor;

INLINE void product_tile(int rows, int vectors, count depth, const double *a, count a_row, factor b,
                         double *c, count c_row, int add) {
    tile sum = {0};
    tile_product(sum, rows, vectors, depth, a, a_row, 1, b.first, b.row,
                 LANES == PADDING ? b.step : LANES);
#pragma GCC unroll 6
    for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++) {
            vector *target = (vector *)(c + r * c_row) + v;
            if (add) sum[r][v] += *target;
            *target = sum[r][v];
        }
}

INLINE void product_panel(int vectors, count rows, count depth, const double *a, count a_row,
                          factor b, double *c, count c_row, int add) {
#define ROWS(n) product_tile(n, vectors, depth, a + r * a_row, a_row, b, c + r * c_row, c_row, add)
    count r = 0;
    for (; r + TILE_ROWS <= rows; r += TILE_ROWS) ROWS(TILE_ROWS);
    switch (rows - r) {
    case 5: ROWS(5); break;
    case 4: ROWS(4); break;
    case 3: ROWS(3); break;
    case 2: ROWS(2); break;
    case 1: ROWS(1); break;
    }
#undef ROWS
}

enum { ADD = 1, IN_STRIPS = 2 };

/* c[rows, width] = a[rows, depth] b[depth, width], or += with ADD; the rows of a are a_row apart.
 * IN_STRIPS, b is [width / PADDING, depth, PADDING], and needs no copying. */
static void product(count rows, count width, count depth, const double *a, count a_row,
                    const double *b, double *c, int how) {
    enum { DEPTH = 136 }; /* a panel of b this deep stays in the first-level cache */
    double panel[DEPTH * TILE_COLUMNS] __attribute__((aligned(64)));
    count slices = (depth + DEPTH - 1) / DEPTH, slice = (depth + slices - 1) / slices;
    for (count k = 0; k < depth; k += slice, how |= ADD) {
        count deep = depth - k < slice ? depth - k : slice;
        for (count i = 0, vectors; i < width; i += vectors * LANES) {
            count left = (width - i) / LANES;
            /* Two middling panels keep more sums in flight than a wide and a narrow one. */
            vectors = left <= TILE_VECTORS ? left : TILE_VECTORS - (TILE_VECTORS == 4 && left <= 6);
            factor from = {b + k * width + i, width, LANES};
            if (how & IN_STRIPS) {
                count within = i % PADDING;
                from = (factor){b + (i - within) * depth + k * PADDING + within, PADDING, PADDING * depth};
            } else if (width > 80) {
                for (count m = 0; m < deep; m++)
                    for (count v = 0; v < vectors; v++)
                        ((vector *)panel)[m * vectors + v] = ((const vector *)(from.first + m * width))[v];
                from = (factor){panel, vectors * LANES, LANES};
            }
#define PANEL(n) product_panel(n, rows, deep, a + k, a_row, from, c + i, width, how & ADD)
            switch (vectors) {
            case 1: PANEL(1); break;
            case 2: PANEL(2); break;
#if TILE_VECTORS == 4
            case 3: PANEL(3); break;
            case 4: PANEL(4); break;
#endif
            }
#undef PANEL
        }
    }
}

/* How a field of ny by nx nodes splits: along an axis into 2 parts, or into 1 and so not at all. */
typedef struct {
    count nx, ny, parts_x, parts_y, columns, rows, width, height, size;
} split;

INLINE split split_of(count nx, count ny, count parts_x, count parts_y) {
    split s = {nx, ny, parts_x, parts_y, (nx + parts_x - 1) / parts_x, (ny + parts_y - 1) / parts_y,
               0, 0, 0};
    s.width = round_up(s.columns, PADDING), s.height = round_up(s.rows, PADDING);
    s.size = s.rows * s.width;
    return s;
}

INLINE void butterfly(double *a, double *b) {
    double sum = *a + *b;
    *b = *a - *b, *a = sum;
}

/* Between the values at a node's four mirror images and the four parts; its own inverse, times 4. */
INLINE void mix(double v[4], int in_x, int in_y) {
    if (in_x) butterfly(v, v + 1), butterfly(v + 2, v + 3);
    if (in_y) butterfly(v, v + 2), butterfly(v + 1, v + 3);
}

#define EACH_IMAGE(p) \
    _Pragma("GCC unroll 4") for (int p = 0; p < 4; p++) if ((in_x || !(p & 1)) && (in_y || p < 2))
#define IMAGE(p) ((p & 2 ? s.ny - 1 - j : j) * s.nx + (p & 1 ? s.nx - 1 - i : i))
#define PART(p) (p * s.size + j * s.width + i)

/* parts = the parts of u, or of weight * u. */
INLINE void fold(split s, int in_x, int in_y, const double *u, int weigh, const double *weight,
                 double *parts) {
    for (count j = 0; j < s.rows; j++)
#pragma GCC ivdep
        for (count i = 0; i < s.columns; i++) {
            double v[4] = {0};
            EACH_IMAGE(p) v[p] = weigh ? u[IMAGE(p)] * weight[IMAGE(p)] : u[IMAGE(p)];
            mix(v, in_x, in_y);
            EACH_IMAGE(p) parts[PART(p)] = v[p];
        }
}

enum { WEIGHED, ADDED, BARE };

/* out = the field with these parts: WEIGHED, times weight; ADDED, times sign and plus weight * u. */
INLINE void unfold(split s, int in_x, int in_y, const double *parts, const double *weight,
                   int how, const double *u, double sign, double *out) {
    for (count j = 0; j < s.rows; j++)
#pragma GCC ivdep
        for (count i = 0; i < s.columns; i++) {
            double v[4] = {0};
            EACH_IMAGE(p) v[p] = parts[PART(p)];
            mix(v, in_x, in_y);
            EACH_IMAGE(p)
            out[IMAGE(p)] = how == ADDED  ? sign * v[p] + weight[IMAGE(p)] * u[IMAGE(p)]
                            : how == BARE ? v[p]
                                          : weight[IMAGE(p)] * v[p];
        }
}

/* The operator's coefficients. From one field to the next each moves on by its step, which is 0
 * unless the fields are the planes of a block. */
typedef struct {
    const double *k, *diagonal;             /* 4 broken fields and a whole one */
    const double *drift, *drift_transposed; /* 2 broken fields or null; at most one is set */
    count k_step, diagonal_step, drift_step;
    double sign;
} terms;

INLINE void move_on(terms *t) {
    t->k += t->k_step, t->diagonal += t->diagonal_step;
    if (t->drift) t->drift += t->drift_step;
    if (t->drift_transposed) t->drift_transposed += t->drift_step;
}

typedef struct {
    count nx, ny;
    const double *inner_x, *inner_y, *outer_x, *outer_y; /* [2, half, padded half]; x as in parity.py */
    terms terms;
    double *work; /* 12 parts, zero at first */
} diffusion;

/* The parts of twice the gradient become those of twice the flux. A transposed drift instead starts
 * the outcome's `parts`. */
INLINE void conduct(split s, const double *k, const double *drift, const double *transposed,
                    const double *u, double *gx, double *gy, double *parts) {
    const int in_x = 1, in_y = 1;
    count nodes = s.nx * s.ny;
    for (count j = 0; j < s.rows; j++)
#pragma GCC ivdep
        for (count i = 0; i < s.columns; i++) {
            double x[4], y[4], qx[4], qy[4];
            EACH_IMAGE(p) x[p] = gx[PART(p)], y[p] = gy[PART(p)];
            mix(x, 1, 1), mix(y, 1, 1);
            EACH_IMAGE(p) {
                qx[p] = k[IMAGE(p)] * x[p] + k[nodes + IMAGE(p)] * y[p];
                qy[p] = k[2 * nodes + IMAGE(p)] * x[p] + k[3 * nodes + IMAGE(p)] * y[p];
            }
            if (drift) EACH_IMAGE(p) {
                qx[p] += 2 * drift[IMAGE(p)] * u[IMAGE(p)];
                qy[p] += 2 * drift[nodes + IMAGE(p)] * u[IMAGE(p)];
            }
            if (transposed) {
                EACH_IMAGE(p) x[p] = transposed[IMAGE(p)] * x[p] + transposed[nodes + IMAGE(p)] * y[p];
                mix(x, 1, 1);
                EACH_IMAGE(p) parts[PART(p)] = x[p] / 2;
            }
            mix(qx, 1, 1), mix(qy, 1, 1);
            EACH_IMAGE(p) gx[PART(p)] = qx[p], gy[PART(p)] = qy[p];
        }
}

/* out = diagonal u + sign (Ox (k0 Ix u + k1 Iy u) + Oy (k2 Ix u + k3 Iy u)) for each field. A
 * drift adds to the two fluxes; `Diffusion` in kernels.py has the equation. */
void KERNEL(diffuse)(const diffusion *d, count fields, const double *u, double *out) {
    split s = split_of(d->nx, d->ny, 2, 2);
    double *parts = d->work, *gx = parts + 4 * s.size, *gy = gx + 4 * s.size;
    count block_x = s.columns * s.width, block_y = s.rows * s.height;
    for (terms t = d->terms; fields--; u += s.nx * s.ny, out += s.nx * s.ny, move_on(&t)) {
        fold(s, 1, 1, u, 0, NULL, parts);
        for (int p = 0; p < 4; p++) { /* a derivative turns even into odd, and odd into even */
            product(s.rows, s.width, s.columns, parts + p * s.size, s.width,
                    d->inner_x + (p & 1) * block_x, gx + (p ^ 1) * s.size, IN_STRIPS);
            product(s.rows, s.width, s.rows, d->inner_y + (p >> 1) * block_y, s.height,
                    parts + p * s.size, gy + (p ^ 2) * s.size, 0);
        }
        if (t.drift) conduct(s, t.k, t.drift, NULL, u, gx, gy, parts);
        else if (t.drift_transposed) conduct(s, t.k, NULL, t.drift_transposed, u, gx, gy, parts);
        else conduct(s, t.k, NULL, NULL, u, gx, gy, parts);
        for (int p = 0; p < 4; p++) {
            product(s.rows, s.width, s.columns, gx + (p ^ 1) * s.size, s.width,
                    d->outer_x + (~p & 1) * block_x, parts + p * s.size,
                    IN_STRIPS | (t.drift_transposed ? ADD : 0));
            product(s.rows, s.width, s.rows, d->outer_y + (~p >> 1 & 1) * block_y, s.height,
                    gy + (p ^ 2) * s.size, parts + p * s.size, ADD);
        }
        /* Each derivative leaves the factor 2 of the fold along the other axis. */
        unfold(s, 1, 1, parts, t.diagonal, ADDED, u, t.sign / 4, out);
    }
}

/* A banded matrix that multiplies from the right. Each strip of PADDING columns has `depth` rows
 * that are not zero, from the row `first`. */
typedef struct {
    count strips;
    const count *first, *depth;
    const double *entries;
} band;

/* c[rows, PADDING * strips] = a[rows, ...] m, or += with `add`; the rows of a are a_row apart. */
static void banded(const band *m, count rows, const double *a, count a_row, double *c, int add) {
    enum { WIDE = TILE_COLUMNS < PADDING ? TILE_COLUMNS : PADDING };
    const double *entries = m->entries;
    for (count s = 0; s < m->strips; entries += PADDING * m->depth[s++])
        for (count i = 0; i < PADDING; i += WIDE)
            product_panel(WIDE / LANES, rows, m->depth[s], a + m->first[s], a_row,
                          (factor){entries + i, PADDING, LANES}, c + PADDING * s + i,
                          PADDING * m->strips, add);
}

/* The matrices I and O of an axis, with the weights `before` and `after` of its broken nodes. */
typedef struct {
    count whole, broken, panels;
    const count *sizes, *owners;  /* each panel's nodes; each broken node's whole one */
    const double *inner, *outer;  /* each panel's square matrices I before and after O, in turn */
    const double *before, *after;
    band split, slope, divergence, join; /* the same from and to whole lines, without and with I or O */
} axis;

/* Broken rows = I before (whole rows). */
static void slopes(const axis *a, count width, const double *from, double *to) {
    const double *matrix = a->inner;
    for (count panel = 0; panel < a->panels; panel++) {
        count n = a->sizes[panel];
        product(n, width, n, matrix, n, from, to, 0);
        matrix += n * n, from += (n - 1) * width, to += n * width;
    }
}

/* Whole rows += after O (broken rows). */
static void add_divergence(const axis *a, count width, const double *from, double *to) {
    const double *matrix = a->outer;
    for (count panel = 0; panel < a->panels; panel++) {
        count n = a->sizes[panel];
        product(n, width, n, matrix, n, from, to, ADD);
        matrix += n * n, from += n * width, to += (n - 1) * width;
    }
}

typedef struct {
    const axis *x, *y;
    terms terms;
    double *work; /* 5 broken fields, with padded rows */
} panel_diffusion;

#define EACH(i, n) _Pragma("GCC ivdep") for (count i = 0; i < n; i++)

/* A row's length in whole vectors, if those end within the rows that are left. What they read of
 * the next row meets zeros, and what they write there is written again. */
INLINE count rounded(count length, count left) {
    return round_up(length, PADDING) <= length * left ? round_up(length, PADDING) : length;
}

/* Like `diffuse`, on any panels. Fields are broken along y only where they must be. */
void KERNEL(diffuse_panels)(const panel_diffusion *d, count fields, const double *u, double *out) {
    const axis *x = d->x, *y = d->y;
    count nx = x->broken, ny = y->broken, rows = y->whole, nodes = x->whole * rows;
    count width = round_up(nx, PADDING), narrow = round_up(x->whole, PADDING);
    double *value = d->work, *in_x = value + rows * width, *in_y = in_x + rows * width;
    double *flux = in_y + ny * width, *flow = flux + rows * width;
    for (terms t = d->terms; fields--; u += nodes, out += nodes, move_on(&t)) {
        banded(&x->split, rows, u, x->whole, value, 0);
        banded(&x->slope, rows, u, x->whole, in_x, 0);
        slopes(y, width, value, in_y);
        memset(flux, 0, 2 * rows * width * sizeof(double));
        for (count j = 0; j < ny; j++) {
            const double *k = t.k + j * nx, *v, before = y->before[j], after = y->after[j];
            count own = y->owners[j] * width, n = rounded(nx, ny - j);
            double *gx = in_x + own, *gy = in_y + j * width, *qx = flux + own;
            if ((v = t.drift_transposed))
                EACH(i, n) flow[own + i] += v[j * nx + i] * before * gx[i] + v[(ny + j) * nx + i] * gy[i];
            EACH(i, n) {
                double a = before * gx[i], b = gy[i];
                qx[i] += after * (k[i] * a + k[nx * ny + i] * b);
                gy[i] = k[2 * nx * ny + i] * a + k[3 * nx * ny + i] * b;
            }
            if ((v = t.drift)) EACH(i, n) {
                qx[i] += after * v[j * nx + i] * value[own + i];
                gy[i] += v[(ny + j) * nx + i] * value[own + i];
            }
        }
        add_divergence(y, width, in_y, flow);
        banded(&x->divergence, rows, flux, width, value, 0);
        banded(&x->join, rows, flow, width, value, 1);
        for (count j = 0, at = 0; j < rows; j++, at += x->whole) {
            count n = rounded(x->whole, rows - j);
            EACH(i, n) out[at + i] = t.diagonal[at + i] * u[at + i] + t.sign * value[j * narrow + i];
        }
    }
}

typedef struct {
    count nx, ny, parts_x, parts_y;
    const double *into_x, *into_y, *back_x, *back_y; /* [parts, size, padded size]; x as in parity.py */
    const double *gain;                              /* [parts_y * rows, parts_x * columns] */
    const double *before, *after;                    /* [ny, nx] */
    double *work;                                    /* 5 parts, zero at first */
} diagonalisation;

INLINE void filter_field(const diagonalisation *d, split s, int in_x, int in_y, const double *r,
                         double *out) {
    double *half = d->work + 4 * s.size;
    fold(s, in_x, in_y, r, 1, d->before, d->work);
    for (count py = 0; py <= in_y; py++)
        for (count px = 0; px <= in_x; px++) {
            double *part = d->work + (2 * py + px) * s.size;
            count x = px * s.columns * s.width, y = py * s.rows * s.height;
            product(s.rows, s.width, s.columns, part, s.width, d->into_x + x, half, IN_STRIPS);
            product(s.rows, s.width, s.rows, d->into_y + y, s.height, half, part, 0);
            for (count j = 0; j < s.rows; j++) {
                const double *gain = d->gain + ((py * s.rows + j) * s.parts_x + px) * s.columns;
                for (count i = 0; i < s.columns; i++) part[j * s.width + i] *= gain[i];
            }
            product(s.rows, s.width, s.rows, d->back_y + y, s.height, part, half, 0);
            product(s.rows, s.width, s.columns, half, s.width, d->back_x + x, part, IN_STRIPS);
        }
    unfold(s, in_x, in_y, d->work, d->after, WEIGHED, NULL, 1, out);
}

/* Calls a function with constants for whether each axis has two parts. */
#define BY_PARTS(function, from, to)                                \
    (s.parts_x == 2 && s.parts_y == 2 ? function(d, s, 1, 1, from, to) \
     : s.parts_x == 2                 ? function(d, s, 1, 0, from, to) \
     : s.parts_y == 2                 ? function(d, s, 0, 1, from, to) \
                                      : function(d, s, 0, 0, from, to))

/* out = after Back (gain Into (before r)) for each field. */
void KERNEL(filter)(const diagonalisation *d, count fields, const double *r, double *out) {
    split s = split_of(d->nx, d->ny, d->parts_x, d->parts_y);
    for (; fields--; r += s.nx * s.ny, out += s.nx * s.ny) BY_PARTS(filter_field, r, out);
}

/* For a grid that several ranks share, the same work comes in parts: along x, along y, and at each
 * node. A field's rows then need not be contiguous. */

/* A matrix for each of a line's 2 parts, or 1 for the whole. Where a line is not folded before the
 * products, or not unfolded after them, it is its parts one after the other. */
typedef struct {
    count size, parts, folds, swaps, unfolds;
    const double *for_x, *for_y; /* [parts, half, padded half]; for_x as in parity.py */
} line_map;

/* even = near + far and odd = near - far, on n entries; the steps are 1 or -1. */
INLINE void butterflies(count n, const double *near, const double *far, count far_step,
                        double *even, double *odd, count odd_step) {
#pragma GCC ivdep
    for (count i = 0; i < n; i++) {
        double a = near[i], b = far[i * far_step];
        odd[i * odd_step] = a - b, even[i] = a + b;
    }
}

enum { MOST_LINES = 72 }; /* at a time; work has 4 * MOST_LINES * padded half entries */

static void some_rows(const line_map *m, double *work, count rows, const double *from,
                      count from_row, double *to, count to_row) {
    count half = (m->size + m->parts - 1) / m->parts, width = round_up(half, PADDING);
    count part = rows * width, last = m->size - 1;
    double *images = work + 2 * part;
    for (count j = 0; j < rows && m->folds; j++) {
        const double *line = from + j * from_row;
        butterflies(half, line, line + last, -1, work + j * width, work + part + j * width, 1);
    }
    for (count p = 0; p < m->parts; p++)
        product(rows, width, half, m->folds ? work + p * part : from + p * half,
                m->folds ? width : from_row, m->for_x + p * half * width,
                images + (p ^ m->swaps) * part, IN_STRIPS);
    for (count j = 0; j < rows; j++, images += width, to += to_row)
        if (m->unfolds) butterflies(half, images, images + part, 1, to, to + last, -1);
        else
            for (count p = 0; p < m->parts; p++)
                memcpy(to + p * half, images + p * part, half * sizeof(double));
}

/* On each of the rows; `to` may be `from`. */
void KERNEL(along_x)(const line_map *m, double *work, count rows, const double *from,
                     count from_row, double *to, count to_row) {
    count step = round_up(1 + rows / (1 + rows / MOST_LINES), TILE_ROWS);
    for (; rows > 0; rows -= step, from += step * from_row, to += step * to_row)
        some_rows(m, work, rows < step ? rows : step, from, from_row, to, to_row);
}

enum { STRIP = 48 }; /* columns at a time */

/* On each of the columns; `to` may be `from`. */
void KERNEL(along_y)(const line_map *m, double *work, count columns, const double *from,
                     count from_row, double *to, count to_row) {
    count half = (m->size + m->parts - 1) / m->parts, height = round_up(half, PADDING);
    for (count last = m->size - 1; columns > 0; columns -= STRIP, from += STRIP, to += STRIP) {
        count n = columns < STRIP ? columns : STRIP, width = round_up(n, PADDING);
        count part = half * width;
        double *images = work + 2 * part;
        if (n < width) memset(work, 0, 2 * part * sizeof(double));
        if (m->folds)
            for (count j = 0; j < half; j++)
                butterflies(n, from + j * from_row, from + (last - j) * from_row, 1,
                            work + j * width, work + part + j * width, 1);
        else
            for (count j = 0; j < m->parts * half; j++)
                memcpy(work + j * width, from + j * from_row, n * sizeof(double));
        for (count p = 0; p < m->parts; p++)
            product(half, width, half, m->for_y + p * half * height, height, work + p * part,
                    images + (p ^ m->swaps) * part, 0);
        if (m->unfolds)
            for (count j = 0; j < half; j++)
                butterflies(n, images + j * width, images + part + j * width, 1, to + j * to_row,
                            to + (last - j) * to_row, 1);
        else
            for (count j = 0; j < m->parts * half; j++)
                memcpy(to + j * to_row, images + j * width, n * sizeof(double));
    }
}

/* (x, y) = (k0 x + k1 y, k2 x + k3 y) at each node. */
void KERNEL(conduct_rows)(count rows, count nx, const double *k, double *restrict x,
                          double *restrict y, count y_row) {
    count nodes = rows * nx;
    for (; rows--; k += nx, x += nx, y += y_row)
        for (count i = 0; i < nx; i++) {
            double gx = x[i], gy = y[i];
            x[i] = k[i] * gx + k[nodes + i] * gy;
            y[i] = k[2 * nodes + i] * gx + k[3 * nodes + i] * gy;
        }
}

/* out = diagonal u + sign (x + y) at each node. */
void KERNEL(combine_rows)(count rows, count nx, const double *diagonal, const double *u, double sign,
                          const double *x, const double *y, count y_row, double *restrict out) {
    for (count n = 0; rows--; y += y_row)
        for (count i = 0; i < nx; i++, n++) out[n] = diagonal[n] * u[n] + sign * (x[n] + y[i]);
}

/* A block is a stack of planes, and its pillars are the lines along z. */

INLINE void plane_to_modes(const diagonalisation *d, split s, int in_x, int in_y, const double *r,
                           double *modes) {
    double *half = d->work + 4 * s.size;
    if (in_x || in_y) fold(s, in_x, in_y, r, 0, NULL, d->work);
    for (count py = 0; py <= in_y; py++)
        for (count px = 0; px <= in_x; px++, modes += s.size) {
            product(s.rows, s.width, s.columns, in_x || in_y ? d->work + (2 * py + px) * s.size : r,
                    in_x || in_y ? s.width : s.nx, d->into_x + px * s.columns * s.width, half, IN_STRIPS);
            product(s.rows, s.width, s.rows, d->into_y + py * s.rows * s.height, s.height, half, modes, 0);
        }
}

INLINE void plane_from_modes(const diagonalisation *d, split s, int in_x, int in_y,
                             const double *modes, double *out) {
    double *half = d->work + 4 * s.size;
    for (count py = 0; py <= in_y; py++)
        for (count px = 0; px <= in_x; px++, modes += s.size) {
            product(s.rows, s.width, s.rows, d->back_y + py * s.rows * s.height, s.height, modes, half, 0);
            product(s.rows, s.width, s.columns, half, s.width, d->back_x + px * s.columns * s.width,
                    d->work + (2 * py + px) * s.size, IN_STRIPS);
        }
    unfold(s, in_x, in_y, d->work, NULL, BARE, NULL, 1, out);
}

/* The two halves of `filter`, without weights. A plane's modes are its parts, one after another. */
void KERNEL(into_modes)(const diagonalisation *d, count planes, const double *r, double *modes) {
    split s = split_of(d->nx, d->ny, d->parts_x, d->parts_y);
    for (; planes--; r += s.nx * s.ny, modes += s.parts_x * s.parts_y * s.size)
        BY_PARTS(plane_to_modes, r, modes);
}

void KERNEL(from_modes)(const diagonalisation *d, count planes, const double *modes, double *out) {
    split s = split_of(d->nx, d->ny, d->parts_x, d->parts_y);
    for (; planes--; out += s.nx * s.ny, modes += s.parts_x * s.parts_y * s.size)
        BY_PARTS(plane_from_modes, modes, out);
}

/* Runs through the pillars, n of them from `first` at a time. */
#define EACH_STRIP \
    for (count first = 0, n; (n = pillars - first < STRIP ? pillars - first : STRIP) > 0; first += STRIP)

/* u = Back (Into u / (own + others)), with `own` for each mode and `others` for each pillar. */
void KERNEL(filter_pillars)(const double *into, const double *back, double *work, const double *own,
                            const double *others, count size, count parts, count pillars, double *u,
                            count row) {
    count half = (size + parts - 1) / parts, height = round_up(half, PADDING), part = half * STRIP;
    double *modes = work + parts * part;
    EACH_STRIP {
        double *line = u + first;
        for (count j = 0; j < half; j++)
            if (parts == 2) butterflies(n, line + j * row, line + (size - 1 - j) * row, 1, work + j * STRIP, work + part + j * STRIP, 1);
            else EACH(i, n) work[j * STRIP + i] = line[j * row + i];
        for (count p = 0; p < parts; p++) {
            product(half, STRIP, half, into + p * half * height, height, work + p * part, modes, 0);
            for (count j = 0; j < half; j++) EACH(i, n) modes[j * STRIP + i] /= own[p * half + j] + others[first + i];
            product(half, STRIP, half, back + p * half * height, height, modes, work + p * part, 0);
        }
        for (count j = 0; j < half; j++)
            if (parts == 2) butterflies(n, work + j * STRIP, work + part + j * STRIP, 1, line + j * row, line + (size - 1 - j) * row, 1);
            else EACH(i, n) line[j * row + i] = work[j * STRIP + i];
    }
}

/* to = sign O (k I from + drift from), or += with `add`; `to` may be `from`. */
void KERNEL(diffuse_pillars)(const axis *z, double *work, const double *k, const double *drift,
                             const double *transposed, double sign, count pillars,
                             const double *from, count from_row, double *to, count to_row, count add) {
    double *u = work, *flow = u + z->whole * STRIP, *flux = flow + z->whole * STRIP;
    EACH_STRIP {
        for (count j = 0; j < z->whole; j++) EACH(i, n) u[j * STRIP + i] = from[j * from_row + first + i];
        slopes(z, STRIP, u, flux);
        memset(flow, 0, z->whole * STRIP * sizeof(double));
        for (count j = 0; j < z->broken; j++) {
            count at = j * pillars + first, own = z->owners[j] * STRIP;
            if (transposed) EACH(i, n) flow[own + i] += transposed[at + i] * flux[j * STRIP + i];
            EACH(i, n) flux[j * STRIP + i] *= k[at + i];
            if (drift) EACH(i, n) flux[j * STRIP + i] += drift[at + i] * u[own + i];
        }
        add_divergence(z, STRIP, flux, flow);
        for (count j = 0; j < z->whole; j++) {
            double *line = to + j * to_row + first;
            if (add) EACH(i, n) line[i] += sign * flow[j * STRIP + i];
            else EACH(i, n) line[i] = sign * flow[j * STRIP + i];
        }
    }
}

/* Symmetric tridiagonal matrices, by their rows' sums and minus the entries beside the diagonal. */
typedef struct {
    const double *sums, *links;
    count size, row;
} tridiagonal;

INLINE void multiply(tridiagonal m, count n, const double *u, double *out) {
    for (count j = 0; j < m.size; j++) EACH(i, n) out[j * STRIP + i] = m.sums[j * m.row + i] * u[j * STRIP + i];
    for (count j = 0; j < m.size - 1; j++, u += STRIP, out += STRIP) EACH(i, n) {
        double flux = m.links[j * m.row + i] * (u[STRIP + i] - u[i]);
        out[i] -= flux, out[STRIP + i] += flux;
    }
}

/* In place, by Thomas's elimination in a form that subtracts nothing. */
INLINE void solve(tridiagonal m, count n, double *u, double *parts) {
    double rest[STRIP];
    EACH(i, n) rest[i] = m.sums[i];
    for (count j = 0; j < m.size - 1; j++, u += STRIP, parts += STRIP) EACH(i, n) {
        double link = m.links[j * m.row + i], inverse = 1 / (rest[i] + link);
        u[i] *= inverse, parts[i] = link * inverse;
        u[STRIP + i] += link * u[i];
        rest[i] = m.sums[(j + 1) * m.row + i] + parts[i] * rest[i];
    }
    EACH(i, n) u[i] /= rest[i];
    for (count j = 1; j < m.size; j++) {
        u -= STRIP, parts -= STRIP;
        EACH(i, n) u[i] += parts[i] * u[STRIP + i];
    }
}

/* to = B^-1 A from, or A B^-1 from if transposed; `to` may be `from`. */
void KERNEL(ratio_of_pillars)(double *work, const double *a_sums, const double *a_links,
                              const double *b_sums, const double *b_links, count transposed,
                              count size, count pillars, const double *from, count from_row,
                              double *to, count to_row) {
    double *u = work, *image = u + size * STRIP, *parts = image + size * STRIP;
    EACH_STRIP {
        tridiagonal a = {a_sums + first, a_links + first, size, pillars};
        tridiagonal b = {b_sums + first, b_links + first, size, pillars};
        for (count j = 0; j < size; j++) EACH(i, n) u[j * STRIP + i] = from[j * from_row + first + i];
        if (transposed) solve(b, n, u, parts);
        multiply(a, n, u, image);
        if (!transposed) solve(b, n, image, parts);
        for (count j = 0; j < size; j++) EACH(i, n) to[j * to_row + first + i] = image[j * STRIP + i];
    }
}
