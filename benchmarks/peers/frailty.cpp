// CJS with survival ~ age + mass + (1|id). TMB integrates the effects by Laplace's approximation.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(known);    // Intervals from first capture to last.
  DATA_IVECTOR(span);     // Intervals from first capture to the end of the study.
  DATA_VECTOR(mass);
  DATA_SCALAR(seen);      // Recaptures, and occasions missed while known to be alive.
  DATA_SCALAR(missed);
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(z);

  Type p = invlogit(theta(3)), q = 1 - p;
  Type total = seen * log(p) + missed * log(q);
  // The odds of dying factor, so the loop has no exponential.
  vector<Type> by_age(span.maxCoeff());
  for (int a = 0; a < by_age.size(); a++) by_age(a) = exp(-theta(0) - theta(1) * Type(a));
  for (int i = 0; i < mass.size(); i++) {
    Type own = exp(-theta(2) * mass(i) - theta(4) * z(i)), chance = 1;
    for (int a = span(i) - 1; a >= known(i); a--) {
      Type odds = own * by_age(a);
      chance = (odds + q * chance) / (1 + odds);
    }
    for (int a = 0; a < known(i); a++) chance /= 1 + own * by_age(a);
    total += log(chance) + dnorm(z(i), Type(0), Type(1), true);
  }
  return -total;
}
