# A model's log likelihood, from the core: expectation propagation's, and the true one.
#
# An objective's `at(w, from, wants, accuracy)` gives a point, or signals a tmvn_error where there is no likelihood.
# A point has `w`, `values`, `value` and as much more as it `wants`, each of which includes those before it:
# * "value"
# * "box": the `gradient`, as far as the coordinates act through the box
# * "gradient"
# * "information": a positive semidefinite guess at minus the Hessian, unless the objective has none
# `from` is a point nearby or NULL, and `accuracy` is the error allowed in the gradient, in standard errors.
# `renew(values)` prepares the objective again if the values are far from where it was prepared, and says if it did.

# NULL where there is no likelihood, so that a trial step can be shortened.
attempt <- function(call) {
  tryCatch(call, tmvn_error = function(error) NULL)
}

# `run` holds `method`, `control` and the `monitor`. `ask(request, chain, from, wants, accuracy)` calls the core.
new_objective <- function(model, run, ask, renew = function(matrix) FALSE) {
  placed <- place_rows(model)
  settings <- new_request("loglik", sigma = 1, method = run$method, control = run$control)
  base <- c(placed[-1L], settings[c("method", "tol", "terms", "draws", "neighbors", "threads", "seed", "cluster")])
  fixed_z <- if (!model$design$lagged) predictor_slopes(model, model$design$x)
  at <- function(w, from = NULL, wants = "gradient", accuracy = 0.01) {
    point <- list(w = w, values = values_at(model, w), curvature = from$curvature)
    if (is.null(from$curvature)) point$curvature <- guess_curvature(model)
    rows <- latent_box(model, point$values)
    request <- c(base, model_matrix(model$cov, placed$shape, point$values$cov), rows$box, show_progress = FALSE)
    chain <- if (wants != "value") {
      z <- if (is.null(fixed_z)) predictor_slopes(model, rows$x) else fixed_z
      list(moves = box_moves(model, w, point$values, rows), z = z)
    }
    if (wants %in% c("gradient", "information") && any(model$space$part == "cov")) {
      chain$directions <- matrix_directions(model, placed$shape, w, request, point$curvature)
    }
    reply <- explaining_singular(model, point$values, ask(request, chain, from, wants, accuracy))
    point <- c(point, reply[c("exact", "stand_ins", "squares", "error", "bias", "unreliable", "method")])
    complete_point(model, run, point, reply, rows, chain)
  }
  renew_at <- function(values) renew(model_matrix(model$cov, placed$shape, values$cov)$matrix)
  list(at = at, renew = renew_at, model = model, space = model$space)
}

guess_curvature <- function(model) {
  rep(nrow(model$response) / 4, length(model$space$part))
}

explaining_singular <- function(model, values, call) {
  withCallingHandlers(call, tmvn_singular = function(error) {
    abort("The likelihood cannot be computed. ", singular_cause(model, values), parent = error)
  })
}

# From the core's `reply`, by the chain rule.
complete_point <- function(model, run, point, reply, rows, chain) {
  point$value <- reply$value + sum(rows$correction)
  run$monitor$count(is.null(reply$error), point$value)
  if (identical(point$value, -Inf)) refuse_impossible()
  point$slopes <- cbind(reply$gradient_lower, reply$gradient_upper)
  if (!is.null(chain)) point$gradient <- box_gradient(model, chain$moves, chain$z, point$slopes)
  own <- which(model$space$part == "cov" & !is.null(chain$directions))
  point$gradient[own] <- point$gradient[own] + reply$gradient_matrix
  if (length(reply$information) > 0L) {
    of_widths <- width_information(chain$moves, chain$z, rows$box, point$slopes)
    point$information <- join_information(model, reply$information, of_widths)
    point$curvature <- diag(point$information)
  }
  if (!is.finite(point$value + sum(point$gradient, point$information))) {
    abort("The likelihood cannot be computed. ", singular_cause(model, point$values))
  }
  point
}

# The core's information has a row for each coordinate that moves the box, and then for each that moves the matrix.
join_information <- function(model, in_core, in_widths) {
  boxes <- c(linear_coordinates(model), other_box_coordinates(model))
  coordinates <- c(boxes, which(model$space$part == "cov"))
  all <- matrix(in_core, length(coordinates))
  all[seq_along(boxes), seq_along(boxes)] <- all[seq_along(boxes), seq_along(boxes)] + in_widths
  all <- unname(rowsum(t(rowsum(all, coordinates)), coordinates))
  (all + t(all)) / 2
}

# Expectation propagation, on a problem that the core keeps prepared. A map has this many `neighbors`. Where the core
# has no approximation that is worth its cost, the true likelihood stands in.
approximate_objective <- function(model, run, neighbors = 30) {
  prepared <- ratios <- NULL
  ask <- function(request, chain, from, wants, accuracy) {
    own <- c(request, chain$directions, list(task = "approximate", stand_ins = from$stand_ins, accuracy = accuracy))
    own[c("prepared", "method", "neighbors")] <- list(prepared, "auto", min(neighbors, run$control$neighbors))
    if (wants == "information") own$shifts <- box_shifts(chain$moves, chain$z, request)
    reply <- tryCatch(run_core(own), tmvn_unsupported = function(error) NULL)
    if (is.null(reply)) {
      return(true_likelihood(request, chain))
    }
    if (is.null(prepared)) {
      prepared <<- reply$prepared
      ratios <<- range_ratios(request$matrix)
    }
    reply
  }
  # Neighbours that were found at other ratios of the ranges are no longer the nearest.
  renew <- function(matrix) {
    is_far <- length(ratios) > 1L && !isTRUE(max(abs(range_ratios(matrix) - ratios)) < log(3))
    if (is_far) prepared <<- NULL
    is_far
  }
  new_objective(model, run, ask, renew)
}

# A map may leave this `bias`. If that is infinite, its bias is not even measured.
true_objective <- function(model, run, bias) {
  new_objective(model, run, function(request, chain, ...) true_likelihood(c(request, bias = bias), chain))
}

# The core gives the gradient in a matrix's own numbers. Where the directions change something else, or the matrix is
# too large for that, each direction costs two likelihoods.
true_likelihood <- function(request, chain) {
  request[c("task", "gradient")] <- list("groups", !is.null(chain))
  directions <- chain$directions
  slopes <- if (!is.null(directions)) direction_slopes(request$matrix, directions)
  reply <- if (!is.null(slopes)) attempt(run_groups(c(request, matrix_gradient = TRUE)))
  if (!is.null(reply)) {
    known <- seq_along(reply$gradient_matrix)
    return(replace(reply, "gradient_matrix", list(as.vector(reply$gradient_matrix %*% slopes[known, , drop = FALSE]))))
  }
  reply <- run_groups(request)
  value <- function(side) run_groups(replace(request, c("matrix", "gradient"), list(side, FALSE)))$value
  changes <- matrix(vapply(directions$sides, value, 0) * c(1, -1)[seq_len(2L * !is.null(directions))], 2L)
  replace(reply, "gradient_matrix", list(colSums(changes) / colSums(matrix(as.double(directions$distances), 2L))))
}
