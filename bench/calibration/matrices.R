# Random matrices of each kind. A model is a list of:
# - `given(order)`: the argument `sigma` or `precision` as an unevaluated call, with its coordinates in that order;
# - `covariance`: the same law as a dense matrix;
# - `observable`: coordinates that have a joint density;
# - `tree` or `plane`: a description that references.R can integrate, where there is one.
# Dense matrices that are singular or stiff are made of short binary fractions, so that their entries are exact and
# the reference describes the very matrix that tmvn receives.

pick <- function(x) x[[sample.int(length(x), 1)]]
signs <- function(n) sample(c(-1, 1), n, replace = TRUE)
fractions <- function(n, from, to, unit = 1 / 16) round(runif(n, from, to) / unit) * unit

new_model <- function(name, given, observable, tree = NULL, plane = NULL, order = sample.int) {
  n <- nrow(eval(given(TRUE)[[1]]))
  dense <- unname(as.matrix(eval(given(seq_len(n))[[1]])))
  list(
    name = name, n = n, given = given, observable = observable, tree = tree, plane = plane, other_order = order(n),
    covariance = if (names(given(TRUE)) == "sigma") dense else solve(dense)
  )
}

# Standard normal states, where state j is rho[j] times state parent[j] < j plus noise of deviation step[j].
# Coordinate i is loading[i] times state at[i], plus noise of deviation noise[i].
hidden_tree <- function(at, loading = 1, noise = 0, rho = 0, step = 1, parent = seq_along(rho) - 1) {
  n <- length(at)
  list(at = at, loading = rep_len(loading, n), noise = rep_len(noise, n), rho = rho, step = step, parent = parent)
}

factor_argument <- function(diagonal, loadings, dense) {
  function(order) {
    spec <- bquote(spec_factor(.(diagonal[order]), .(as.matrix(loadings)[order, , drop = FALSE])))
    list(sigma = if (dense) call("as.matrix", spec) else spec)
  }
}

one_factor <- function(name, diagonal) {
  n <- length(diagonal)
  loadings <- signs(n) * fractions(n, 0.4, 1.2)
  observable <- c(which(diagonal > 0), head(which(diagonal == 0), 1))
  tree <- hidden_tree(rep(1, n), loadings, sqrt(diagonal))
  new_model(name, factor_argument(diagonal, loadings, pick(c(TRUE, FALSE))), observable, tree)
}

# No two rows of the loadings are parallel.
rank_two <- function(n) {
  loadings <- cbind(sample(-8:8, n) / 4, 1) * signs(n) * sample(c(0.5, 1), n, replace = TRUE)
  new_model("rank 2", factor_argument(numeric(n), loadings, pick(c(TRUE, FALSE))), 1, plane = loadings)
}

kernel_argument <- function(sites, range, smoothness, nugget, dense = FALSE) {
  function(order) {
    ordered <- if (is.matrix(sites)) sites[order, , drop = FALSE] else sites[order]
    spec <- bquote(spec_matern(.(ordered), .(range), .(smoothness), nugget = .(nugget)))
    list(sigma = if (dense) call("as.matrix", spec) else spec)
  }
}

# An exponential kernel on a line. Quadrature needs nodes closer than a step's deviation, so tiny gaps have no tree.
line <- function(name, sites, nugget = 0, dense = FALSE) {
  states <- sort(unique(sites))
  gaps <- c(Inf, diff(states))
  tree <- if (min(gaps) > 0.005) {
    hidden_tree(match(sites, states), 1, sqrt(nugget), exp(-gaps), sqrt(-expm1(-2 * gaps)))
  }
  observable <- if (nugget > 0) seq_along(sites) else match(states[gaps > 0.005], sites)
  new_model(name, kernel_argument(sites, 1, 0.5, nugget, dense), observable, tree)
}

