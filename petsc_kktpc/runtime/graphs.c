/* Searches on the patterns of matrices. The caller gives all the memory: each `seen`
   has a -1 for every column, and each result has room for the most that it can hold. */
#include <string.h>

#include "kernels.h"

#define IN_ROW(k, matrix, row) for (int64_t k = (matrix)->indptr[row]; k < (matrix)->indptr[(row) + 1]; k++)

/* For each of these sorted rows, how many columns it has in common with the next. It is 0 if that
   is below the share `least` of the shorter one. */
void common_with_next(const Csr *matrix, int64_t count, const int32_t *rows, double least, int32_t *out) {
  const int32_t *indptr = matrix->indptr, *columns = matrix->columns;
  for (int64_t t = 0; t + 1 < count; t++) {
    const int32_t *a = columns + indptr[rows[t]], *a_end = columns + indptr[rows[t] + 1];
    const int32_t *b = columns + indptr[rows[t + 1]], *b_end = columns + indptr[rows[t + 1] + 1];
    const int64_t needed = least * (a_end - a < b_end - b ? a_end - a : b_end - b);
    int64_t common = 0;
    if (a_end - a == b_end - b && !memcmp(a, b, (a_end - a) * sizeof *a)) common = a_end - a;
    else while (a < a_end && b < b_end && common + (a_end - a) >= needed && common + (b_end - b) >= needed) {
      const int32_t x = *a, y = *b;
      common += x == y, a += x <= y, b += y <= x;
    }
    out[t] = common >= needed ? common : 0;
  }
}

/* Cut a sequence into stretches of single items and stretches of runs of at most `size`, for the
   greatest sum of the `gains` of the links within runs. A short run and the start of a stretch have
   their costs. out[t] is the length of the run that ends at t, or 0 inside one, or -1 if single. */
void best_runs(int64_t count, const double *gains, int64_t size, double shortness, double change,
               double (*totals)[2], int8_t (*choices)[2], int8_t *out) {
  totals[0][0] = totals[0][1] = 0; /* of the first t items, if a single item or a run comes next */
  for (int64_t t = 1; t <= count; t++) {
    double links = 0, best = 0, single = totals[t - 1][0];
    int8_t best_length = 0;
    for (int64_t length = 1; length <= size && length <= t; length++) {
      links += length > 1 ? gains[t - length] : 0;
      const double total = totals[t - length][1] + links - shortness * (length < size);
      if (!best_length || total > best) best = total, best_length = length;
    }
    for (int in_runs = 0; in_runs < 2; in_runs++) {
      const double by_run = best - change * !in_runs, by_single = single - change * in_runs;
      totals[t][in_runs] = by_run > by_single ? by_run : by_single;
      choices[t][in_runs] = by_run > by_single ? best_length : -1;
    }
  }
  for (int64_t t = count, in_runs = totals[count][1] > totals[count][0]; t > 0;) {
    const int length = out[t - 1] = choices[t][in_runs];
    in_runs = length > 0, t -= in_runs ? length : 1;
  }
}

/* The graph of nodes, each with a loop. `members` has their rows, and `nodes` each column's node or -1. */
void node_graph(const Csr *matrix, const Csr *members, const int32_t *nodes, int32_t *seen, Csr *out) {
  int64_t used = out->indptr[0] = 0;
  seen++; /* so that there is a place for -1 */
  for (int64_t node = 0; node < members->count; node++) {
    seen[node] = seen[-1] = out->columns[used++] = node;
    IN_ROW(m, members, node) IN_ROW(k, matrix, members->columns[m]) {
      const int32_t other = out->columns[used] = nodes[matrix->columns[k]];
      used += seen[other] != node, seen[other] = node;
    }
    out->indptr[node + 1] = used;
  }
}

/* Row j lists the other nodes that lie under j, which is to say that it has all their neighbours. */
void nodes_under(const Csr *graph, int32_t *seen, Csr *out) {
  int64_t used = out->indptr[0] = 0;
  for (int64_t j = 0; j < graph->count; j++) {
    IN_ROW(k, graph, j) seen[graph->columns[k]] = j;
    IN_ROW(k, graph, j) {
      const int32_t i = graph->columns[k];
      int64_t t = graph->indptr[i];
      const int64_t end = graph->indptr[i + 1];
      if (i == j || end - t > graph->indptr[j + 1] - graph->indptr[j]) continue;
      while (t < end && seen[graph->columns[t]] == j) t++;
      if (t == end) out->columns[used++] = i;
    }
    out->indptr[j + 1] = used;
  }
}

/* The lower triangle with one level of fill. `lower` and `upper` are sorted and have no diagonal.
   It returns the first row that found no room. */
int64_t filled_lower(const Csr *lower, const Csr *upper, int64_t room, int32_t *seen, Csr *out) {
  int64_t used = out->indptr[0] = 0;
  for (int64_t i = 0; i < lower->count; i++) {
    if (used + i >= room) return i;
    IN_ROW(k, lower, i) seen[out->columns[used++] = lower->columns[k]] = i;
    IN_ROW(k, lower, i) IN_ROW(t, upper, lower->columns[k]) {
      const int32_t j = out->columns[used] = upper->columns[t];
      if (j >= i) break;
      used += seen[j] != i, seen[j] = i;
    }
    out->indptr[i + 1] = used;
  }
  return lower->count;
}

/* Number the aggregates of a graph with loops. A node whose neighbours are all free starts one with
   them, and the others then join that of a neighbour. `out` starts at -1. It returns the count. */
int64_t aggregate(const Csr *graph, int32_t *out) {
  int32_t count = 0;
  for (int64_t i = 0; i < graph->count; i++) {
    int is_free = 1;
    IN_ROW(k, graph, i) if (!(is_free = out[graph->columns[k]] < 0)) break;
    if (!is_free) continue;
    IN_ROW(k, graph, i) out[graph->columns[k]] = count;
    count++;
  }
  for (int64_t i = 0; i < graph->count; i++) { /* marked, so that no chains form */
    double strongest = -1;
    if (out[i] == -1) IN_ROW(k, graph, i)
      if (out[graph->columns[k]] >= 0 && graph->values[k] > strongest)
        strongest = graph->values[k], out[i] = -2 - out[graph->columns[k]];
  }
  for (int64_t i = 0; i < graph->count; i++) out[i] = out[i] < -1 ? -2 - out[i] : out[i];
  return count;
}
