// The `covariate` workload, vectorised by hand: the limit for any general kernel.
// Each group of WIDTH animals has one first capture, and is missed by all from `quiet` on.
#include <math.h>
#include <string.h>

#define T 20
#define EACH(k) _Pragma("GCC unroll 8") for (int k = 0; k < 3; k++)
typedef double V __attribute__((vector_size(8 * WIDTH)));
typedef long M __attribute__((vector_size(8 * WIDTH)));

#define RATES(X) X odds[T - 1][3], slope, move[3][3], miss[3], sure[3], unsure[3], start[2][3]
typedef struct { RATES(double); } Rates;
typedef struct { RATES(V); } Sums;

static inline V where(M mask, V x) { return (V)(mask & (M)x); }

static inline V widened(const signed char *events) {
  V x;
  for (int i = 0; i < WIDTH; i++) x[i] = events[i];
  return x;
}

double gradient(long n, const int *first, const int *quiet, const signed char *events,
                const double *mass, const double *counts, const Rates *given, double *out) {
  const Rates r = *given;
  const V zero = {0};
  Sums g = {0};
  V total = zero;
  for (long b = 0; b < n; b++, events += T * WIDTH, mass += WIDTH, counts += WIDTH) {
    V x, weight, factor, logs, a[3], dead = zero;
    V lived[T][3], chance[T][3], moved[T][3], seen[T][3], event[T];
    memcpy(&x, mass, sizeof x), memcpy(&weight, counts, sizeof x);
    for (int i = 0; i < WIDTH; i++) factor[i] = exp(-r.slope * x[i]);
    V e0 = widened(events + first[b] * WIDTH);
    EACH(j) a[j] = where(e0 == j + 1, zero + r.start[0][j]) + where(e0 == 4, zero + r.start[1][j]);
    for (int t = first[b] + 1; t < T; t++) {
      EACH(s) {
        chance[t][s] = 1 / (1 + r.odds[t - 1][s] * factor);
        lived[t][s] = a[s] * chance[t][s];
        dead += a[s] - lived[t][s];
      }
      EACH(j) moved[t][j] = lived[t][0] * r.move[0][j] + lived[t][1] * r.move[1][j] + lived[t][2] * r.move[2][j];
      if (t >= quiet[b]) {
        EACH(j) a[j] = moved[t][j] * r.miss[j];
        continue;
      }
      V e = event[t] = widened(events + t * WIDTH);
      EACH(j) {
        seen[t][j] = where(e == 0, zero + r.miss[j]) + where(e == j + 1, zero + r.sure[j]) + where(e == 4, zero + r.unsure[j]);
        a[j] = moved[t][j] * seen[t][j];
      }
      dead = where(e == 0, dead);
    }
    V likelihood = a[0] + a[1] + a[2] + dead, of_factor = zero;
    for (int i = 0; i < WIDTH; i++) logs[i] = log(likelihood[i]);
    total += weight * logs;

    dead = weight / likelihood;
    EACH(j) a[j] = dead;
    for (int t = T - 1; t > first[b]; t--) {
      V h[3];
      if (t >= quiet[b]) {
        EACH(j) g.miss[j] += a[j] * moved[t][j], h[j] = a[j] * r.miss[j];
      } else {
        V e = event[t];
        dead = where(e == 0, dead);
        EACH(j) {
          V term = a[j] * moved[t][j];
          g.miss[j] += where(e == 0, term), g.sure[j] += where(e == j + 1, term), g.unsure[j] += where(e == 4, term);
          h[j] = a[j] * seen[t][j];
        }
      }
      EACH(s) {
        EACH(j) g.move[s][j] += lived[t][s] * h[j];
        V gain = (h[0] * r.move[s][0] + h[1] * r.move[s][1] + h[2] * r.move[s][2] - dead) * chance[t][s];
        g.odds[t - 1][s] -= gain * lived[t][s] * factor;
        of_factor += gain * lived[t][s] * r.odds[t - 1][s];
        a[s] = dead + gain;
      }
    }
    g.slope += of_factor * factor * x;
    EACH(j) g.start[0][j] += where(e0 == j + 1, a[j]), g.start[1][j] += where(e0 == 4, a[j]);
  }
  double value = 0;
  for (int i = 0; i < WIDTH; i++) value += total[i];
  for (unsigned k = 0; k < sizeof g / sizeof(V); k++) {
    out[k] = 0;
    for (int i = 0; i < WIDTH; i++) out[k] += ((V *)&g)[k][i];
  }
  return value;
}
