# Vecchia's approximation on a map of 10,000 sites and on one ten times its area, at the same number of draws.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
begin_report("Large fields")

control <- one_thread(draws = sized(1024, 256), neighbors = 30)
cat("\nAn exponential field with a range of 6 grid steps stays below 3:", control$draws, "draws, 30 neighbours.\n")

table_head("Grid", "Runs", "Time", "Peak memory", "log P", "Error")
results <- lapply(sized(list(c(100, 100), c(250, 400)), list(c(15, 20), c(50, 60))), function(sides) {
  sites <- as.matrix(expand.grid(seq_len(sides[1]), seq_len(sides[2])))
  runs <- list()
  times <- numeric()
  while (length(runs) < 3 && sum(times) < sized(45, 0.1)) {
    run <- in_new_process(
      tmvn_prob(upper = 3, sigma = spec_exponential(sites, range = 6), log = TRUE, control = control),
      sites = sites, control = control
    )
    runs <- c(runs, list(run))
    times <- c(times, run$seconds)
  }
  result <- list(n = nrow(sites), seconds = median(times), megabytes = max(vapply(runs, `[[`, 0, "megabytes")))
  table_row(
    with_n(paste(sides, collapse = " x "), result$n), length(runs), duration(result$seconds),
    paste(figure(result$megabytes), "MB"), sprintf("%.3f", run$value), attr(run$value, "error")
  )
  result
})

small <- results[[1]]
large <- results[[2]]
name <- with_n("Exponential field", large$n)
target(paste0(name, ": time over that at N / 10"), versus(large, small), large$seconds / small$seconds, at_most = 25)
target(paste0(name, ": peak memory"), duration(large$seconds), large$megabytes, at_most = 4000, unit = "MB")

end_report()
