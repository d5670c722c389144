# Does the default fit reach the highest peak? Each seeded data set is also fitted from the truth and from ten random
# starts, and the default must come within 0.05 of the best of them in 99 of 100.
#   Rscript bench/maxima.R [--sets=1008] [--first=1] [--model=NAME] [--cores=N] [--quick]
# A set's number is its seed, so `--first=K --sets=1` repeats a miss.

folder <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(folder, "common.R"))
source(file.path(folder, "maxima", "models.R"))
source(file.path(folder, "maxima", "responses.R"))

# The model and the response go round in turn, so every pair of them occurs.
new_set <- function(seed) {
  set.seed(seed)
  names <- c(names(models)[(seed - 1) %% length(models) + 1], names(responses)[(seed - 1) %/% length(models) %% length(responses) + 1])
  model <- models[[names[1]]](strong = runif(1) < 0.5, n = sample(c(25, 50, 100), 1, prob = c(0.3, 0.4, 0.3)))
  data <- data.frame(model$data, x = rnorm(nrow(model$sigma)))
  errors <- drop(crossprod(chol(model$sigma), rnorm(nrow(data))))
  c(model[c("covariance", "truth", "random")], responses[[names[2]]](data, errors, model), list(names = names))
}

fit_set <- function(set, start = NULL, draws = NULL) {
  fit <- function() tmvn_fit(y ~ x, set$data, set$covariance, set$family, start = start, control = one_thread(draws = draws))
  tryCatch(suppressWarnings(fit()), tmvn_error = function(error) NULL)
}

height <- function(fit) if (is.null(fit)) -Inf else c(logLik(fit))

# The other starts get few draws, and only one that seems to win is fitted in full.
judge <- function(seed) {
  set <- new_set(seed)
  default <- timed(fit_set(set))
  starts <- c(list(set$truth), replicate(10, set$random(), simplify = FALSE))
  others <- lapply(starts, function(start) fit_set(set, if (length(start) > 0) start, draws = 512))
  best <- which.max(vapply(others, height, 0))
  winner <- if (height(others[[best]]) > height(default$value) + 0.02) fit_set(set, if (length(starts[[best]]) > 0) starts[[best]])
  data.frame(
    seed, model = set$names[1], response = set$names[2], has_maximum = !is.null(default$value) || !is.null(winner),
    short = max(height(winner) - height(default$value), 0, na.rm = TRUE), converged = isTRUE(default$value$converged),
    rival = !is.null(default$value$rivals), seconds = default$seconds
  )
}

seeds <- as.numeric(c(option("first"), 1)[1]) - 1 + seq_len(as.numeric(c(option("sets"), sized(1008, 8))[1]))
if (!is.null(option("model"))) seeds <- seeds[names(models)[(seeds - 1) %% length(models) + 1] == option("model")]
cores <- if (.Platform$OS.type == "unix") as.numeric(c(option("cores"), parallel::detectCores())[1]) else 1
results <- parallel::mclapply(seeds, judge, mc.cores = cores)
for (failed in which(!vapply(results, is.data.frame, NA))) stop("Set ", seeds[failed], " failed: ", results[[failed]])
all <- do.call(rbind, results)
judged <- all[all$has_maximum, ]

begin_report("The default fit against eleven other starts")
for (by in c("model", "response")) {
  table_head(by, "Sets", "Short by over 0.05", "Worst", "Not converged", "With a rival", "Median time")
  for (part in split(judged, factor(judged[[by]], unique(judged[[by]])))) {
    counts <- c(nrow(part), sum(part$short > 0.05), sum(!part$converged), sum(part$rival))
    table_row(part[[by]][1], counts[1], counts[2], round(max(part$short), 3), counts[3], counts[4], duration(median(part$seconds)))
  }
}
missed <- judged[judged$short > 0.05, ]
cat("\nRefused from every start, as for separation:", sum(!all$has_maximum), "sets\n")
writeLines(sprintf("- Set %d, %s, %s: short by %.2f", missed$seed, missed$model, missed$response, missed$short))
writeLines(sprintf("- Not converged: sets %s", toString(judged$seed[!judged$converged])))
share <- 100 * mean(judged$short <= 0.05)
target("Within 0.05 of the best", paste(sum(judged$short <= 0.05), "of", nrow(judged)), share, at_least = 99, unit = "%")
end_report()
