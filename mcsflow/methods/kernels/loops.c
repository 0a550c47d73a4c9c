/* Loops over the cells of one rank. They follow cell.c and one method's file. */

typedef struct {
  int64_t count;
  const double (*points)[3];
  const int32_t (*corners)[4], (*facets)[4];
  const double *nu, *h;
  double alpha, grad_div;
} Cells;

/* Six numbers a facet: those that the rank owns, then the copies of other ranks'. */
typedef struct {
  int64_t owned;
  double (*own)[6], (*ghost)[6];
} Split;

INLINE double *at(Split v, int32_t i) { return i < v.owned ? v.own[i] : v.ghost[i - v.owned]; }

typedef struct {
  Cell cell;
  Method method;
  double grad_div;
  int32_t facets[LANES][4];
} Batch;

static void load_cells(const Cells *cells, const int64_t c[LANES], Batch *restrict batch) {
  real vertex[4][3];
  FOR(l, LANES) FOR(i, 4) batch->facets[l][i] = cells->facets[c[l]][i];
  FOR(a, 4) FOR(d, 3) vertex[a][d] = GATHER(l, cells->points[cells->corners[c[l]][a]][d]);
  cell_geometry(vertex, GATHER(l, cells->nu[c[l]]), GATHER(l, cells->h[c[l]]), &batch->cell);
  prepare(&batch->cell, cells->alpha, &batch->method);
  batch->grad_div = cells->grad_div;
}

INLINE void load_batch(const Cells *cells, int64_t first, Batch *batch) {
  int64_t c[LANES];
  FOR(l, LANES) c[l] = ITEM(l, first, cells->count);
  load_cells(cells, c, batch);
}

/* y = A_T x, with grad_div nu (div u, div v) added to the method's form. */
static void apply(const Batch *restrict batch, const real x[restrict 4][6], real y[restrict 4][6]) {
  Motion m, f;
  motion_from_unknowns(&batch->cell, x, &m);
  respond(&batch->cell, &batch->method, &m, &f);
  FOR(d, 3) f.grad[d][d] += batch->grad_div * (m.grad[0][0] + m.grad[1][1] + m.grad[2][2]);
  forces_on_unknowns(&batch->cell, &f, y);
}

INLINE void load_scale(const Batch *batch, const double (*scale)[6], real s[4][6]) {
  FOR(i, 4) FOR(j, 6) s[i][j] = GATHER(l, scale[batch->facets[l][i]][j]);
}

/* y += S A S x, with S the diagonal matrix `scale`. */
void multiply(const Cells *cells, const double (*scale)[6], const Split *x, const Split *y) {
  BATCHES(first, cells->count) {
    Batch batch;
    real s[4][6], in[4][6], out[4][6];
    load_batch(cells, first, &batch);
    load_scale(&batch, scale, s);
    FOR(i, 4) {
      const double *source[LANES];
      FOR(l, LANES) source[l] = at(*x, batch.facets[l][i]);
      FOR(j, 6) in[i][j] = s[i][j] * GATHER(l, source[l][j]);
    }
    apply(&batch, in, out);
    FOR(i, 4) FOR(j, 6) out[i][j] *= s[i][j];
    LIVE_LANES(l, first, cells->count) FOR(i, 4) {
      double *target = at(*y, batch.facets[l][i]);
      FOR(j, 6) target[j] += out[i][j][l];
    }
  }
}

/* y += the diagonal of A. */
void diagonal(const Cells *cells, const Split *y) {
  BATCHES(first, cells->count) {
    Batch batch;
    load_batch(cells, first, &batch);
    real in[4][6] = {0}, out[4][6];
    for (int k = 0; k < 24; k++) {
      const int i = k / 6, j = k % 6;
      in[i][j] = zero + 1;
      apply(&batch, in, out);
      in[i][j] = zero;
      LIVE_LANES(l, first, cells->count) at(*y, batch.facets[l][i])[j] += out[i][j][l];
    }
  }
}

/* Rows of S A S, whose symmetry makes them columns. Row f, of 1 + width blocks, gets
 * the share of the cell sides[f] / 4, whose facet sides[f] % 4 it is: a part of its diagonal
 * block, and the blocks from `place` on for the cell's other facets. */
void add_rows(const Cells *cells, const double (*scale)[6], int64_t count, const int32_t *sides,
              int64_t place, int64_t width, double (*rows)[6][1 + width][6]) {
  BATCHES(first, count) {
    int64_t side[LANES], c[LANES];
    FOR(l, LANES) side[l] = sides[ITEM(l, first, count)];
    FOR(l, LANES) c[l] = side[l] < 0 ? 0 : side[l] / 4; /* -1 stands for no cell */
    Batch batch;
    real s[4][6], own[4], out[4][6];
    load_cells(cells, c, &batch);
    load_scale(&batch, scale, s);
    FOR(i, 4) own[i] = GATHER(l, side[l] % 4 == i);
    for (int r = 0; r < 6; r++) {
      real in[4][6] = {0};
      FOR(i, 4) in[i][r] = own[i] * s[i][r];
      apply(&batch, in, out);
      FOR(i, 4) FOR(j, 6) out[i][j] *= s[i][j];
      LIVE_LANES(l, first, count) {
        if (side[l] < 0) continue;
        const int i = side[l] % 4;
        FOR(j, 6) rows[first + l][r][0][j] += out[i][j][l];
        FOR(k, 3) FOR(j, 6) rows[first + l][r][place + k][j] += out[corner[i][k]][j][l];
      }
    }
  }
}

/* The matrix of A on each cell's linear fields, with the unknowns of scale zero left out. */
void linear_matrices(const Cells *cells, const double (*scale)[6], double (*matrix)[12][4][3]) {
  BATCHES(first, cells->count) {
    Batch batch;
    real free[4][6];
    load_batch(cells, first, &batch);
    FOR(i, 4) FOR(j, 6) free[i][j] = GATHER(l, scale[batch.facets[l][i]][j] != 0);
    for (int k = 0; k < 12; k++) {
      real u[4][3] = {0}, forces[4][3] = {0}, in[4][6], out[4][6], local[3][3];
      u[k / 3][k % 3] = zero + 1;
      FOR(i, 4) {
        FOR(a, 3) FOR(d, 3) local[a][d] = u[corner[i][a]][d];
        embed(&batch.cell.facet[i], local, in[i]);
        FOR(j, 6) in[i][j] *= free[i][j];
      }
      apply(&batch, in, out);
      FOR(i, 4) {
        FOR(j, 6) out[i][j] *= free[i][j];
        embed_transpose(&batch.cell.facet[i], out[i], local);
        FOR(a, 3) FOR(d, 3) forces[corner[i][a]][d] += local[a][d];
      }
      LIVE_LANES(l, first, cells->count) FOR(a, 4) FOR(d, 3) {
        matrix[first + l][k][a][d] = forces[a][d][l];
      }
    }
  }
}
