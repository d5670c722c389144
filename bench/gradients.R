# What the gradient in every parameter costs, in likelihoods of the same censored data.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
begin_report("Gradients")

loadings <- function(n, count) outer(seq_len(n), seq_len(count), function(i, j) (i * sqrt(j + 1)) %% 1 - 0.3)
cloud <- function(n) sqrt(n) * cbind(scatter(n, 0.7548776662), scatter(n, 0.5698402910))
lattice <- function(n) {
  line <- function(m) Matrix::bandSparse(m, k = 0:1, diagonals = list(rep(2.1, m), rep(-1, m - 1)), symmetric = TRUE)
  Matrix::kronecker(line(20), Matrix::Diagonal(n / 20)) + Matrix::kronecker(Matrix::Diagonal(20), line(n / 20))
}
matrices <- list(
  "AR(1)" = function(n) list(sigma = spec_arma(n, 0.7)),
  "ARMA(1, 1)" = function(n) list(sigma = spec_arma(n, 0.7, 0.3)),
  "AR(2)" = function(n) list(sigma = spec_arma(n, c(0.5, 0.2))),
  "ARMA(2, 2)" = function(n) list(sigma = spec_arma(n, c(0.5, 0.2), c(0.3, 0.1))),
  "AR(3)" = function(n) list(sigma = spec_arma(n, c(0.5, 0.2, 0.1))),
  "Exponential on a line" = function(n) list(sigma = spec_exponential(uneven_sites(n), 2)),
  "The same with a nugget" = function(n) list(sigma = spec_exponential(uneven_sites(n), 2, nugget = 0.2)),
  "Matern 3/2 on a line, with a nugget" = function(n) list(sigma = spec_matern(uneven_sites(n), 1, 1.5, nugget = 0.2)),
  "Exponential on a map, with a nugget" = function(n) list(sigma = spec_exponential(cloud(n), 3, nugget = 0.2)),
  "Two factors, 3 N numbers" = function(n) list(sigma = spec_factor(rep(1, n), loadings(n, 2))),
  "Tridiagonal precision, 2 N - 1 numbers" = function(n) {
    list(precision = spec_tridiagonal(rep(2, n), rep(-0.8, n - 1)))
  },
  "A lattice's sparse precision" = function(n) list(precision = lattice(n)),
  "Sparse blocks of five" = function(n) list(sigma = Matrix::bdiag(rep(list(equicorrelated(5, 0.5)), n / 5))),
  "AR(1) plus a common factor" = function(n) list(sigma = spec_arma(n, 0.7) + spec_factor(0, matrix(0.5, n))),
  "Dense, with no structure" = function(n) list(sigma = as.matrix(spec_exponential(cloud(n), 3, nugget = 0.2))),
  "Dense, AR(1)" = function(n) list(sigma = ar1(n, 0.7)),
  "Dense, two factors" = function(n) list(sigma = diag(n) + tcrossprod(loadings(n, 2))),
  "Dense, tridiagonal precision" = function(n) list(precision = as.matrix(spec_tridiagonal(2, -0.8, n)))
)

# These have a gradient of N^2 numbers, or need as many for it.
is_square <- grepl("^Dense|common factor", names(matrices))

signs <- function(y) list(lower = ifelse(y > 0, 0, -Inf), upper = ifelse(y > 0, Inf, 0))

problems <- list()
for (n in sized(c(500, 3000, 20000), 60)) {
  set.seed(1)
  y <- c(scale(arima.sim(list(ar = 0.7), n)))
  limit <- quantile(y, 0.4, names = FALSE)
  box <- list(lower = ifelse(y < limit, -Inf, y), upper = pmax(y, limit))
  for (name in names(matrices)[n <= 3000 | !is_square]) problems[[with_n(name, n)]] <- c(box, matrices[[name]](n))
  if (n <= 3000) {
    problems[[with_n("Matern 3/2, all binary", n)]] <- c(signs(y), matrices[["Matern 3/2 on a line, with a nugget"]](n))
  }
}
for (n in 2:5) {
  rows <- matrix(rnorm(500 * n), 500)
  sigma <- cov2cor(diag(n) + tcrossprod(loadings(n, 3)))
  problems[[with_n("500 binary rows", n)]] <- c(signs(rows), list(sigma = sigma))
}

for (name in names(problems)) {
  arguments <- c(problems[[name]], list(control = one_thread()))
  value <- repeated(do.call(tmvn_loglik, arguments))
  all <- repeated(do.call(tmvn_loglik, c(arguments, gradient = "all")))
  target(name, versus(all, value), all$seconds / value$seconds, at_most = 5)
}

end_report()
