/* Incomplete LU on small dense blocks, as M = (D + L) D⁻¹ (D + U).

   L and U share one CSR pattern of 2n rows: first L's rows, and then U's from the last to the first,
   so that both sweeps read memory forwards. Their blocks are in single precision, which halves the
   traffic. Vectors and sums are in double precision, so that M⁻¹ is still one linear map.
   A block is stored by columns, and every array has room for a vector past its end. A symmetric
   matrix keeps no values for L's rows, and has the blocks of L's columns in U's place. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define MOST 8 /* a power of two that is at least the size of a block */
#define LANES 4
#define INLINE static inline __attribute__((always_inline))
#define EACH(k, count) for (int k = 0; k < (count); k++)
#define PARTS(size) (((size) + LANES - 1) / LANES)
/* Each size gets its own copy, in which the loops are unrolled. */
#define FOR_SIZE(size, call)                                                                       \
  switch (size) {                                                                                  \
  case 1: call(1); break;                                                                          \
  case 2: call(2); break;                                                                          \
  case 3: call(3); break;                                                                          \
  case 4: call(4); break;                                                                          \
  case 5: call(5); break;                                                                          \
  case 6: call(6); break;                                                                          \
  }

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define WIDENED(at) ((Lanes){(at)[0], (at)[1], (at)[2], (at)[3]})

typedef struct {
  int64_t count, size, is_symmetric;
  int64_t skipped; /* places in the pattern that have no values */
  const int32_t *indptr, *columns;
  float *values;
  double *inverses; /* of D's blocks */
} Factors;

INLINE int64_t upper_row(const Factors *f, int64_t node) { return 2 * f->count - 1 - node; }

#define BLOCK(f, k, size) ((f)->values + (size) * (size) * ((k) - (f)->skipped))

/* sum += block · x, for a block whose columns are `size` apart. */
#define ADD_PRODUCT(sum, block, x, size)                                                           \
  EACH(c, size) EACH(p, PARTS(size)) (sum)[p] += WIDENED((block) + (size) * c + LANES * p) * (x)[c]

INLINE void sweep(const Factors *f, double *x, const int size, const int backward) {
  const int32_t *indptr = f->indptr + backward * f->count, *columns = f->columns;
  for (int64_t t = 0; t < f->count; t++) {
    const int64_t node = backward ? f->count - 1 - t : t;
    Lanes sum[PARTS(MOST)] = {{0}}, other[PARTS(MOST)] = {{0}}, step[PARTS(MOST)] = {{0}};
    int64_t k = indptr[t];
    for (; k + 1 < indptr[t + 1]; k += 2) { /* two sums, so that neither waits for itself */
      ADD_PRODUCT(sum, BLOCK(f, k, size), x + size * (int64_t)columns[k], size);
      ADD_PRODUCT(other, BLOCK(f, k + 1, size), x + size * (int64_t)columns[k + 1], size);
    }
    if (k < indptr[t + 1])
      ADD_PRODUCT(sum, BLOCK(f, k, size), x + size * (int64_t)columns[k], size);
    double *own = x + size * node, rest[MOST];
    EACH(r, size) rest[r] = (backward ? 0 : own[r]) - (sum[r / LANES] + other[r / LANES])[r % LANES];
    ADD_PRODUCT(step, f->inverses + size * size * node, rest, size);
    EACH(r, size) own[r] = (backward ? own[r] : 0) + step[r / LANES][r % LANES];
  }
}