autoregression <- function(name, n, rho) {
  step <- sqrt((1 - rho) * (1 + rho))
  given <- function(order) list(sigma = bquote(spec_arma(.(n), ar = .(rho), variance = .((1 - rho) * (1 + rho)))))
  # Three terms are independent given the middle one, so they need one integral however stiff they are.
  tree <- if (n == 3) {
    hidden_tree(rep(1, 3), c(rho, 1, rho), c(step, 0, step))
  } else {
    hidden_tree(seq_len(n), rho = c(0, rep(rho, n - 1)), step = c(1, rep(step, n - 1)))
  }
  new_model(name, given, seq_len(n), tree, order = function(n) n:1)
}

sparse_tree <- function(name, parent) {
  n <- length(parent)
  rho <- c(0, signs(n - 1) * runif(n - 1, 0.2, 0.8))
  step <- sqrt(1 - rho^2)
  whiten <- (diag(n) - outer(parent, seq_len(n), "==") * rho) / step
  precision <- crossprod(whiten)
  given <- function(order) {
    ordered <- precision[order, order]
    at <- unname(which(ordered != 0 & row(ordered) <= col(ordered), arr.ind = TRUE))
    list(precision = bquote(Matrix::sparseMatrix(.(at[, 1]), .(at[, 2]), x = .(ordered[at]), symmetric = TRUE)))
  }
  new_model(name, given, seq_len(n), hidden_tree(seq_len(n), rho = rho, step = step, parent = parent))
}

squared_exponential <- function(n, range) {
  given <- function(order) {
    list(sigma = bquote(exp(-unname(as.matrix(dist(.((seq_len(n) - 1)[order]) / .((n - 1) * range))))^2)))
  }
  new_model("squared exponential", given, c(1, n))
}

polynomial <- function(n, degree) {
  given <- function(order) {
    list(sigma = bquote(tcrossprod(outer(seq(-1, 1, length.out = .(n))[.(seq_len(n)[order])], 0:.(degree), "^"))))
  }
  new_model("polynomial", given, c(1, n))
}

plane_sites <- function(n) matrix(fractions(2 * n, 0, 1, 2^-14), n)
clusters <- function(n, centres, spread) {
  plane_sites(centres)[rep_len(seq_len(centres), n), ] + matrix(fractions(2 * n, -spread, spread, 2^-24), n)
}
with_repeats <- function(x, n) {
  rows <- c(seq_len(NROW(x)), sample.int(NROW(x), n - NROW(x), replace = TRUE))
  if (is.matrix(x)) x[rows, ] else x[rows]
}
spaced <- function(n) cumsum(fractions(n, 0.15, 1.5))

field <- function(name, sites, range, smoothness, nugget, observable = which(!duplicated(sites))) {
  new_model(name, kernel_argument(sites, range, smoothness, nugget), observable)
}

# The trials of a kind take its makers in turn.
small_kinds <- list(
  ordinary = list(
    function() one_factor("one factor", fractions(pick(c(2, 4, 7, 12)), 0.2, 1.5)),
    function() autoregression("AR(1)", pick(c(4, 8, 16)), fractions(1, 0.2, 0.85) * signs(1)),
    function() line("exponential", spaced(pick(c(3, 6, 12))), dense = pick(c(TRUE, FALSE))),
    function() line("exponential with a nugget", spaced(pick(c(4, 8))), nugget = pick(c(0.0625, 0.5)))
  ),
  singular = list(
    function() rank_two(pick(3:5)),
    function() rank_two(pick(6:9)),
    function() one_factor("one factor, some without noise", sample(c(0, 0, fractions(pick(c(1, 3, 8)), 0.1, 1))))
  ),
  smooth = list(
    function() squared_exponential(pick(c(12, 25, 40)), pick(c(0.3, 0.6, 1))),
    function() polynomial(pick(c(12, 30)), pick(2:5)),
    function() squared_exponential(pick(3:4), pick(c(2, 8, 30)))
  ),
  stiff = list(
    function() one_factor("one factor, little noise", rep(4^-pick(4:18), pick(c(2, 4, 10)))),
    function() autoregression("AR(1) of three terms", 3, signs(1) * (1 - 2^-pick(8:26))),
    function() autoregression("AR(1)", 5, signs(1) * (1 - 2^-pick(5:6)))
  ),
  repeated = list(
    function() line("exponential", sample(with_repeats(spaced(pick(2:6)), 9)), dense = pick(c(TRUE, FALSE))),
    function() line("exponential with a nugget", sample(with_repeats(spaced(pick(2:4)), 7)), pick(4^-(1:3))),
    function() field("Matern in the plane", with_repeats(plane_sites(pick(3:4)), 8), 0.3, 1.5, 0)
  ),
  clustered = list(
    function() line("exponential in pairs", sample(outer(spaced(pick(2:3)), c(0, 2^-6), "+"))),
    function() line("exponential in tight threes", sample(outer(spaced(3), 0:2 * 2^-pick(10:30), "+"))),
    function() field("Matern in the plane", clusters(12, 3, 10^-pick(2:4)), 0.5, pick(c(0.5, 0.8, 1.5)), 0, 1:3)
  ),
  # The sparse route starts above 64 coordinates.
  sparse = list(
    function() sparse_tree("chain", seq_len(pick(c(6, 12))) - 1),
    function() sparse_tree("chain", 0:3),
    function() sparse_tree("tree", 1:15 %/% 2),
    function() sparse_tree("large tree or chain", pick(list(1:66 %/% 2, 1:66 %/% 2, 0:65)))
  )
)

