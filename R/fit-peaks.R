# From the survey's starts to the peaks of the likelihood: the highest, and its rivals.

# A peak within this of the highest is a rival. A likelihood ratio test of one parameter could not reject it.
rival_margin <- 2

# The distinct tops that the `starts` lead to, with the highest first. Tied rows make the likelihood rise without end
# where there is no noise. That is no peak, and it is the result only if there is none.
climb_peaks <- function(objective, starts, tolerance) {
  model <- objective$model
  has_ties <- !is.null(tied_rows(model))
  tops <- list()
  is_known <- function(point) {
    has_ties && is_noiseless(model$cov, point$values$cov) || any(vapply(tops, is_on_slope_of, NA, point = point))
  }
  for (start in utils::head(starts, if (nrow(model$response) > 1000L) 3L else 16L)) {
    if (length(tops) > 0L && start$value + hoped < tops[[1L]]$value - rival_margin) next
    objective$renew(values_at(model, start$w))
    top <- attempt(with_positive_sign(objective, ascend(objective, start$w, start, tolerance, is_known)))
    if (is.null(top) || is_known(top)) next
    # A start is hoped to rise twice as far as the first did, and further in more dimensions.
    if (length(tops) == 0L) hoped <- 2 * (top$value - start$value) + sum(objective$space$part == "cov")
    tops <- insert_top(tops, top)
  }
  if (length(tops) == 0L) list(ascend(objective, starts[[1L]]$w, starts[[1L]], tolerance)) else tops
}

# A later top must be clearly higher to go first, so that a tie keeps the user's own start.
insert_top <- function(tops, top) {
  append(tops, list(top), after = sum(vapply(tops, `[[`, 0, "value") > top$value - 1e-3))
}

# Whether a point is near a top, below it, and about as far below as the top's parabola says.
is_on_slope_of <- function(top, point) {
  away <- point$w - top$w
  fall <- sum(away * top$information %*% away) / 2
  max(abs(away)) < 1 && fall < 0.5 && abs(top$value - point$value - fall) < 0.3 * fall + 1e-3
}

# Where the data cannot tell a sign, it is positive.
with_positive_sign <- function(objective, point) {
  model <- objective$model
  mirrored <- cov_methods(model$cov)$mirrored(model$cov, model$design$sites)
  if (!isTRUE(point$values$cov[mirrored[1L]] < 0)) {
    return(point)
  }
  signs <- ifelse(model$space$part == "cov" & names(model$space$coordinates) %in% mirrored, -1, 1)
  point[c("w", "gradient", "information")] <- list(signs * point$w, signs * point$gradient, point$information * tcrossprod(signs))
  replace(point, "values", list(values_at(model, point$w)))
}

# The first top, and those within `rival_margin` of it that a valley parts from every higher one. Two ends of a level
# ridge are one peak, even if the straight way between them dips.
with_rivals <- function(objective, tops) {
  kept <- tops[1L]
  is_ridge <- any(flat_coordinates(kept[[1L]]$information, !is_on_boundary(objective$space, kept[[1L]]$w)))
  for (top in Filter(function(top) top$value > kept[[1L]]$value - rival_margin && top$distance < 0.3, tops[-1L])) {
    is_parted <- function(higher) {
      dips <- function(share) height_at(objective, top$w + share * (higher$w - top$w), top) < top$value - 0.01
      (!is_ridge || higher$value > top$value + 0.01) && !is.null(Find(dips, c(0.5, 0.25, 0.1)))
    }
    if (all(vapply(kept, is_parted, NA))) kept <- c(kept, list(top))
  }
  kept
}

# An approximation can put close rivals in the wrong order. So they get their heights from this better `objective`.
rank_again <- function(objective, tops) {
  heights <- vapply(tops, function(top) height_at(objective, top$w, top), 0)
  if (!all(is.finite(heights))) {
    return(tops)
  }
  Map(function(top, height) replace(top, "value", height), tops, heights)[order(-round(heights, 3L))]
}

# A row for each rival: how far `below` the top it is, and its covariance parameters.
rival_table <- function(tops) {
  below <- tops[[1L]]$value - vapply(tops[-1L], `[[`, 0, "value")
  rivals <- tops[-1L][below < rival_margin]
  if (length(rivals) > 0L) {
    cbind(below = pmax(below[below < rival_margin], 0), do.call(rbind, lapply(rivals, function(top) top$values$cov)))
  }
}
