/* The product with the form of convection.py, and with its transpose. It follows transport.c and loops.c.
 *
 * A first pass over the cells sums the jump of the tangential velocity at each facet's corners. A
 * cell's trace counts with the sign `side`, so on the boundary the jump is that one trace.
 */
typedef double Jump[2][3];

INLINE real side(const Cell *t, int i) { return GATHER(l, copysign(1, t->to_g[i][l])); }

/* jumps += those of S x, from the rank's own cells. */
void add_jumps(const Cells *cells, const double (*scale)[6], const Split *x, Jump *jumps) {
  BATCHES(first, cells->count) {
    Batch batch;
    int64_t c[LANES];
    real s[4][6], in[4][6], u[4][3];
    FOR(l, LANES) c[l] = ITEM(l, first, cells->count);
    load_geometry(cells, c, &batch);
    load_unknowns(&batch, scale, x, s, in);
    velocity_at_vertices(&batch.cell, in, u);
    FOR(i, 4) {
      real along[2][3];
      const real sign = side(&batch.cell, i);
      FOR(m, 2) FOR(a, 3) along[m][a] = sign * dot(u[corner[i][a]], batch.cell.facet[i].tangent[m]);
      LIVE_LANES(l, first, cells->count) FOR(m, 2) FOR(a, 3) {
        jumps[batch.facets[l][i]][m][a] += along[m][a][l];
      }
    }
  }
}

/* f += (rate times the cell's trace less its neighbour's, v) on facet i, where the wind enters. */
INLINE void add_upwind(const Batch *batch, int i, const real rate[POINTS], const Jump *jumps,
                       real f[4][3]) {
  const real sign = batch->kernel.upwinding[i] * side(&batch->cell, i);
  const real *entering = batch->kernel.entering[i];
  FOR(m, 2) {
    real jump[3], on_u[POINTS];
    FOR(a, 3) jump[a] = sign * GATHER(l, jumps[batch->facets[l][i]][m][a]);
    FOR(p, POINTS) on_u[p] = where_positive(entering[p], rate[p] * at_point(p, jump));
    add_on_facet(i, on_u, batch->cell.facet[i].tangent[m], f);
  }
}

/* f += the derivative with respect to the wind, in the direction u, where the flow is the wind. */
INLINE void add_derivative(const Batch *batch, const real u[4][3], const Jump *wind_jumps,
                           real f[4][3]) {
  real gradient[3][3] = {0}, moment[3], rate[POINTS];
  FOR(a, 4) FOR(d, 3) FOR(e, 3) gradient[d][e] += batch->kernel.wind[a][d] * batch->cell.g[a][e];
  FOR(a, 4) {
    first_moment(u, a, moment);
    FOR(d, 3) f[a][d] += dot(gradient[d], moment);
  }
  FOR(i, 4) {
    influx(&batch->cell, i, u, rate);
    add_upwind(batch, i, rate, wind_jumps, f);
  }
}

/* y += S A S x, with the `jumps` of S x. With `wind_jumps`, the wind follows the flow, and A is the
 * Jacobian. */
void convect(const Cells *cells, const double (*scale)[6], const Split *x, const Jump *jumps,
             const Jump *wind_jumps, const Split *y) {
  BATCHES(first, cells->count) {
    Batch batch;
    real s[4][6], in[4][6], out[4][6] = {0}, u[4][3], f[4][3] = {0};
    load_batch(cells, first, &batch);
    load_unknowns(&batch, scale, x, s, in);
    velocity_at_vertices(&batch.cell, in, u);
    FOR(a, 4) FOR(b, 4) FOR(d, 3) f[a][d] += batch.kernel.inside[a][b] * u[b][d];
    FOR(i, 4) add_upwind(&batch, i, batch.kernel.entering[i], jumps, f);
    add_backflow(&batch.cell, &batch.kernel, wind_jumps ? 2 : 1, u, f);
    if (wind_jumps) add_derivative(&batch, u, wind_jumps, f);
    forces_from_vertices(&batch.cell, f, out);
    add_forces(&batch, first, cells->count, s, out, y);
  }
}

