# Starting values. A `rough` fit is list(beta, margin, variance), without correlation.

# Improves on the family's `rough` fit, and adds each row's expected latent value.
fit_without_correlation <- function(model, run, rough) {
  model <- ready_model(model, rough)
  run$monitor <- new_monitor(FALSE)
  w <- encode_values(model, list(beta = rough$beta, margin = rough$margin, cov = c(variance = rough$variance)))
  point <- ascend(approximate_objective(model, run), w, NULL, tolerance = 0.1)
  variance <- point$values$cov[["variance"]]
  # The derivative in the mean is the expected latent value over the variance.
  latent <- -variance * rowSums(point$slopes)
  list(beta = point$values$beta, margin = point$values$margin, variance = variance, latent = latent)
}

# The likelihood across the covariance model's region of starts, with the user's values put in. Gives the points that
# are higher than their neighbours, as `w`, `value` and what warms a climb, with the highest first. The highest few of
# the rest follow, because two peaks can lie closer together than the survey's points.
survey_starts <- function(objective, rough, start) {
  model <- objective$model
  cov <- model$cov
  region <- cov_methods(cov)$starts(cov, model$design$sites, rough$latent)
  cube <- even_points(survey_size(region$dimension, nrow(model$response)), region$dimension)
  free <- names(which(is.na(cov$fixed)))
  guesses <- lapply(seq_len(nrow(cube)), function(k) {
    guess <- with_free(cov, region$at(cube[k, ])[free])
    with_start(list(beta = stats::setNames(rough$beta, colnames(model$design$x)), margin = rough$margin, cov = guess), start)
  })
  kept <- which(!duplicated(guesses))
  scales <- scale_parameters(cov)
  distances <- as.matrix(stats::dist(cbind(0, cube[kept, , drop = FALSE])))
  points <- visit_starts(objective, guesses[kept], distances, if (!any(scales %in% names(start))) scales)
  heights <- vapply(points, function(point) c(point$value, -Inf)[1L], 0)
  if (all(heights == -Inf)) refuse_starts(objective, guesses)
  peaks <- local_peaks(heights, distances, min(2L * region$dimension + 1L, 6L))
  highest <- utils::head(order(-heights), sum(heights > -Inf) %/% 11L)
  points[unique(c(if (region$trusted && heights[1L] > -Inf) 1L, peaks, highest))]
}

# Few rows leave the likelihood with many peaks, but make each value cheap.
survey_size <- function(dimension, rows) {
  full <- c(1, 15, 50, 90, 140)[min(dimension, 4L) + 1L]
  round(max(full * min(400 / rows, 1), min(full, 1 + 5 * dimension, 21)))
}

# The centre of the unit cube, and points that fill it evenly. They step by the powers of the root of x^(d + 1) = x + 1,
# which generalises the golden ratio.
even_points <- function(count, dimension) {
  ratio <- Reduce(function(x, ...) (1 + x)^(1 / (dimension + 1)), 1:30, 2)
  (0.5 + outer(seq_len(count) - 1, ratio^-seq_len(dimension))) %% 1
}

# The point at each guess, or NULL. Each starts from the nearest before it, and takes over its growth of the `scales`.
visit_starts <- function(objective, guesses, distances, scales) {
  points <- vector("list", length(guesses))
  for (k in seq_along(guesses)) {
    found <- which(lengths(points) > 0L)
    from <- if (length(found) > 0L) points[[found[which.min(distances[k, found])]]]
    points[k] <- list(attempt(scaled_start(objective, guesses[[k]], from, scales)))
  }
  points
}

# With the whole matrix at its best scale, if `scales` names the parameters that hold it. If the stand-ins are taken as
# data, that scale and the height there have closed forms.
scaled_start <- function(objective, values, from, scales) {
  encode <- function(growth) {
    values$cov[scales] <- growth * values$cov[scales]
    encode_values(objective$model, values)
  }
  growth <- c(from$growth, 1)[1L]
  for (round in 1:3) {
    w <- encode(growth)
    if (anyNA(w)) {
      return(NULL)
    }
    objective$renew(values)
    from <- objective$at(w, from, "value", 0.2 * sqrt(max(nrow(objective$model$response) / 400, 1)))
    ratio <- if (length(scales) > 0L && sum(from$squares > 0) == 2L) from$squares[1L] / from$squares[2L] else 1
    growth <- growth * ratio
    if (isTRUE(from$exact) || abs(log(ratio)) < 0.5) break
  }
  gain <- if (ratio == 1) 0 else from$squares[2L] * (ratio - 1 - log(ratio)) / 2
  # Those of every start would take much memory on a large problem.
  stand_ins <- if (length(from$stand_ins) <= 2e5) from$stand_ins
  list(w = if (ratio == 1) w else encode(growth), value = from$value + gain, stand_ins = stand_ins, growth = growth)
}

# The places whose heights are the greatest among their `count` nearest, from the highest down.
local_peaks <- function(heights, distances, count) {
  is_peak <- function(k) all(heights[utils::head(order(distances[k, ]), count)] <= heights[k])
  Filter(is_peak, utils::head(order(-heights), sum(heights > -Inf)))
}

# If a start is in range, the objective says why it has no likelihood.
refuse_starts <- function(objective, guesses) {
  for (w in Filter(Negate(anyNA), lapply(guesses, encode_values, model = objective$model))) objective$at(w)
  abort("`start` is outside the parameters' range. Check that variances are positive, and correlations valid.")
}

with_start <- function(values, start) {
  if (is.null(start)) {
    return(values)
  }
  if (is.null(names(start)) && length(start) == length(values$beta)) names(start) <- names(values$beta)
  known <- unlist(lapply(values, names), use.names = FALSE)
  if (is.null(names(start)) || !all(names(start) %in% known)) {
    abort("`start` must name some of the parameters, which are ", paste0("`", known, "`", collapse = ", "), ".")
  }
  for (part in names(values)) {
    given <- intersect(names(start), names(values[[part]]))
    values[[part]][given] <- start[given]
    start <- start[setdiff(names(start), given)]
  }
  values
}
