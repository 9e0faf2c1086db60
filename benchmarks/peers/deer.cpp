// The deer's workloads for TMB, with a short tape: the dead state is summed out, each history
// starts at first capture, known states skip their zeros, and no exponential is in the inner loop.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IMATRIX(events);
  DATA_VECTOR(mass);
  DATA_VECTOR(counts);
  DATA_INTEGER(by_age);
  DATA_INTEGER(by_mass);
  PARAMETER_VECTOR(theta);
  const int n = events.rows(), T = events.cols(), k = theta.size() - 12;

  matrix<Type> odds(T - 1, 3), lives(T - 1, 3), moves(3, 3);
  for (int t = 0; t < T - 1; t++)
    for (int s = 0; s < 3; s++) {
      Type score = theta(0) + (s ? theta(by_age ? 1 : s) : Type(0));
      if (by_age && t >= 6) score += theta(2) + (s ? theta(3) : Type(0));
      if (!by_age && t) score += theta(2 + t);
      odds(t, s) = exp(-score);
      lives(t, s) = 1 / (1 + odds(t, s));
    }
  for (int s = 0, at = k; s < 3; s++) {
    for (int j = 0; j < 3; j++) moves(s, j) = j == s ? Type(1) : exp(theta(at++));
    moves.row(s) /= moves.row(s).sum();
  }
  vector<Type> initial(3);
  initial << Type(1), exp(theta(k + 10)), exp(theta(k + 10) + theta(k + 11));
  initial /= initial.sum();

  // By event and state: at first capture, and for a move followed by a later event.
  Type start[5][3], step[5][3][3];
  for (int j = 0; j < 3; j++) {
    Type p = invlogit(theta(k + 6) + (j ? theta(k + 7) : Type(0)));
    Type sure = invlogit(theta(k + 8) + (j ? theta(k + 9) : Type(0)));
    for (int e = 0; e < 5; e++) {
      Type assigned = e == 4 ? 1 - sure : e == j + 1 ? sure : Type(0);
      start[e][j] = initial(j) * assigned;
      for (int s = 0; s < 3; s++) step[e][s][j] = moves(s, j) * (e ? p * assigned : 1 - p);
    }
  }

  Type total = 0;
  for (int i = 0; i < n; i++) {
    int first = 0, last = T - 1;
    while (!events(i, first)) first++;
    while (!events(i, last)) last--;
    Type own = by_mass ? exp(-theta(k - 1) * mass(i)) : Type(1), alive[3], dead = 0;
    for (int s = 0; s < 3; s++) alive[s] = start[events(i, first)][s];
    for (int t = first; t < T - 1; t++) {
      int before = events(i, t), e = events(i, t + 1);
      Type next[3] = {0, 0, 0};
      for (int s = 0; s < 3; s++) {
        if (before % 4 && before != s + 1) continue;
        Type survivors = by_mass ? alive[s] / (1 + odds(t, s) * own) : alive[s] * lives(t - by_age * first, s);
        if (t >= last) dead += alive[s] - survivors;
        for (int j = 0; j < 3; j++)
          if (e % 4 == 0 || e == j + 1) next[j] += survivors * step[e][s][j];
      }
      for (int s = 0; s < 3; s++) alive[s] = next[s];
    }
    total += counts(i) * log(alive[0] + alive[1] + alive[2] + dead);
  }
  return -total;
}
