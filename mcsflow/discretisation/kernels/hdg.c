/* The form of hdg.py in closed form. Its energy on a cell, over nu |T|, is
 *
 *   |eps|^2 + 2 eps : lift + 3 sum_i (alpha |g_i|^2 |jump_i|^2 + ((curl u - omega).g_i)^2 / |g_i|^2).
 */
typedef struct {
  real penalty[4], twist[4];
} Method;

INLINE void prepare(const Cell *t, double alpha, Method *method) {
  FOR(i, 4) {
    method->penalty[i] = 3 * alpha * dot(t->g[i], t->g[i]);
    method->twist[i] = 3 / dot(t->g[i], t->g[i]);
  }
}

/* Half the derivative of the energy. */
INLINE void respond(const Cell *t, const Method *method, const Motion *m, Motion *f) {
  FOR(d, 3) FOR(e, 3) {
    f->lift[d][e] = (m->grad[d][e] + m->grad[e][d]) / 2;
    f->grad[d][e] = f->lift[d][e] + (m->lift[d][e] + m->lift[e][d]) / 2;
  }
  real curl[3], on_curl[3] = {0};
  curl_of(m->grad, curl);
  FOR(i, 4) {
    f->omega[i] = method->twist[i] * (m->omega[i] - dot(curl, t->g[i]));
    FOR(d, 3) {
      f->jump[i][d] = method->penalty[i] * m->jump[i][d];
      on_curl[d] -= f->omega[i] * t->g[i][d];
    }
  }
  add_kappa(f->grad, 2, on_curl);
}
