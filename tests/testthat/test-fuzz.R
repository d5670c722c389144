# For a long run: TMVN_FUZZ_ROUNDS=5000 Rscript tools/run-tests.R fuzz. A round is its own seed, so it can be replayed.

near_one <- function() sample(c(-1, 1), 1) * (1 - 10^runif(1, -6, 0))

random_matrix <- function(n) {
  scale <- 10^runif(1, -6, 6)
  off <- runif(n - 1, -1, 1)
  x <- switch(sample(8, 1),
    spec_tridiagonal(scale * (c(abs(off), 0) + c(0, abs(off)) + 10^runif(n, -3, 1)), scale * off),
    spec_exponential(runif(n), 10^runif(1, -2, 2), scale, scale * sample(c(0, 0.1), 1)),
    spec_matern(matrix(runif(n * sample(3, 1)), n), 10^runif(1, -2, 0), sample(c(0.8, 1.5, 2.5), 1), scale, scale / 50),
    spec_arma(n, near_one(), if (runif(1) < 0.5) runif(1, -1, 1), scale),
    spec_arma(n, c(runif(1, -0.9, 0.9), runif(1, -0.9, 0)), variance = scale),
    spec_factor(scale * 10^runif(n, -3, 0), sqrt(scale) * matrix(rnorm(n * sample(2, 1)), n)),
    ar1(n, near_one()) * tcrossprod(10^runif(n, -3, 3)),
    scale * crossprod(matrix(rnorm(n * (n + 2)), n + 2))
  )
  if (runif(1) < 0.5) list(sigma = x) else list(precision = x)
}

random_problem <- function() {
  n <- sample(c(1:6, 10, 16), 1)
  kind <- random_matrix(n)
  entries <- as.matrix(kind[[1]])
  sd <- sqrt(diag(if (is.null(kind$sigma)) chol2inv(chol(entries)) else entries))
  mean <- sd * rnorm(n)
  start <- rnorm(n, -0.5, sample(c(0.3, 1, 4), 1))
  end <- start + 10^runif(n, sample(c(-6, -1, 0), 1), 1)
  start[runif(n) < 0.2] <- -Inf
  end[runif(n) < 0.2] <- Inf
  c(list(lower = mean + sd * start, upper = mean + sd * end, mean = mean), kind)
}

# NULL where a named method declines. A result that came with a warning makes no claim to be right.
attempt <- function(problem, method) {
  warned <- FALSE
  settings <- if (method == "hierarchical") tmvn_control(terms = 48) else tmvn_control()
  result <- tryCatch(
    withCallingHandlers(
      do.call(log_p, c(problem, list(method = method, control = settings))),
      tmvn_warning = function(warning) {
        warned <<- TRUE
        invokeRestart("muffleWarning")
      }
    ),
    tmvn_error = function(error) if (!grepl("cannot do this problem", conditionMessage(error))) stop(error)
  )
  if (!is.null(result)) structure(result, warned = warned)
}

for (round in seq_len(as.integer(Sys.getenv("TMVN_FUZZ_ROUNDS", "40")))) {
  test_that(paste("every method ends with a probability, and they agree: round", round), {
    withr::local_seed(round)
    problem <- random_problem()
    results <- sapply(c("auto", "hierarchical", "sweep", "montecarlo"), attempt, problem = problem, simplify = FALSE)
    expect_false(is.null(results$auto) || is.null(results$montecarlo))
    for (method in names(Filter(Negate(is.null), results))) {
      got <- results[[method]]
      expect_true(got <= 0 && attr(got, "error") >= 0, label = paste(method, "gives a probability and an error"))
      # A bound that holds 99 times in 100 needs room, if thousands of rounds are to pass.
      if (!attr(got, "warned") && !attr(results$auto, "warned")) expect_agree(got, results$auto, 3, method)
    }
    moments <- quietly(do.call(tmvn_moments, problem))
    expect_true(all(moments$var >= 0 & moments$mean >= problem$lower & moments$mean <= problem$upper))
  })
}
