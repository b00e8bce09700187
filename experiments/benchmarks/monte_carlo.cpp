// The loop that most people would write: one path a thread, <random>, every step binned.
// Usage: monte_carlo STEPS. Prints the seconds taken and the number of samples in the box.
#include <omp.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

int main(int, char** argv) {
  const long steps = std::atol(argv[1]);
  const int cells = 100, per_layer = 63, per_period = cells * per_layer;
  const double dt = 2 * M_PI / per_period, kick = std::sqrt(2 * dt), per_length = cells / 6.0;
  const double start = omp_get_wtime();
  long inside = 0;
#pragma omp parallel reduction(+ : inside)
  {
    std::mt19937_64 engine(omp_get_thread_num());
    std::normal_distribution<double> normal;
    std::vector<unsigned> counts(cells * cells * cells);
    double x = 2, y = 0;
    for (long n = 0, share = steps / omp_get_num_threads(); n < share; n++) {
      const int step = n % per_period;
      const int i = std::floor((x + 3) * per_length), j = std::floor((y + 3) * per_length);
      if (i >= 0 && i < cells && j >= 0 && j < cells)
        counts[(step / per_layer * cells + i) * cells + j]++;
      const double t = step * dt, squared = x * x + y * y;
      const double rate = -4 * (squared - 5 - std::sin(t)) + std::cos(t) / (2 * squared);
      x += rate * x * dt + kick * normal(engine);
      y += rate * y * dt + kick * normal(engine);
    }
    for (unsigned count : counts) inside += count;
  }
  std::printf("%f %ld\n", omp_get_wtime() - start, inside);
}
