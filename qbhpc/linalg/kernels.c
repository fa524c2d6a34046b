/* Kernels on plain arrays, called through ctypes from kernels.py. Matrices are row-major. */
#include <stdint.h>
#include <string.h>

#ifndef KERNEL_CLONES
#define KERNEL_CLONES
#endif
#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))

enum {
    TILE = 16,   /* columns of V in one tile, so that its sums stay in registers */
    GROUPS = 32, /* distinct i in one pass, so that their partial sums stay in L1 */
    BANDS = 5    /* nonzeros in a column of the sketching matrix, the check's included */
};

/* The entries [first, last) of one row, on `width` columns of V. */
INLINE void hessian_tile(int64_t first, int64_t last, const int32_t *i, const int32_t *j,
                         const double *h, const double *U, int64_t ldu, int64_t nu, const double *V,
                         int64_t ldv, int64_t nv, double *restrict out, const int width)
{
    double partial[GROUPS][TILE];
    const double *left[GROUPS];
    int64_t e = first;
    do {
        const int fresh = e == first;
        int groups = 0;
        /* Entries that share i are summed before the outer product, which then costs one a group. */
        for (; e < last && groups < GROUPS; groups++) {
            const int32_t shared = i[e];
            double sum[TILE] = {0};
            for (; e < last && i[e] == shared; e++)
                for (int b = 0; b < width; b++)
                    sum[b] += h[e] * V[j[e] * ldv + b];
            memcpy(partial[groups], sum, sizeof sum);
            left[groups] = U + shared * ldu;
        }
        for (int64_t a = 0; a < nu; a++) {
            double sum[TILE] = {0};
            if (!fresh)
                memcpy(sum, out + a * nv, width * sizeof(double));
            for (int g = 0; g < groups; g++)
                for (int b = 0; b < width; b++)
                    sum[b] += left[g][a] * partial[g][b];
            memcpy(out + a * nv, sum, width * sizeof(double));
        }
    } while (e < last);
}

/* out[row, a, b] = sum of h U[i, a] V[j, b] over the row's entries, which are sorted by i. */
EXPORT KERNEL_CLONES void hessian_rows(int64_t rows, const int64_t *starts, const int32_t *i,
                                       const int32_t *j, const double *h, const double *U,
                                       int64_t ldu, int64_t nu, const double *V, int64_t ldv,
                                       int64_t nv, double *out)
{
    for (int64_t row = 0; row < rows; row++, out += nu * nv) {
        const int64_t first = starts[row], last = starts[row + 1];
        /* A last tile that would stick out overlaps the one before instead: widths stay constants. */
#define TILES(width)                                                                          \
    for (int64_t next = 0; next < nv; next += width) {                                        \
        const int64_t b = next + width <= nv ? next : nv - width;                             \
        hessian_tile(first, last, i, j, h, U, ldu, nu, V + b, ldv, nv, out + b, width);       \
    }
        if (nv >= TILE) {
            TILES(TILE)
        } else if (nv >= 4) {
            TILES(4)
        } else {
            TILES(1)
        }
    }
}

/* out[row, c] = sum of h U[i, c] V[j, c] over the row's entries. */
EXPORT KERNEL_CLONES void hessian_columns(int64_t rows, const int64_t *starts, const int32_t *i,
                                          const int32_t *j, const double *h, const double *U,
                                          int64_t ldu, int64_t width, const double *V, int64_t ldv,
                                          double *restrict out)
{
    for (int64_t row = 0; row < rows; row++, out += width)
        for (int64_t e = starts[row]; e < starts[row + 1]; e++)
            for (int64_t c = 0; c < width; c++)
                out[c] += h[e] * U[i[e] * ldu + c] * V[j[e] * ldv + c];
}

INLINE uint64_t scramble(uint64_t x)
{
    x = (x ^ (x >> 32)) * 0xd6e8feb86659fd93u;
    x = (x ^ (x >> 32)) * 0xd6e8feb86659fd93u;
    return x ^ (x >> 32);
}

/* Add each weighted row of Z, with a random sign, to one random row of each band of `out`.
 * The choices depend on the global row alone, so every row layout gives the same sum. */
EXPORT KERNEL_CLONES void sketch_rows(int64_t rows, int64_t first_row, int64_t seed,
                                      const double *weights, const double *Z, int64_t ldz,
                                      int64_t width, const int64_t *bands, double *out, int64_t ldo)
{
    const uint64_t key = scramble((uint64_t)seed + 1);
    for (int64_t row = 0; row < rows; row++) {
        const double *restrict z = Z + row * ldz;
        for (int band = 0; band < BANDS; band++) {
            const uint64_t bits = scramble(key + (uint64_t)(first_row + row) * BANDS + band);
            const uint64_t height = bands[band + 1] - bands[band];
            double *restrict target = out + (bands[band] + ((bits >> 32) * height >> 32)) * ldo;
            const double weight = (1 - 2 * (double)(int)(bits & 1)) * weights[row];
            for (int64_t b = 0; b < width; b++)
                target[b] += weight * z[b];
        }
    }
}

/* Numbers in [-1, 1) that depend on the seed and the global index alone. */
EXPORT void uniform_numbers(int64_t size, int64_t first, int64_t seed, double *out)
{
    const uint64_t key = scramble((uint64_t)seed + 1);
    for (int64_t k = 0; k < size; k++)
        out[k] = (double)(scramble(key + (uint64_t)(first + k)) >> 11) * 0x1p-52 - 1;
}

/* Entries below the diagonal in each column of the Cholesky factor of a symmetric pattern, found
 * by walking the elimination tree. Gives up, returning -1, beyond `limit` entries in all. */
EXPORT int64_t column_counts(int64_t n, const int64_t *starts, const int32_t *columns, int64_t limit,
                             int32_t *parent, int32_t *visited, int32_t *counts)
{
    int64_t entries = 0;
    for (int32_t row = 0; row < n; row++) {
        parent[row] = -1;
        visited[row] = row;
        counts[row] = 0;
        for (int64_t e = starts[row]; e < starts[row + 1]; e++)
            for (int32_t k = columns[e]; k < row && visited[k] != row; k = parent[k]) {
                if (parent[k] < 0)
                    parent[k] = row;
                visited[k] = row;
                counts[k]++;
                entries++;
            }
        if (entries > limit)
            return -1;
    }
    return entries;
}
