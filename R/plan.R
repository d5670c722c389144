#' What would run, and why
#'
#' Analyses the matrix as [tmvn_prob()] would, and reports the method without running it.
#'
#' @inheritParams tmvn_prob
#' @return A list of class `tmvn_plan`:
#' * `method`: the method that would run.
#' * `n`: the number of coordinates.
#' * `structure`: what was found in the matrix, as a phrase.
#' * `rank`: the rank of its off-diagonal blocks, or `NA` if that is not small.
#' * `blocks`: the number of independent blocks.
#' * `reason`: why this method, as a sentence.
#' * `seconds`: the rough cost of a probability.
#' * `format`: the version of this layout.
#' @examples
#' tmvn_plan(upper = 0, sigma = 0.9^abs(outer(1:200, 1:200, "-")))
#' tmvn_plan(upper = 0, sigma = spec_matern(expand.grid(1:10, 1:10), range = 2))
#' @export
tmvn_plan <- function(lower = -Inf, upper = Inf, mean = 0, sigma = NULL, precision = NULL, ...,
                      method = "auto", control = tmvn_control()) {
  if (...length()) refuse_dots(...names())
  request <- new_request("plan", lower, upper, mean, sigma, precision, method, control)
  result <- run_core(request)
  fields <- c(
    list(method = result$method, n = request$matrix$n), result[c("structure", "rank", "blocks", "reason", "seconds")],
    format = current_format
  )
  `class<-`(fields, "tmvn_plan")
}

#' @export
print.tmvn_plan <- function(x, ...) {
  print_fields(paste("Plan for N =", show_count(x$n)), list(
    method = x$method, structure = x$structure, rank = if (!is.na(x$rank)) x$rank, blocks = show_count(x$blocks),
    cost = paste("about", format(signif(x$seconds, 1L)), "s"), reason = x$reason
  ))
  invisible(x)
}