/* Both sweeps, each by the columns of L. */
INLINE void sweep_symmetric(const Factors *f, double *x, const int size) {
  const int32_t *indptr = f->indptr, *columns = f->columns;
  for (int64_t node = 0; node < f->count; node++) {
    const int64_t row = upper_row(f, node);
    Lanes step[PARTS(MOST)] = {{0}};
    double own[MOST];
    ADD_PRODUCT(step, f->inverses + size * size * node, x + size * node, size);
    EACH(r, size) x[size * node + r] = own[r] = step[r / LANES][r % LANES];
    for (int64_t k = indptr[row + 1]; k-- > indptr[row];) { /* so memory is read in one direction */
      Lanes term[PARTS(MOST)] = {{0}};
      ADD_PRODUCT(term, BLOCK(f, k, size), own, size);
      EACH(r, size) x[size * (int64_t)columns[k] + r] -= term[r / LANES][r % LANES];
    }
  }
  for (int64_t node = f->count; node--;) {
    const int64_t row = upper_row(f, node);
    Lanes sums[MOST][PARTS(MOST)], step[PARTS(MOST)] = {{0}};
    double rest[MOST] = {0};
    EACH(c, size) EACH(p, PARTS(size)) sums[c][p] = (Lanes){0};
    for (int64_t k = indptr[row]; k < indptr[row + 1]; k++)
      EACH(c, size) EACH(p, PARTS(size))
        sums[c][p] += WIDENED(BLOCK(f, k, size) + size * c + LANES * p) *
                      *(const Lanes *)(x + size * (int64_t)columns[k] + LANES * p);
    EACH(c, size) EACH(r, size) rest[c] += sums[c][r / LANES][r % LANES];
    ADD_PRODUCT(step, f->inverses + size * size * node, rest, size);
    EACH(r, size) x[size * node + r] -= step[r / LANES][r % LANES];
  }
}

/* x = M⁻¹ x. */
WIDE_VECTORS
void solve_blocks(const Factors *f, double *x) {
#define SWEEPS(size)                                                                               \
  if (f->is_symmetric) sweep_symmetric(f, x, size);                                                \
  else sweep(f, x, size, 0), sweep(f, x, size, 1)
  FOR_SIZE(f->size, SWEEPS)
}

INLINE void subtract_transposed(const Factors *f, int64_t row, const double *own, double *x) {
  const int size = f->size;
  for (int64_t k = f->indptr[row]; k < f->indptr[row + 1]; k++)
    EACH(c, size) EACH(r, size)
      x[size * (int64_t)f->columns[k] + c] -= BLOCK(f, k, size)[size * c + r] * own[r];
}

INLINE void divide_transposed(const Factors *f, int64_t node, const double *x, double *out) {
  const int size = f->size;
  EACH(c, size) {
    out[c] = 0;
    EACH(r, size) out[c] += f->inverses[size * (size * node + c) + r] * x[size * node + r];
  }
}

/* x = M⁻ᵀ x, for a matrix that is not symmetric. */
void solve_blocks_transposed(const Factors *f, double *x) {
  double own[MOST];
  for (int64_t node = 0; node < f->count; node++) {
    divide_transposed(f, node, x, own);
    subtract_transposed(f, upper_row(f, node), own, x);
  }
  for (int64_t node = f->count; node--;) {
    divide_transposed(f, node, x, own);
    memcpy(x + f->size * node, own, f->size * sizeof(double));
    subtract_transposed(f, node, own, x);
  }
}

/* By Gauss and Jordan, with row pivoting. A singular block leaves infinities. */
INLINE void invert(const double *block, int stride, const int size, double *inverse) {
  double rows[MOST][2 * MOST];
  EACH(r, size) EACH(c, size) rows[r][c] = block[stride * c + r], rows[r][size + c] = r == c;
  EACH(p, size) {
    int best = p;
    EACH(r, size) if (r > p && fabs(rows[r][p]) > fabs(rows[best][p])) best = r;
    const double pivot = 1 / rows[best][p];
    EACH(c, 2 * size) {
      const double moved = rows[best][c];
      rows[best][c] = rows[p][c], rows[p][c] = moved * pivot;
    }
    EACH(r, size) {
      const double share = r == p ? 0 : rows[r][p];
      EACH(c, 2 * size) rows[r][c] -= share * rows[p][c];
    }
  }
  EACH(r, size) EACH(c, size) inverse[size * c + r] = rows[r][size + c];
}

