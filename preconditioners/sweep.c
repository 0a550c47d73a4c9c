/* Sweeps over the patches that factor.c has prepared. */

#define AHEAD 24 /* how many rows early the memory is asked */

#if GROUP == 2
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Four __attribute__((vector_size(32)));

/* Vectors are read in the same pairs in which they were written, or the processor would wait
 * for the writes to reach the cache. Compilers merge pairs unless they are told not to. */
#ifdef __AVX__
#include <immintrin.h>
INLINE Four twice(const double *x) { return _mm256_broadcast_pd((const __m128d *)x); }
INLINE Four four(const STORED *a) {
  if (IS_FIXED) return _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((const void *)a)));
  return (Four){a[0], a[1], a[2], a[3]};
}
#else
INLINE Four four(const STORED *a) { return (Four){a[0], a[1], a[2], a[3]}; }
INLINE Four twice(const double *x) { return (Four){x[0], x[1], x[0], x[1]}; }
#endif

typedef Two Rows;
typedef Four Part; /* two rows, each as the sums over its even and its odd columns */

INLINE Part product(const STORED *a, const double *x) { return four(a) * twice(x); }
INLINE Rows rows_of(Part part) { return (Two){part[0], part[2]} + (Two){part[1], part[3]}; }
#else
typedef double Rows, Part;

INLINE Part product(const STORED *a, const double *x) { return *a * *x; }
INLINE Rows rows_of(Part part) { return part; }
#endif

#define GROUPS (SIZE / GROUP)

typedef struct {
  Part part[GROUPS];
} Sum;

INLINE void add_product(Sum *sum, const STORED *restrict block, const double *x) {
  FOR(j, GROUPS) FOR(i, GROUPS) {
    sum->part[i] += product(&ENTRY(block, GROUP * i, GROUP * j), x + GROUP * j);
  }
}

INLINE void store(const Sum *sum, float unit, double *out) {
  FOR(i, GROUPS) ((Rows *)out)[i] = TIMES(unit, rows_of(sum->part[i]));
}

/* out = in - (the blocks `mask` of a row) x. */
INLINE void subtract(const Smoother *s, int32_t row, MASK mask, const double (*x)[SIZE],
                     const double *in, double *out) {
  Sum sum = {0};
  EACH_BIT(b, mask) add_product(&sum, s->blocks[row][b], x[s->columns[row][b]]);
  const float unit = s->row_unit[row];
  FOR(i, GROUPS) ((Rows *)out)[i] = ((const Rows *)in)[i] - TIMES(unit, rows_of(sum.part[i]));
}

INLINE void prefetch(const void *start, int bytes) {
  for (int at = 0; at < bytes; at += 64) __builtin_prefetch((const char *)start + at, 0, 2);
}

/* Ask for the row of the member `ahead` places on, which the hardware cannot foresee, and half as
 * far on for the entries of x that a row leads to. */
INLINE void prefetch_row(const Smoother *s, const Member *member, int ahead,
                         const double (*b)[SIZE], double (*x)[SIZE]) {
  const uint64_t next = member - s->members + ahead;
  if (next >= (uint64_t)s->start[s->patches]) return;
  const int32_t row = s->members[next].row;
  prefetch(s->blocks[row], sizeof s->blocks[row]);
  prefetch(s->columns[row], 1);
  prefetch(b[row], 1);
  prefetch(s->row_unit + row, 1);
  const int32_t nearer = s->members[next - ahead / 2].row;
  FOR(k, WIDTH < 6 ? WIDTH : 6) prefetch(x + s->columns[nearer][k], 1);
}

/* Solve for x on patch p, with x held elsewhere. The sweep goes on in the direction `step`. */
INLINE void relax(const Smoother *s, int64_t p, int step, const double (*b)[SIZE],
                  double (*x)[SIZE]) {
  const int core = s->core_size[p], loose = s->start[p + 1] - s->start[p] - core;
  const Member *first = s->members + s->start[p], *last = first + loose;
  const Block *inverse = s->inverses + s->inverse_start[p];
  double residual[core + 1][SIZE];
  FOR(m, loose) {
    prefetch_row(s, first + m, AHEAD * step, b, x);
    subtract(s, first[m].row, first[m].other, x, b[first[m].row], x[first[m].row]);
  }
  FOR(m, core) {
    prefetch_row(s, last + m, AHEAD * step, b, x);
    subtract(s, last[m].row, last[m].other, x, b[last[m].row], residual[m]);
  }
  FOR(i, core) {
    Sum sum = {0};
    prefetch(inverse + i * core + 2 * AHEAD * step, core * sizeof(Block));
    FOR(j, core) add_product(&sum, inverse[i * core + j], residual[j]);
    store(&sum, s->inverse_unit[p], x[last[i].row]);
  }
  FOR(m, loose) subtract(s, first[m].row, first[m].core, x, x[first[m].row], x[first[m].row]);
}

void multiplicative(const Smoother *smoother, int64_t start, int64_t stop, int64_t step,
                    const double (*b)[SIZE], double (*x)[SIZE]) {
  const Smoother s = *smoother; /* a copy that no write to x can touch */
  for (int64_t p = start; p != stop; p += step) relax(&s, p, step, b, x);
}

/* x += the sum of the patches' solutions for b. `zeros` is zero on return too. */
void additive(const Smoother *s, const double (*b)[SIZE], double (*x)[SIZE],
              double (*zeros)[SIZE]) {
  for (int64_t p = 0; p < s->patches; p++) {
    relax(s, p, 1, b, zeros);
    for (int64_t m = s->start[p]; m < s->start[p + 1]; m++) {
      const int32_t row = s->members[m].row;
      FOR(r, SIZE) x[row][r] += zeros[row][r], zeros[row][r] = 0;
    }
  }
}

/* The sweeps expect row i of b divided by its diagonal block, and in the place slot[i]. */
void divide(const Smoother *s, int64_t count, const int32_t *slot, const double (*b)[SIZE],
            double (*divided)[SIZE]) {
  for (int64_t i = 0; i < count; i++) {
    Sum sum = {0};
    if (i + AHEAD < count) prefetch(divided[slot[i + AHEAD]], 1);
    add_product(&sum, s->inverse_diagonal[i], b[i]);
    store(&sum, s->diagonal_unit[i], divided[slot[i]]);
  }
}
