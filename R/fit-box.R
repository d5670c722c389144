# The box of the rows' latent values, and how the parameters move it.

# For the rows in use: `x`, `eta`, the `box`, which is the family's times `scale`, and each row's `correction` to the
# log likelihood.
latent_box <- function(model, values) {
  rows <- linear_predictor(model$cov, model$design, values)
  rows$scale <- latent_scale(model$cov, model$design$sites, values)
  box <- widened_box(model, rows$eta, values$margin)
  rows$correction <- box$correction
  rows$box <- list(lower = box$lower * rows$scale, upper = box$upper * rows$scale)
  if (model$family$discrete && !isTRUE(all(rows$box$lower < rows$box$upper))) refuse_impossible()
  rows
}

refuse_impossible <- function() {
  abort("The data are impossible under these parameters. Give other values as `start`, or fix fewer of them.")
}

# A matrix that should be a correlation and is not stays as it is, and the bounds are stretched to it.
latent_scale <- function(cov, sites, values) {
  if (isTRUE(cov$rescaled)) sqrt(pmax(cov_methods(cov)$variances(cov, sites, values$cov), 0)) else 1
}

# The derivatives of the linear predictor in the linear coordinates.
predictor_slopes <- function(model, x) {
  linear <- linear_coordinates(model)
  matrix_product(if (model$columns$intercept) x else cbind(x, -1), model$space$basis[linear, linear, drop = FALSE])
}

# The other coordinates that move the box: the family's, and the covariance's under a lag or a rescaling.
other_box_coordinates <- function(model) {
  parts <- c("margin", if (model$design$lagged || isTRUE(model$cov$rescaled)) "cov")
  setdiff(which(model$space$part %in% parts), linear_coordinates(model))
}

# A `move` is a matrix with the derivatives of each row's lower bound, upper bound and correction. This gives the move
# in each row's own linear predictor, `in_eta`, and those in the `others` of other_box_coordinates().
box_moves <- function(model, w, values, rows) {
  as_move <- function(change) matrix(replace(change, !is.finite(change), 0), ncol = 3L)
  in_eta <- if (model$family$additive) {
    rep(c(-1, -1, 0), each = length(rows$eta))
  } else {
    bounds <- function(eta) unlist(widened_box(model, eta, values$margin), use.names = FALSE)
    h <- predictor_step(model$family, rows$eta)
    (bounds(rows$eta + h) - bounds(rows$eta - h)) / (2 * h)
  }
  in_eta <- as_move(in_eta)
  in_eta[, 1:2] <- in_eta[, 1:2] * rows$scale
  bounds_at <- function(w) unlist(latent_box(model, values_at(model, w))[c("box", "correction")], use.names = FALSE)
  others <- lapply(other_box_coordinates(model), function(j) as_move(central_difference(bounds_at, w, j, model$space)))
  list(in_eta = in_eta, others = others)
}

# The derivatives of the log likelihood in all coordinates, as far as they act through the box. `slopes` has those in
# each row's two bounds, and `z` is from predictor_slopes().
box_gradient <- function(model, moves, z, slopes) {
  slopes <- cbind(slopes, 1)
  gradient <- numeric(length(model$space$part))
  gradient[linear_coordinates(model)] <- crossprod(z, rowSums(moves$in_eta * slopes))
  replace(gradient, other_box_coordinates(model), vapply(moves$others, function(move) sum(move * slopes), 0))
}

# A move is a shift of each interval and a change of its width. The core gives the information in the shifts. This has
# a column of them for each coordinate that moves the box.
box_shifts <- function(moves, z, box) {
  upper <- is.finite(box$upper) / pmax(is.finite(box$lower) + is.finite(box$upper), 1)
  shift <- function(move) move[, 1L] + upper * (move[, 2L] - move[, 1L])
  cbind(z * shift(moves$in_eta), vapply(moves$others, shift, upper), deparse.level = 0L)
}

# The information in the widths. For a row alone, the mixed derivative in its two bounds is minus their slopes' product.
width_information <- function(moves, z, box, slopes) {
  weights <- sqrt(pmax(-slopes[, 1L] * slopes[, 2L], 0)) * (box$lower < box$upper)
  widening <- function(move) weights * (move[, 2L] - move[, 1L])
  in_eta <- widening(moves$in_eta)
  if (length(moves$others) == 0L && all(in_eta == 0)) {
    return(0)
  }
  crossprod(triangular_root(cbind(z * in_eta, vapply(moves$others, widening, weights), deparse.level = 0L)))
}