typedef struct {
  const int32_t *members; /* each node's rows, or -1 */
  const int32_t *slots;   /* each column's MOST * node + its place there, or -1 */
  const double *scales;   /* of the rows and columns */
  const double *shifts;   /* the share by which each diagonal block grows */
  int64_t eliminates;     /* or else M is symmetric Gauss–Seidel */
} Source;

/* `row` holds one row of blocks. Its first block takes what falls outside the pattern. */
INLINE void factor_row(const Factors *f, const Csr *matrix, const Source *s, int64_t node, int32_t *place, Lanes *row,
                       const int size) {
  const int parts = PARTS(size), width = size * parts;
  const int32_t *columns = f->columns, *indptr = f->indptr;
  const int64_t halves[2] = {node, upper_row(f, node)};
  const int across = f->is_symmetric ? 1 : size, down = f->is_symmetric ? size : 1;
  int used = 2;
  place[node] = 1;
  EACH(h, 2) for (int64_t k = indptr[halves[h]]; k < indptr[halves[h] + 1]; k++)
    place[columns[k]] = used++;
  memset(row, 0, used * width * sizeof(Lanes));
  double *entries = (double *)row;
  EACH(r, size) {
    const int32_t member = s->members[size * node + r];
    if (member < 0) entries[LANES * (width + parts * r) + r] = 1;
    else for (int64_t k = matrix->indptr[member]; k < matrix->indptr[member + 1]; k++) {
      const int32_t column = matrix->columns[k], slot = s->slots[column];
      if (slot >= 0)
        entries[LANES * (width * place[slot / MOST] + parts * (slot % MOST)) + r] =
            matrix->values[k] * s->scales[member] * s->scales[column];
    }
  }
  EACH(p, width) row[width + p] *= 1 + s->shifts[node];
  for (int64_t k = indptr[node]; s->eliminates && k < indptr[node + 1]; k++) {
    const int64_t earlier = columns[k], upper = upper_row(f, earlier);
    const Lanes *lower = row + width * place[earlier];
    const double *inverse = f->inverses + size * size * earlier;
    Lanes share[MOST * PARTS(MOST)];
    EACH(c, size) EACH(p, parts) {
      share[parts * c + p] = lower[p] * inverse[size * c];
      for (int e = 1; e < size; e++) share[parts * c + p] += lower[parts * e + p] * inverse[size * c + e];
    }
    for (int64_t t = indptr[upper]; t < indptr[upper + 1]; t++) {
      const int at = place[columns[t]];
      if (size > 2 && !at) continue; /* for a small block, a wrong branch costs more than the work */
      const float *block = BLOCK(f, t, size);
      EACH(c, size) EACH(p, parts) {
        Lanes sum = row[width * at + parts * c + p];
        EACH(e, size) sum -= share[parts * e + p] * (double)block[across * c + down * e];
        row[width * at + parts * c + p] = sum;
      }
    }
  }
  EACH(h, 2) for (int64_t k = indptr[halves[h]]; k < indptr[halves[h] + 1]; k++) {
    const double *block = entries + LANES * width * place[columns[k]];
    if (h || !f->is_symmetric) EACH(c, size) EACH(r, size)
      BLOCK(f, k, size)[across * c + down * r] = block[LANES * parts * c + r];
    place[columns[k]] = 0;
  }
  place[node] = 0;
  invert(entries + LANES * width, LANES * parts, size, f->inverses + size * size * node);
}

/* `place` is zero for each node. `row` has room for the longest row and two more blocks. */
WIDE_VECTORS
void factor_blocks(const Factors *f, const Csr *matrix, const Source *source, int32_t *place, double *row) {
#define ROWS(size)                                                                                 \
  for (int64_t node = 0; node < f->count; node++) factor_row(f, matrix, source, node, place, (Lanes *)row, size)
  FOR_SIZE(f->size, ROWS)
}