map_size <- function() pick(c(400, 400, 400, 500, 700))
with_and_without_nugget <- function(name, sites, range, smoothness) {
  lapply(c(0, 0.1), function(nugget) {
    function() field(paste0(name, ", nugget ", nugget), sites(), pick(range), pick(smoothness), nugget)
  })
}

# A spec from a call in which `sites` stands for random sites in the plane. Their order cannot change.
far_field <- function(name, spec) {
  sites <- plane_sites(map_size())
  spec <- do.call(substitute, list(spec, list(sites = sites, n = nrow(sites))))
  new_model(name, function(order) list(sigma = spec), seq_len(nrow(sites)), order = seq_len)
}

spherical <- function(nugget) {
  spec <- bquote(spec_kernel(sites, "spherical", .(pick(c(0.3, 0.6))), nugget = .(nugget)))
  far_field(paste("spherical, nugget", nugget), spec)
}

plus_map <- function(name, term) {
  far_field(paste(name, "and a map"), bquote(.(term) + spec_exponential(sites, .(pick(c(0.1, 0.3))))))
}

# It needs the state path, and is judged like a map.
long_series <- function(name, ar, ma = numeric()) {
  n <- map_size()
  given <- function(order) list(sigma = bquote(spec_arma(.(n), .(ar), .(ma))))
  new_model(name, given, seq_len(n), order = function(n) n:1)
}

map_kinds <- list(
  series = list(
    function() long_series("AR(3)", c(0.4, 0.2, pick(c(0.1, 0.3)))),
    function() long_series("ARMA(1, 3)", pick(c(-0.5, 0.7)), c(0.5, 0.3, 0.2)),
    function() long_series("season", c(numeric(pick(c(3, 11))), 0.6))
  ),
  "map-clustered" = with_and_without_nugget("clusters", function() clusters(map_size(), 12, 0.02), c(0.1, 0.3), 0.5),
  "map-repeated" = with_and_without_nugget(
    "repeats", function() with_repeats(plane_sites(150), map_size()), c(0.1, 0.3), c(0.5, 1.5)
  ),
  "map-long" = with_and_without_nugget("long range", function() plane_sites(map_size()), c(1, 4), 0.5),
  "map-smooth" = with_and_without_nugget("smooth", function() plane_sites(map_size()), c(0.05, 0.1), c(1.5, 2.5)),
  # In these two, near sites do not screen far ones.
  "map-spherical" = list(function() spherical(0), function() spherical(0.1)),
  "map-sum" = list(
    function() plus_map("a season", bquote(spec_arma(n, c(numeric(.(pick(c(6, 11, 23)))), .(pick(c(0.5, 0.8))))))),
    function() plus_map("two factors", quote(spec_factor(rep(0.1, n), cbind(sin(seq_len(n)), cos(seq_len(n)^2))))),
    function() plus_map("groups", quote(spec_factor(rep(0.1, n), outer(seq_len(n) %% 12, 0:11, "==") / 2)))
  )
)

kinds <- c(small_kinds, map_kinds)
