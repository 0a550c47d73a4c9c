/* The graph of a patch's matrix, as a set of bits for each node. It follows tiles.c.
 *
 * `place` has each node's number within the patch in hand, and -1 for all other nodes.
 */
#define WORDS(n) (((n) + 63) / 64)
#define SET(bits, i) ((bits)[(i) / 64] |= (uint64_t)1 << (i) % 64)

INLINE void enter(int32_t *place, const int32_t *nodes, int n) { FOR(i, n) place[nodes[i]] = i; }
INLINE void leave(int32_t *place, const int32_t *nodes, int n) { FOR(i, n) place[nodes[i]] = -1; }

/* The symmetric pattern of a patch's matrix, off the diagonal. */
static void fill_graph(const Matrix *a, const int32_t *nodes, int n, const int32_t *place,
                       uint64_t graph[n][WORDS(n)]) {
  memset(graph, 0, sizeof(uint64_t[n][WORDS(n)]));
  FOR(i, n) EACH_ENTRY(e, a, nodes[i]) {
    const int j = place[e->column];
    if (j >= 0 && j != i) SET(graph[i], j), SET(graph[j], i);
  }
}

INLINE int list_bits(const uint64_t *bits, int words, uint16_t *list) {
  int count = 0;
  FOR(w, words) for (uint64_t rest = bits[w]; rest; rest &= rest - 1) {
    list[count++] = 64 * w + __builtin_ctzll(rest);
  }
  return count;
}
