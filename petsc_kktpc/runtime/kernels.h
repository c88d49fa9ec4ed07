/* What the C files share. Their loops are those for which NumPy and SciPy have no fast form. */
#include <stdint.h>

/* One wheel then serves processors with and without AVX and fused multiplication. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE_VECTORS __attribute__((target_clones("fma", "default")))
#else
#define WIDE_VECTORS
#endif

typedef struct {
  int64_t count; /* of rows */
  int32_t *indptr, *columns;
  double *values;
} Csr;
