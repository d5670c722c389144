#' Log likelihood of censored normal data
#'
#' A coordinate with `lower == upper` is an observed value and contributes its density. One with an interval is
#' censored and contributes its probability, and one with bounds `-Inf` and `Inf` is missing. An observed value
#' that is infinite, or off the support of a singular covariance, has a log density of `-Inf`.
#'
#' The value is smooth in the parameters on every method, Monte Carlo included, so [optim()] and its Hessian work. It
#' can jump, by less than `error`, where the method or a map's neighbours change.
#'
#' @inheritParams tmvn_prob
#' @param gradient `TRUE` or `FALSE`: whether to compute the derivatives in the mean and the bounds. `"all"` adds those
#'   in the matrix. It costs a few likelihoods, however many parameters the matrix has. Series, maps, factor models and
#'   sparse precisions can have any size. Any other matrix takes a further O(N^3), and N is then at most 8,000.
#' @return A numeric vector with a log likelihood for each box, and attributes `error` and `method` as in
#'   [tmvn_prob()]. With `gradient = TRUE`, the attribute `gradient` is a list of `mean`, `lower` and `upper`: vectors
#'   of length N, or matrices with one box a row if the boxes were given so. The derivative in an observed value is
#'   shared equally between `lower` and `upper`. With `constraints` the likelihood is that of `D %*% X`, and `lower`
#'   and `upper` have an entry for each row of D.
#'
#'   With `gradient = "all"`, the list gains `sigma` or `precision`, summed over the boxes, or an array like the one
#'   given. For a matrix it is the symmetric G for which a small change D in the matrix changes the log likelihood by
#'   `sum(G * D)`; for a sparse one it is sparse, on the same pattern, stored zeros included. For a spec it is a list
#'   with the names and shapes of the spec's parameters, and for a sum or a product a list `terms` of those. The
#'   attribute `gradient_error` then has the same layout, and bounds the errors.
#' @examples
#' # Lake Huron, as a gauge that reads nothing below 578 feet would have seen it.
#' lower <- ifelse(LakeHuron < 578, -Inf, LakeHuron)
#' upper <- pmax(LakeHuron, 578)
#' loglik <- function(ar) tmvn_loglik(lower, upper, 579, spec_arma(98, ar = ar, variance = 0.5))
#' optimize(loglik, c(0, 0.99), maximum = TRUE)$maximum
#'
#' tmvn_loglik(c(1, 0), c(1, Inf), sigma = 0.5 + diag(0.5, 2), gradient = TRUE)
#' @export
tmvn_loglik <- function(lower = -Inf, upper = Inf, mean = 0, sigma = NULL, precision = NULL, gradient = FALSE, ...,
                        df = Inf, constraints = NULL, method = "auto", control = tmvn_control()) {
  if (...length()) refuse_dots(...names())
  request <- new_request("loglik", lower, upper, mean, sigma, precision, method, control, df, constraints)
  if (identical(gradient, "all")) {
    value <- with_all_gradients(request)
    return(if (is.null(constraints)) value else pull_back_mean(value, request))
  }
  request$gradient <- check_gradient(gradient)
  result <- rule_out(run_request(request), request)
  value <- new_likelihood(result, request)
  if (request$gradient) {
    parts <- list(mean = result$gradient_mean, lower = result$gradient_lower, upper = result$gradient_upper)
    attr(value, "gradient") <- Map(shape_like_boxes, parts, list(request), c(TRUE, FALSE, FALSE))
  }
  value
}

check_gradient <- function(gradient) {
  if (!isTRUE(gradient) && !isFALSE(gradient)) {
    abort("`gradient` must be TRUE, FALSE or \"all\", not ", describe(gradient), ".")
  }
  gradient[[1L]]
}

new_likelihood <- function(result, request) {
  warn_if_inaccurate(result, request$tol, what = "the log likelihood")
  new_estimate(result$log_probability, result$error, result$method, request$row_labels)
}

# `x` has a number for each bound of each box or, if `of_coordinates`, for each coordinate.
shape_like_boxes <- function(x, request, of_coordinates = FALSE) {
  labels <- if (of_coordinates || is.null(request$constraints)) request$labels else request$constraints$labels
  if (is.null(request$rows)) {
    return(with_labels(x, labels))
  }
  x <- matrix(x, request$rows, byrow = TRUE)
  rownames(x) <- request$row_labels
  colnames(x) <- labels
  x
}
