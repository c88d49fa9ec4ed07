/* The dense Gram matrix, and the setting for tiny numbers. */
#include "kernels.h"

/* out[i + stride * j] += (Bᵀ diag(weights) B)[i, j] for i >= j. B is in CSR form, with sorted rows. */
WIDE_VECTORS
void add_gram(int64_t rows, const int32_t *indptr, const int32_t *columns, const double *values,
              const double *weights, int64_t stride, double *restrict out) {
  for (int64_t k = 0; k < rows; k++) {
    const int32_t end = indptr[k + 1];
    for (int32_t a = indptr[k]; a < end; a++) {
      const double factor = weights[k] * values[a];
      double *column = out + stride * columns[a];
      if (columns[end - 1] - columns[a] == end - 1 - a) { /* no gaps, so the compiler can vectorise */
        column += columns[a] - a;
        for (int32_t b = a; b < end; b++) column[b] += factor * values[b];
      } else {
        for (int32_t b = a; b < end; b++) column[columns[b]] += factor * values[b];
      }
    }
  }
}

/* Have this thread take numbers below the normal range for zeros, or not. Returns the old setting. */
#ifdef __x86_64__
#include <xmmintrin.h>
#define FLUSHING 0x8040u /* the bits flush-to-zero and denormals-are-zero */
int flush_denormals(int on) {
  const unsigned before = _mm_getcsr();
  _mm_setcsr(on ? before | FLUSHING : before & ~FLUSHING);
  return (before & FLUSHING) != 0;
}
#else
int flush_denormals(int on) { return on; }
#endif
