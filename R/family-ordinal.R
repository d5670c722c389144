# Ordered classes, numbered from 0. The chance of class k or a lower one is pnorm(threshold[k + 1] - eta).

ordinal_methods <- function() {
  list(
    read = read_ordinal, check = check_all_classes, start = start_ordinal,
    coordinates = ordinal_coordinates, constraints = ordinal_constraints,
    decode = function(family, free) cumsum(free),
    encode = function(family, margin) margin - c(0, margin[-length(margin)]),
    cut = function(family, at, eta, margin, trials) {
      c(-Inf, unname(margin), Inf)[pmin(pmax(floor(at), -1), length(margin)) + 2] - eta
    },
    respond = function(family, latent, eta, margin, trials) findInterval(eta + latent, margin, left.open = TRUE)
  )
}

threshold_names <- function(family) {
  paste(family$levels[-length(family$levels)], family$levels[-1L], sep = "|")
}

# The first threshold and the gaps between the others, which keeps them in order.
ordinal_coordinates <- function(family) {
  names <- threshold_names(family)
  c(each_of(names[1L], any_number(1)), each_of(names[-1L], positive(1, limits = c(-Inf, Inf))))
}

class_counts <- function(family, response) {
  tabulate(response$value + 1, length(family$levels))
}

check_all_classes <- function(family, response) {
  counts <- class_counts(family, response)
  if (any(counts == 0)) {
    abort(
      "No row in use has the response \"", family$levels[which.min(counts)], "\", so its thresholds cannot be ",
      "estimated. Drop that level with droplevels(), or merge it with a neighbour."
    )
  }
}

start_ordinal <- function(family, response, x, offset) {
  counts <- class_counts(family, response)
  thresholds <- stats::qnorm(cumsum(counts) / sum(counts))[-length(counts)] + mean(offset)
  list(beta = numeric(ncol(x)), margin = stats::setNames(thresholds, threshold_names(family)), variance = 1)
}

# The thresholds can run off too, so each has a column.
ordinal_constraints <- function(family, response, x) {
  side <- function(at) {
    rows <- is.finite(at)
    cbind(x[rows, , drop = FALSE], -diag(length(family$levels) - 1L)[at[rows] + 1, , drop = FALSE])
  }
  rbind(side(response$lower), -side(response$upper))
}
