// Reflection-maximal coupling on Stuart-Landau as most people would write it: a pair at a time.
// Usage: coupling PAIRS. Prints the seconds taken and the number of pair-steps.
#include <omp.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

int main(int, char** argv) {
  const long pairs = std::atol(argv[1]);
  const int per_period = 6284;
  const double dt = 2 * M_PI / per_period, kick = std::sqrt(2 * dt), start = omp_get_wtime();
  long steps = 0;
#pragma omp parallel reduction(+ : steps)
  {
    std::mt19937_64 engine(omp_get_thread_num());
    std::normal_distribution<double> normal;
    std::uniform_real_distribution<double> uniform;
#pragma omp for schedule(dynamic)
    for (long pair = 0; pair < pairs; pair++) {
      double p[2][2] = {{2, 0}, {-2, 0}};
      for (long n = 0;; n++) {
        const double t = n % per_period * dt, sine = std::sin(t), cosine = std::cos(t);
        for (auto& q : p) {
          const double squared = q[0] * q[0] + q[1] * q[1];
          const double growth = 1 + dt * (-4 * (squared - 5 - sine) + cosine / (2 * squared));
          q[0] *= growth, q[1] *= growth;
        }
        const double z[2] = {(p[0][0] - p[1][0]) / kick, (p[0][1] - p[1][1]) / kick};
        const double xi[2] = {normal(engine), normal(engine)};
        const double along = xi[0] * z[0] + xi[1] * z[1], squared = z[0] * z[0] + z[1] * z[1];
        steps++;
        if (squared < 200 && uniform(engine) < std::exp(-along - squared / 2)) break;
        for (int i = 0; i < 2; i++) {
          p[0][i] += kick * xi[i];
          p[1][i] += kick * (xi[i] - 2 * along / squared * z[i]);
        }
      }
    }
  }
  std::printf("%f %ld\n", omp_get_wtime() - start, steps);
}
