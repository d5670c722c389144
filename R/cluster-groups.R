# Shares the true likelihood of a fit among the workers of a cluster.

# The workers get some groups each. One group runs on all of them, with a seed for each.
run_groups <- function(request) {
  cluster <- request$cluster
  if (is.null(cluster)) {
    return(run_core(request))
  }
  request$cluster <- NULL
  if (length(request$spans) == 1L) {
    return(pool_groups(run_on_workers(cluster, with_own_seeds(request, length(cluster)), NULL)))
  }
  shares <- lapply(even_parts(length(request$spans), length(cluster)), function(own) which(request$group %in% own))
  by_row <- c("group", "coordinate", "lower", "upper")
  requests <- lapply(shares, function(rows) replace(request, by_row, lapply(request[by_row], `[`, rows)))
  merge_replies(run_on_workers(cluster, requests, NULL), function(values, name) {
    if (name %in% c("gradient_lower", "gradient_upper")) {
      return(unlist(values)[order(unlist(shares))][seq_along(unlist(values))])
    }
    size <- max(lengths(values))
    Reduce(`+`, lapply(values, function(x) c(x, numeric(size - length(x)))))
  })
}

pool_groups <- function(replies) {
  replies <- lapply(replies, function(reply) c(reply, log_probability = reply$value))
  weights <- rep(1 / length(replies), length(replies))
  merge_replies(replies, function(values, name) {
    if (name == "error") pool_error(replies, name, weights) else blend(values, weights)
  })
}
