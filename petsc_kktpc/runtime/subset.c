/* The loop of subset.py. */
#include <math.h>
#include <stdint.h>

/* `places` has, for each entry, where its column stands in `labels`, `numbers` and `floors`. */
void take_subset(int64_t count, const int32_t *chosen, const int32_t *row_labels,
                 const int32_t *indptr, const int32_t *places, const double *values,
                 const int32_t *labels, const int32_t *numbers, const double *floors,
                 int32_t *restrict new_indptr, int32_t *restrict new_columns,
                 double *restrict new_values) {
  int32_t used = new_indptr[0] = 0;
  for (int64_t i = 0; i < count; i++) {
    const int32_t label = row_labels[i], end = label < 0 ? 0 : indptr[chosen[i] + 1];
    for (int32_t k = indptr[chosen[i]]; k < end; k++) {
      const int32_t j = places[k];
      if (labels[j] == label && fabs(values[k]) > floors[j])
        new_columns[used] = numbers[j], new_values[used++] = values[k];
    }
    new_indptr[i + 1] = used;
  }
}
