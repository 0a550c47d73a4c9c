/* The condensed form of mcs.py in closed form.
 *
 * The stress space splits orthogonally into the constants and eight bubbles
 * (lambda_i - 1/4) dev(g_j (x) (x_j - x_i)), with j one of the first two corners of facet i.
 * With M the bubbles' mass matrix and b their load, the energy on a cell, over nu |T|, is
 *
 *   |dev(grad u + lift - kappa(mean omega))|^2 + b' M^-1 b + h^2 (div omega)^2 + (div u)^2 / 3.
 */
#define FACET(p) ((p) / 2)
#define CORNER(p) corner[(p) / 2][(p) % 2]

typedef struct {
  real lower[8][8], inverse_pivot[8]; /* M = L D L' */
  real spin[8];                       /* b for div omega = 1 */
} Method;

INLINE void prepare(const Cell *t, double alpha, Method *method) {
  real edge[8][3], normal[3];
  FOR(p, 8) {
    FOR(d, 3) edge[p][d] = t->x[CORNER(p)][d] - t->x[FACET(p)][d];
    cross(t->x[FACET(p)], edge[p], normal);
    method->spin[p] = -dot(t->g[CORNER(p)], normal) / 120;
  }
  FOR(p, 8) {
    real row[8]; /* of L D */
    FOR(q, p + 1) {
      row[q] = (FACET(p) == FACET(q) ? 3. / 80 : -1. / 80) *
               (dot(t->g[CORNER(p)], t->g[CORNER(q)]) * dot(edge[p], edge[q]) - 1. / 3);
      FOR(r, q) row[q] -= row[r] * method->lower[q][r];
      if (q < p) method->lower[p][q] = row[q] * method->inverse_pivot[q];
    }
    method->inverse_pivot[p] = 1 / row[p];
  }
}

/* Half the derivative of the energy. */
INLINE void respond(const Cell *t, const Method *method, const Motion *m, Motion *f) {
  real mean_omega[3] = {0}, div_omega = zero;
  FOR(i, 4) {
    FOR(d, 3) mean_omega[d] += m->omega[i] * t->x[i][d];
    div_omega -= 3 * m->omega[i];
  }

  /* The constant stress. The div-div third puts back the trace that dev takes from grad u. */
  FOR(d, 3) FOR(e, 3) f->grad[d][e] = m->grad[d][e] + m->lift[d][e];
  add_kappa(f->grad, -1, mean_omega);
  FOR(d, 3) FOR(e, 3) f->lift[d][e] = f->grad[d][e];

  real b[8];
  FOR(p, 8) {
    b[p] = method->spin[p] * div_omega - 0.75 * dot(t->g[CORNER(p)], m->jump[FACET(p)]);
    FOR(q, p) b[p] -= method->lower[p][q] * b[q];
  }
  FOR(back, 8) {
    const int p = 7 - back;
    b[p] *= method->inverse_pivot[p];
    FOR(k, back) b[p] -= method->lower[7 - k][p] * b[7 - k];
  }

  real skew[3], on_div = t->h * t->h * div_omega;
  curl_of(f->grad, skew);
  FOR(p, 8) on_div += method->spin[p] * b[p];
  FOR(i, 4) {
    const real *first = t->g[corner[i][0]], *second = t->g[corner[i][1]];
    FOR(d, 3) f->jump[i][d] = -0.75 * (b[2 * i] * first[d] + b[2 * i + 1] * second[d]);
    f->omega[i] = -dot(skew, t->x[i]) / 2 - 3 * on_div;
  }
}