/* The first pass of the transpose. sums += the derivative of the upwind term by the jumps, which is
 * the entering wind times v_t, for the test function v = S x. */
void add_downwind(const Cells *cells, const double (*scale)[6], const Split *x, Jump *sums) {
  BATCHES(first, cells->count) {
    Batch batch;
    real s[4][6], in[4][6], v[4][3];
    load_batch(cells, first, &batch);
    load_unknowns(&batch, scale, x, s, in);
    velocity_at_vertices(&batch.cell, in, v);
    FOR(i, 4) FOR(m, 2) {
      const real *entering = batch.kernel.entering[i];
      real along[3], tested[3] = {0};
      FOR(a, 3) along[a] = dot(v[corner[i][a]], batch.cell.facet[i].tangent[m]);
      FOR(p, POINTS) {
        const real carried = where_positive(entering[p], entering[p] * at_point(p, along));
        FOR(a, 3) tested[a] += point[p][a] * carried;
      }
      FOR(a, 3) tested[a] *= batch.kernel.upwinding[i] * side(&batch.cell, i) * batch.cell.weight;
      LIVE_LANES(l, first, cells->count) FOR(a, 3) sums[batch.facets[l][i]][m][a] += tested[a][l];
    }
  }
}

/* The transpose of add_derivative, for the test function v. */
INLINE void add_derivative_transposed(const Batch *batch, const real v[4][3],
                                      const Jump *wind_jumps, real f[4][3]) {
  real gradient[3][3] = {0}, moment[3];
  FOR(a, 4) FOR(d, 3) FOR(e, 3) gradient[e][d] += batch->kernel.wind[a][d] * batch->cell.g[a][e];
  FOR(a, 4) {
    first_moment(v, a, moment);
    FOR(e, 3) f[a][e] += dot(gradient[e], moment);
  }
  FOR(i, 4) {
    const real sign = 3. / POINTS * batch->kernel.upwinding[i] * side(&batch->cell, i);
    const real *entering = batch->kernel.entering[i];
    real on_influx[POINTS] = {0};
    FOR(m, 2) {
      real jump[3], along[3];
      FOR(a, 3) jump[a] = sign * GATHER(l, wind_jumps[batch->facets[l][i]][m][a]);
      FOR(a, 3) along[a] = dot(v[corner[i][a]], batch->cell.facet[i].tangent[m]);
      FOR(p, POINTS) {
        on_influx[p] += where_positive(entering[p], at_point(p, jump) * at_point(p, along));
      }
    }
    add_on_facet(i, on_influx, batch->cell.g[i], f);
  }
}

/* The transpose of convect, with the `sums` that add_downwind has made of S x. */
void convect_transposed(const Cells *cells, const double (*scale)[6], const Split *x,
                        const Jump *sums, const Jump *wind_jumps, const Split *y) {
  BATCHES(first, cells->count) {
    Batch batch;
    real s[4][6], in[4][6], out[4][6] = {0}, v[4][3], f[4][3] = {0};
    load_batch(cells, first, &batch);
    load_unknowns(&batch, scale, x, s, in);
    velocity_at_vertices(&batch.cell, in, v);
    FOR(a, 4) FOR(b, 4) FOR(d, 3) f[a][d] += batch.kernel.inside[b][a] * v[b][d];
    FOR(i, 4) {
      const real factor = side(&batch.cell, i) / batch.cell.weight;
      FOR(m, 2) FOR(a, 3) {
        const real along = factor * GATHER(l, sums[batch.facets[l][i]][m][a]);
        FOR(d, 3) f[corner[i][a]][d] += along * batch.cell.facet[i].tangent[m][d];
      }
    }
    add_backflow(&batch.cell, &batch.kernel, wind_jumps ? 2 : 1, v, f);
    if (wind_jumps) add_derivative_transposed(&batch, v, wind_jumps, f);
    forces_from_vertices(&batch.cell, f, out);
    add_forces(&batch, first, cells->count, s, out, y);
  }
}
