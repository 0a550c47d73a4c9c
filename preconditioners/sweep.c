/* Sweeps over the patches that factor.c has prepared. */

typedef double Four __attribute__((vector_size(32)));
typedef struct {
  Four part[3]; /* each of six rows, as the sums over its even and its odd columns */
} Sum;

INLINE void add_product(Sum *sum, const STORED *restrict block, const double *restrict x) {
  FOR(pair, 3) {
    const Four twice = {x[2 * pair], x[2 * pair + 1], x[2 * pair], x[2 * pair + 1]};
    FOR(k, 3) {
      const STORED *a = block + 12 * pair + 4 * k;
      sum->part[k] += (Four){a[0], a[1], a[2], a[3]} * twice;
    }
  }
}

INLINE double row_of(const Sum *sum, int r) {
  return sum->part[r / 2][r % 2 * 2] + sum->part[r / 2][r % 2 * 2 + 1];
}

/* out = in - (the blocks `mask` of a row) x. */
INLINE void subtract(const Smoother *s, int32_t row, unsigned mask, const double (*x)[6],
                     const double *in, double *out) {
  Sum sum = {0};
  EACH_BIT(b, mask) add_product(&sum, s->blocks[row][b], x[s->columns[row][b]]);
  double result[6];
  FOR(r, 6) result[r] = in[r] - row_of(&sum, r);
  FOR(r, 6) out[r] = result[r];
}

/* Solve for x on patch p, with x held elsewhere. */
INLINE void relax(const Smoother *s, int64_t p, const double (*b)[6], double (*x)[6]) {
  const int core = s->core_size[p], loose = s->start[p + 1] - s->start[p] - core;
  const Member *first = s->members + s->start[p], *last = first + loose;
  const Block *inverse = s->inverses + s->inverse_start[p];
  double residual[core + 1][6];
  FOR(m, loose) subtract(s, first[m].row, first[m].other, x, b[first[m].row], x[first[m].row]);
  FOR(m, core) subtract(s, last[m].row, last[m].other, x, b[last[m].row], residual[m]);
  FOR(i, core) {
    Sum sum = {0};
    FOR(j, core) add_product(&sum, inverse[i * core + j], residual[j]);
    FOR(r, 6) x[last[i].row][r] = row_of(&sum, r);
  }
  FOR(m, loose) subtract(s, first[m].row, first[m].core, x, x[first[m].row], x[first[m].row]);
}

/* Row slot[i] of `divided` is row i of b over its diagonal block, as the sweeps expect. */
void divide(const Smoother *s, int64_t count, const int32_t *slot, const double (*b)[6],
            double (*divided)[6]) {
  for (int64_t i = 0; i < count; i++) {
    Sum sum = {0};
    add_product(&sum, s->inverse_diagonal[slot[i]], b[i]);
    FOR(r, 6) divided[slot[i]][r] = row_of(&sum, r);
  }
}

void multiplicative(const Smoother *s, int64_t start, int64_t stop, int64_t step,
                    const double (*b)[6], double (*x)[6]) {
  for (int64_t p = start; p != stop; p += step) relax(s, p, b, x);
}

/* x += the sum of the patches' solutions for b. `zeros` is zero on return too. */
void additive(const Smoother *s, const double (*b)[6], double (*x)[6], double (*zeros)[6]) {
  for (int64_t p = 0; p < s->patches; p++) {
    relax(s, p, b, zeros);
    for (int64_t m = s->start[p]; m < s->start[p + 1]; m++) {
      const int32_t row = s->members[m].row;
      FOR(r, 6) x[row][r] += zeros[row][r], zeros[row][r] = 0;
    }
  }
}

/* Between the order of the matrix and that of the sweep. */
void put(int64_t count, const int32_t *slot, const double (*own)[6], double (*x)[6]) {
  for (int64_t i = 0; i < count; i++) memcpy(x[slot[i]], own[i], sizeof own[i]);
}

void take(int64_t count, const int32_t *slot, const double (*x)[6], double (*own)[6]) {
  for (int64_t i = 0; i < count; i++) memcpy(own[i], x[slot[i]], sizeof own[i]);
}
