// The roe deer with their states summed out. Histories are merged, known states are not looped
// over, and the chance of never being seen again is computed once for each age and time left.
data {
  int n;
  int T;
  int events[n, T];
  int first[n];
  int last[n];
  vector[n] counts;
}
parameters {
  matrix<lower=0, upper=1>[2, 2] survival;
  vector<lower=0, upper=1>[2] detection;
  vector<lower=0, upper=1>[2] sure;
  simplex[3] move[3];
  simplex[3] initial;
}
model {
  int breeder[3] = {1, 2, 2};
  vector[3] p = detection[breeder];
  vector[3] assigned[4];
  matrix[3, 3] onward[2, 5];  // By age class, and by event from 0.
  vector[3] dies[2];
  vector[3] unseen[7, T];  // By years since first capture, up to 6, and by occasions left.
  vector[n] chance;
  for (j in 1:3) {
    assigned[j] = rep_vector(0, 3);
    assigned[j, j] = sure[breeder[j]];
  }
  assigned[4] = 1 - sure[breeder];
  for (a in 1:2) {
    matrix[3, 3] lives;
    for (s in 1:3) lives[s] = survival[breeder[s], a] * move[s]';
    dies[a] = 1 - survival[breeder, a];
    onward[a, 1] = diag_post_multiply(lives, 1 - p);
    for (e in 1:4) onward[a, e + 1] = diag_post_multiply(lives, p .* assigned[e]);
  }
  for (k in 1:7) unseen[k, 1] = rep_vector(1, 3);
  for (left in 2:T)
    for (k in 1:7)
      unseen[k, left] = dies[1 + (k == 7)] + onward[1 + (k == 7), 1] * unseen[min(k + 1, 7), left - 1];
  for (i in 1:n) {
    row_vector[3] alive = (initial .* assigned[events[i, first[i]]])';
    for (t in (first[i] + 1):last[i]) {
      int before = events[i, t - 1];
      int a = 1 + (t - first[i] > 6);
      if (before > 0 && before < 4) alive = alive[before] * onward[a, events[i, t] + 1, before];
      else alive = alive * onward[a, events[i, t] + 1];
    }
    chance[i] = alive * unseen[min(last[i] - first[i] + 1, 7), T - last[i] + 1];
  }
  target += dot_product(counts, log(chance));
}
